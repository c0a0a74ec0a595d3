"""Leverage and Cook's distance. Both speak of the primary parameter's design, the other parameters held fixed.

For categories they speak of all coefficients. A row then has a block of the hat matrix, whose mean diagonal is taken.
For a nonlinear mean they speak of all its parameters, through the tangent plane of the curve.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.inference.distribution import log_probability_slopes, primary_score_and_weight, probabilities
from glmjax.inference.estimate import Estimate
from glmjax.inference.state import scaled_state
from glmjax.linalg.cross_products import cross_product, pattern_of
from glmjax.linalg.information import Information
from glmjax.linalg.structured import LowRank, as_dense, plus_diagonal
from glmjax.model.blocks import Block
from glmjax.model.censoring import is_censored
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


def _curve(problem: Problem) -> tuple[int, ...]:
    """The parameters of the primary one's curve, if there are several and the rows have an expected information."""
    curve = problem.traits.curve_with(problem.layout.primary)
    return curve if len(curve) > 1 and not is_censored(problem.likelihood) else ()


def _along_curve(objective: Objective, coef: Array, block: Block) -> tuple[Array, Array]:
    """Each row's standardised score for the curve's value, and the root of its information, of shape (k, rows).

    The curve's parameters all tell the same, so each row takes the one that moves it most.
    """
    eta, curve = block.predictors(coef), _curve(objective.problem)
    weights, score = objective.working_weights(block, eta), block.map(objective.likelihood.score, eta)
    zero = xp.zeros_like(block.y)
    own = xp.stack([weights[j][j] + zero for j in curve])
    chosen = (xp.arange(len(curve))[:, None] == xp.argmax(own, 0)) & (own != 0)
    scales = xp.where(chosen, xp.where(chosen, own, 1) ** -0.5, 0)

    def standardised(values: Sequence[Array]) -> Array:
        return (scales * xp.stack([values[j] + zero for j in curve])).sum(0)

    return standardised(score), xp.stack([standardised(weights[j]) for j in range(len(eta))])


def _hat_of_curve(objective: Objective, coef: Array) -> Array:
    return _squared_lengths(objective, coef, lambda block: _along_curve(objective, coef, block)[1][None])


def hat_values(objective: Objective, coef: Array) -> Array:
    """The diagonal of W½ X (X'WX)⁻¹ X' W½. A user's penalty adds its curvature to X'WX."""
    if objective.likelihood.is_categorical:
        values = _hat_of_categories(objective, coef)
    elif _curve(objective.problem):
        values = _hat_of_curve(objective, coef)
    else:
        values = _hat_of_primary(objective, coef)
    return xp.where(xp.abs(values - 1) < tolerances.rounding(), 1, values)


def _hat_of_primary(objective: Objective, coef: Array) -> Array:
    weights = objective.blocks.by_row(lambda b: b.weighted_singly(primary_score_and_weight(b, b.predictors(coef))[1]))
    return weights * _unscaled_variances(objective, coef, weights * objective.problem.copies)


def _unscaled_variances(objective: Objective, coef: Array, weights: Array) -> Array:
    """x'(X'WX)⁻¹x for each row x of the primary design."""
    layout, blocks = objective.problem.layout, objective.blocks
    part = layout.slices[layout.primary]
    problem, immobile = objective.problem, objective.immobile[part].astype(float)
    if problem.pattern is not None and (problem.penalty is None or len(problem.designs) == 1):
        own = (blocks.gathered().designs[layout.primary],)
        if (pattern := pattern_of(own)) is not None:
            gram = plus_diagonal(cross_product(own, lambda *_: weights, pattern), immobile)
            inverse = Information.robust(objective.with_prior_information(gram, coef)).inverse
            return inverse.by_row(own, [1.0], len(weights))
    design = blocks.by_row(lambda block: block.dense_design(layout.primary))
    added = xp.diag(immobile)
    if problem.has_prior_information and (penalty := objective.penalty_terms(coef)):
        added += as_dense(penalty.hessian)[part, part]
    inverse = Information.robust((design.T * weights) @ design + added).inverse
    return ((design @ inverse) * design).sum(1)


def concerned(problem: Problem) -> np.ndarray:
    """Which coefficients the leverage and Cook's distance speak of."""
    if problem.likelihood.is_categorical:
        return np.ones(problem.layout.size, bool)
    return np.isin(problem.layout.owners, _curve(problem) or problem.layout.primary)


def influence(problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
    """Each row's leverage and Cook's distance, which is NaN at a leverage of 1."""
    objective, coef, dispersion = scaled_state(problem, estimate, structured=True)

    def squared_residuals(block: Block) -> Array:
        # The square of Pearson's residual in a GLM, and defined too where y has no variance.
        score, weight = primary_score_and_weight(block, block.predictors(coef))
        return block.weighted_singly(xp.where(score == 0, 0, score**2 / weight))

    def scores(block: Block) -> Array:
        return xp.stack(block.map(problem.likelihood.score, block.predictors(coef)))[None]

    leverage = hat_values(objective, coef)
    if problem.likelihood.is_categorical:
        change = _squared_lengths(objective, coef, scores)
    elif _curve(problem):
        squares = objective.blocks.by_row(lambda b: b.weighted_singly(_along_curve(objective, coef, b)[0] ** 2))
        change = squares * leverage
    else:
        change = objective.blocks.by_row(squared_residuals) * leverage
    rank = (~objective.immobile & concerned(problem)).sum()
    return leverage, xp.where(leverage == 1, xp.nan, change / (1 - leverage) ** 2 / (dispersion * rank))
