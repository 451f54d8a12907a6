"""Which model: a stepwise search over covariance structures, and over terms."""
