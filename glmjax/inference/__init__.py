"""What follows from an estimate: covariance, intervals, tests, residuals, predictions."""
