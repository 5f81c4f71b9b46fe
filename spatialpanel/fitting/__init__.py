"""Run an estimator, keep what it found, and compute all that is later asked of the fit."""
