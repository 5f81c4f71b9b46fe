"""Covariances, the bootstrap, bands, impacts and forecasts, for any estimator."""
