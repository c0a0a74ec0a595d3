"""Leverage and Cook's distance. Both speak of the main parameter's design, the other parameters held fixed."""

import jax.numpy as jnp
from jax import Array

from glmjax.inference.estimate import Estimate
from glmjax.inference.rows import main_score_and_weight
from glmjax.inference.state import scaled_state
from glmjax.jaxtools.values import epsilon
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.linalg import robust_inverse


def hat_values(objective: Objective, coef: Array) -> Array:
    """The diagonal of W½ X (X'WX)⁻¹ X' W½. A user's penalty adds its curvature to X'WX."""
    problem, block = objective.problem, objective.rows.whole()
    part, design = problem.slices[problem.main], block.problem.designs[problem.main]
    weight = block.weighted(main_score_and_weight(block, block.predictors(coef))[1])
    added = objective.pinned(jnp.zeros((problem.size, problem.size)))
    if problem.penalty is not None and not problem.has_jeffreys_penalty:
        added += objective.penalty_derivatives(coef)[2]
    inverse = robust_inverse((design.T * weight) @ design + added[part, part]).matrix
    values = weight * ((design @ inverse) * design).sum(1)
    return jnp.where(jnp.abs(values - 1) < epsilon() ** 0.7, 1, values)


def influence(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """Each row's leverage and Cook's distance, which is NaN at a leverage of 1."""
    objective, coef, dispersion = scaled_state(problem, estimate)
    block, leverage = objective.rows.whole(), hat_values(objective, coef)
    score, weight = main_score_and_weight(block, block.predictors(coef))
    # The square of Pearson's residual in a GLM, and defined too where y has no variance.
    squared = block.weighted(jnp.where(score == 0, 0, score**2 / weight))
    rank = (~estimate.aliased[problem.slices[problem.main]]).sum()
    return leverage, jnp.where(leverage == 1, jnp.nan, squared * leverage / (1 - leverage) ** 2 / (dispersion * rank))
