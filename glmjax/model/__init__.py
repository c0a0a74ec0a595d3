"""A family with data: checked input, and the log-likelihood of the coefficients."""
