"""Standard errors for any estimator: a file for each ``cov_type``, and the bootstrap."""
