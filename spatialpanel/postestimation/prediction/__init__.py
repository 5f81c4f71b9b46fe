"""Predicted means, forecasts and counterfactuals, with their intervals."""
