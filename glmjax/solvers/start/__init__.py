"""Start values, from the responses and the log-likelihood alone."""
