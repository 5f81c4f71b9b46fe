"""The estimator that subtracts each score's exact mean, entity by entity."""
