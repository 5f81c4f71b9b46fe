"""Covariances, the bootstrap, bands, impacts, prediction and tests, shared by every model."""
