"""Quantiles of the outcome, by smoothed estimating equations with instruments."""
