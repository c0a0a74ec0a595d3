"""These tools work on JAX's arrays and traces, and know nothing of statistics."""
