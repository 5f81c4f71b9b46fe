"""What is computed from a fit: impacts, predictions, R-squared and the effects' quantiles."""
