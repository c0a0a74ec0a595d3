"""How an algorithm runs: eagerly on NumPy, or compiled by JAX, from one source.

Numerical code takes its array functions from `xp`, which stands for `jax.numpy`, and its loops from `control`, which
stands for `jax.lax`. Whatever needs autodiff is marked as traced. `execution.run` then chooses the way for each call.
"""

from glmjax.backend.mode import xp

__all__ = ["xp"]
