"""Fisher scoring.

    β ← β + I(β)⁻¹ U(β),    U = X'u,    I = X'WX

u is each row's score in its linear predictors, and W = E[uu'] the row's expected information. Autodiff gives u, and
`Objective.working_weights` gives W. Unlike the observed information, I is positive definite wherever the model is
identified. With a canonical link the two are the same, and this is Newton's method.
"""

from jax import Array

from glmjax.solvers.iterate import Iterate


def fisher_scoring(at: Iterate) -> Array:
    """The step of Fisher scoring: the score over the expected information."""
    return at.expected.solve(at.score)
