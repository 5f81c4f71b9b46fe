"""What every estimator shares: the parts on one sample, the errors' covariance, the residuals."""
