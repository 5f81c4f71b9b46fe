"""Standard errors for any estimator: each ``cov_type``, and the bootstrap."""
