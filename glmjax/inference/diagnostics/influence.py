"""Leverage and Cook's distance. Both speak of the primary parameter's design, the other parameters held fixed."""

from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.inference.estimate import Estimate
from glmjax.inference.rows import primary_score_and_weight
from glmjax.inference.state import scaled_state
from glmjax.linalg.information import Information
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem


def hat_values(objective: Objective, coef: Array) -> Array:
    """The diagonal of W½ X (X'WX)⁻¹ X' W½. A user's penalty adds its curvature to X'WX."""
    layout, blocks = objective.problem.layout, objective.blocks
    part = layout.slices[layout.primary]
    weights = blocks.by_row(lambda b: b.weighted_singly(primary_score_and_weight(b, b.predictors(coef))[1]))
    design = blocks.by_row(lambda block: block.dense_design(layout.primary))
    added = objective.with_prior_information(objective.pinned(xp.zeros((layout.size, layout.size))), coef)
    inverse = Information.robust((design.T * (weights * objective.problem.copies)) @ design + added[part, part]).inverse
    values = weights * ((design @ inverse) * design).sum(1)
    return xp.where(xp.abs(values - 1) < tolerances.rounding(), 1, values)


def influence(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """Each row's leverage and Cook's distance, which is NaN at a leverage of 1."""
    objective, coef, dispersion = scaled_state(problem, estimate)

    def squared_residuals(block: Block) -> Array:
        # The square of Pearson's residual in a GLM, and defined too where y has no variance.
        score, weight = primary_score_and_weight(block, block.predictors(coef))
        return block.weighted_singly(xp.where(score == 0, 0, score**2 / weight))

    leverage, squared = hat_values(objective, coef), objective.blocks.by_row(squared_residuals)
    rank = (~estimate.aliased[problem.layout.slices[problem.layout.primary]]).sum()
    return leverage, xp.where(leverage == 1, xp.nan, squared * leverage / (1 - leverage) ** 2 / (dispersion * rank))
