"""What follows from a fit, computed on its `Record`: arguments are checked here, and `inference` does the sums."""
