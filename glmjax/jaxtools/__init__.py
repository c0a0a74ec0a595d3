"""Work on JAX's arrays and traces that knows nothing of statistics."""
