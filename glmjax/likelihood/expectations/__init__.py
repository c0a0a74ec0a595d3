"""What follows from a log-density: expectations, tails, quantiles and draws."""
