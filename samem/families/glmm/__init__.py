"""Responses that are not normal, with their random effects integrated out numerically."""
