"""What is computed from a fit: impacts, the curves' tables, predictions and forecasts."""
