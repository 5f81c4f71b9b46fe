"""The weighted regression under every estimator: absorbed terms, and the errors' covariance."""
