"""Step rules that come from Optax: L-BFGS, and any optimiser that a user passes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.linalg.structured import diagonal
from glmjax.solvers.iterate import Iterate, StepRule


def _lbfgs_init(at: Iterate) -> Any:
    import optax

    # Working in units of the first standard errors makes the path independent of the columns' scales.
    scale = jnp.abs(diagonal(at.observed_information)) ** -0.5
    return jnp.where(jnp.isfinite(scale), scale, 1), optax.scale_by_lbfgs().init(at.coef)


def _lbfgs_step(at: Iterate, state: Any) -> tuple[Array, Any]:
    import optax

    scale, memory = state
    descent, memory = optax.scale_by_lbfgs().update(-at.score * scale, memory, at.coef / scale)
    step = -descent * scale
    # Negative curvature between two iterates can turn the step downhill.
    return jnp.where(step @ at.score < 0, -step, step), (scale, memory)


LBFGS = StepRule(_lbfgs_step, _lbfgs_init, "L-BFGS")


def _dropped_constant(at: Iterate) -> Array:
    """The terms of the log-likelihood that hold no parameter."""
    objective = at.objective
    penalty = 0 if objective.problem.penalty is None else objective.problem.penalty.value(objective, at.coef)
    constant = objective.loglik(at.coef) - penalty - at.loglik
    return jnp.where(jnp.isfinite(constant), constant, 0)


def optax_rule(optimiser: Any) -> StepRule:
    """The rule that takes an Optax optimiser's updates of the negative log-likelihood."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def step(at: Iterate, state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The loop drops the terms that hold no parameter, but a setting such as f_min speaks of the whole loss.
        constant, own = state
        constant = jax.lax.cond(jnp.isnan(constant), lambda: _dropped_constant(at), lambda: constant)

        def loss(coef: Array) -> Array:
            return -at.objective.value(coef) - constant

        change, own = optimiser.update(
            -at.score, own, at.coef, value=-at.loglik - constant, grad=-at.score, value_fn=loss
        )
        return change, (constant, own)

    return StepRule(step, lambda at: (jnp.full_like(at.loglik, jnp.nan), optimiser.init(at.coef)), "Optax")


def trusts_a_bound(optimiser: Any) -> bool:
    """Whether an optimiser has no memory and sets its step from the value of the loss, as Polyak's does.

    Its step follows the gradient, and is only as good as the user's guess at the least loss. So it is shortened.
    """
    state = jax.eval_shape(optimiser.init, number := jax.ShapeDtypeStruct((1,), jnp.result_type(float)))
    if jax.tree.leaves(state):
        return False
    try:
        jax.eval_shape(optimiser.update, number, state, number)
    except TypeError as error:
        return "'value'" in str(error)
    return False
