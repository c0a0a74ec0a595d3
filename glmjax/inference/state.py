"""A finished fit's objective, for what is computed on request."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from glmjax.inference.estimate import Estimate
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.basis import find_basis, in_basis
from glmjax.solvers.guesses import RowGuess


def working_state(problem: Problem, estimate: Estimate) -> tuple[Objective, Array]:
    """The objective in a well-conditioned basis, and the estimate in that basis.

    Whatever inverts an information matrix should work here, and map back through `objective.basis`.
    """
    basis = find_basis(problem, RowGuess(Objective(lax.stop_gradient(problem))).weights, estimate.aliased)
    return in_basis(problem, basis), basis.inverse @ estimate.effective_coef


def at_fitted_dispersion(problem: Problem, estimate: Estimate) -> Problem:
    """The problem whose rows are the fitted distributions."""
    usable = (estimate.dispersion > 0) & jnp.isfinite(estimate.dispersion)
    return problem.at_dispersion(jnp.where(usable, estimate.dispersion, jnp.nan))


def scaled_state(problem: Problem, estimate: Estimate) -> tuple[Objective, Array, Array]:
    """`working_state` for taking expectations, with the dispersion that is still to divide the objective.

    Outside the exponential families an expectation depends on a marked dispersion, so it goes into the rows.
    """
    objective, coef = working_state(problem, estimate)
    if not problem.profiled or problem.is_classical:
        return objective, coef, estimate.dispersion
    own = at_fitted_dispersion(objective.problem, estimate)
    if own.penalty is not None:
        own = replace(own, penalty=replace(own.penalty, scale=own.penalty.scale / estimate.dispersion))
    return Objective(own, objective.basis, objective.aliased), coef, jnp.ones(())
