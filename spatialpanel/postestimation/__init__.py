"""What is computed from a fit: impacts, predictions, R-squared, quantiles and surfaces."""
