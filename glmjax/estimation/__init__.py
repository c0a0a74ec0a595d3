"""From a problem and its options to an estimate: the driver of the strategies, and the lasso's screening."""
