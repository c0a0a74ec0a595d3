"""Leverage and Cook's distance. Both speak of the primary parameter's design, the other parameters held fixed.

For categories they speak of all coefficients. A row then has a block of the hat matrix, whose mean diagonal is taken.
"""

from collections.abc import Callable

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.inference.estimate import Estimate
from glmjax.inference.probabilities import log_probability_slopes, probabilities
from glmjax.inference.rows import primary_score_and_weight
from glmjax.inference.state import scaled_state
from glmjax.linalg.cross_products import cross_product, pattern_of
from glmjax.linalg.information import Information
from glmjax.linalg.structured import LowRank, plus_diagonal
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem


def _squared_lengths(objective: Objective, coef: Array, slopes: Callable[[Block], Array]) -> Array:
    """For each row, Σ g'(X'WX)⁻¹g over the gradients g that follow from its sets of slopes in the predictors."""
    information = objective.with_prior_information(objective.expected_information(coef), coef)
    inverse = Information.robust(information).inverse

    def of_block(block: Block) -> Array:
        def length(own: Array) -> Array:
            if isinstance(inverse, LowRank):
                return inverse.by_row(block.designs, own, len(block.y))
            gradients = block.scaled_designs(tuple(own))
            return ((gradients @ inverse) * gradients).sum(1)

        return block.weighted_singly(control.map(length, slopes(block)).sum(0))

    return objective.blocks.by_row(of_block)


def _hat_of_categories(objective: Objective, coef: Array) -> Array:
    points = objective.problem.layout.points

    def roots_of_weights(block: Block) -> Array:
        eta = block.predictors(coef)
        roots = xp.sqrt(probabilities(block, eta, points)).reshape(-1, len(points), 1)
        return xp.moveaxis(xp.where(roots == 0, 0, roots * log_probability_slopes(block, eta, points)), 0, -1)

    return _squared_lengths(objective, coef, roots_of_weights) / (len(points) - 1)


def hat_values(objective: Objective, coef: Array) -> Array:
    """The diagonal of W½ X (X'WX)⁻¹ X' W½. A user's penalty adds its curvature to X'WX."""
    values = (_hat_of_categories if objective.row.is_categorical else _hat_of_primary)(objective, coef)
    return xp.where(xp.abs(values - 1) < tolerances.rounding(), 1, values)


def _hat_of_primary(objective: Objective, coef: Array) -> Array:
    weights = objective.blocks.by_row(lambda b: b.weighted_singly(primary_score_and_weight(b, b.predictors(coef))[1]))
    return weights * _unscaled_variances(objective, coef, weights * objective.problem.copies)


def _unscaled_variances(objective: Objective, coef: Array, weights: Array) -> Array:
    """x'(X'WX)⁻¹x for each row x of the primary design."""
    layout, blocks = objective.problem.layout, objective.blocks
    part = layout.slices[layout.primary]
    if objective.problem.pattern is not None and objective.aliased is not None:
        own = (blocks.gathered().designs[layout.primary],)
        if (pattern := pattern_of(own)) is not None:
            gram = plus_diagonal(cross_product(own, lambda *_: weights, pattern), objective.aliased[part].astype(float))
            return Information.robust(gram).inverse.by_row(own, [1.0], len(weights))
    design = blocks.by_row(lambda block: block.dense_design(layout.primary))
    added = objective.with_prior_information(objective.pinned(xp.zeros((layout.size, layout.size))), coef)
    inverse = Information.robust((design.T * weights) @ design + added[part, part]).inverse
    return ((design @ inverse) * design).sum(1)


def influence(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """Each row's leverage and Cook's distance, which is NaN at a leverage of 1."""
    objective, coef, dispersion = scaled_state(problem, estimate, structured=True)

    def squared_residuals(block: Block) -> Array:
        # The square of Pearson's residual in a GLM, and defined too where y has no variance.
        score, weight = primary_score_and_weight(block, block.predictors(coef))
        return block.weighted_singly(xp.where(score == 0, 0, score**2 / weight))

    def scores(block: Block) -> Array:
        return xp.stack(block.map(problem.row.score, block.predictors(coef)))[None]

    leverage = hat_values(objective, coef)
    if problem.row.is_categorical:
        change, rank = _squared_lengths(objective, coef, scores), (~estimate.aliased).sum()
    else:
        change = objective.blocks.by_row(squared_residuals) * leverage
        rank = (~estimate.aliased[problem.layout.slices[problem.layout.primary]]).sum()
    return leverage, xp.where(leverage == 1, xp.nan, change / (1 - leverage) ** 2 / (dispersion * rank))
