"""Quantile regression of the entity effects: the second stage of ``SpatialQuantile``."""
