"""The quasi-likelihood estimator: its objective, its scores and its bias corrections."""
