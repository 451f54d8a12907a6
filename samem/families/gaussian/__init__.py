"""The Gaussian response, computed from cross-products."""
