"""Newton's method.

    β ← β + J(β)⁻¹ U(β)

U is the score and J the observed information, the negative Hessian of the log-likelihood. Near a maximum each step
squares the error. Far from one J need not be positive definite, and `solve` then makes it so.
"""

from jax import Array

from glmjax.backend import xp
from glmjax.solvers.iterate import Iterate

# A step that promises less than this gain leaves the iterate where it is.
_NO_GAIN = 1e-6


def newton(at: Iterate) -> Array:
    """The step of Newton's method: the score over the observed information."""
    step = at.newton_step(at.observed)
    return step if at.observed.escape is None else step + _off_a_saddle(at, step, at.observed.escape)


def _off_a_saddle(at: Iterate, step: Array, escape: Array) -> Array:
    """At a saddle the score is zero and no guide. The way up is then along the most negative curvature."""
    uphill = xp.where(escape @ at.score < 0, -escape, escape)
    return xp.where(step @ at.score < _NO_GAIN, uphill, 0)
