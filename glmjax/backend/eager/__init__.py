"""The part of JAX's interface that the package uses, on NumPy. It knows nothing of statistics."""
