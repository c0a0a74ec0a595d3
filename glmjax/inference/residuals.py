"""The residuals that need no distribution function. Each gives one value a row."""

import jax
from jax import Array

from glmjax.backend import xp
from glmjax.backend.traced import traced_by_row
from glmjax.inference.distribution import as_distributions, moments, primary_score_and_weight
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import block_deviances
from glmjax.inference.state import at_fitted_dispersion
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors, replaced
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.supports import Unordered
from glmjax.model.blocks import Block, by_row
from glmjax.model.problem import Problem


def response(problem: Problem, estimate: Estimate) -> Array:
    """The response residuals, y - E[y]."""

    def of_block(block: Block) -> Array:
        return block.y - moments(block, block.predictors(estimate.effective_coef))[0]

    return by_row(as_distributions(problem, estimate), of_block)


def pearson(problem: Problem, estimate: Estimate) -> Array:
    """The weighted Pearson residuals, (y - E[y]) / SD[y]. As in R, the variance leaves out a constant dispersion."""
    rows = as_distributions(problem, estimate)
    dispersion = rows.known.get(str(rows.likelihood.density.dispersion), 1.0)

    def of_block(block: Block) -> Array:
        mean, variance = moments(block, block.predictors(estimate.effective_coef))
        precision = block.weighted_singly((dispersion if xp.ndim(dispersion) == 0 else 1) / variance)
        return xp.where(block.present & (block.y != mean), (block.y - mean) * xp.sqrt(precision), 0)

    return by_row(rows, of_block)


def deviance(problem: Problem, estimate: Estimate) -> Array:
    """The deviance residuals: the root of each row's weighted deviance, positive where y is above the fit."""
    row, primary = problem.likelihood, problem.layout.primary

    def side(y: Array, eta: Predictors, known: Known) -> Array:
        if isinstance(row.density.support, Unordered):
            return xp.ones_like(y)
        increasing: Array | bool = problem.traits.increasing[primary]
        if problem.traits.saturations[primary] is not None:
            # The way in which the response follows the predictor may differ by row, as across a link's pole.
            increasing = ~(_slope_of_response((row, primary), eta, known) < 0)
        return xp.where((row.derivatives(y, eta, known).score[primary] < 0) != increasing, 1, -1)

    def of_block(block: Block) -> Array:
        eta = block.predictors(estimate.effective_coef)
        size = xp.sqrt(block.weighted_singly(block_deviances(block, eta)))
        return xp.where(block.present, block.map(side, eta) * size, 0)

    return by_row(problem, of_block)


@traced_by_row
def _slope_of_response(parameter: tuple[RowLikelihood, int], eta: Predictors, known: Known) -> Array:
    """The derivative, in one linear predictor, of the response that the predictor fits best."""
    row, index = parameter
    centre = traits(row).saturations[index]
    assert centre is not None

    def response(x: Array) -> Array:
        return centre.response(row.parameters(replaced(eta, index, x))[row.free[index]], row.density.bounds(known)[1])

    return jax.jvp(response, (eta[index],), (xp.ones_like(eta[index]),))[1]


def working(problem: Problem, estimate: Estimate) -> Array:
    """The working residuals: the working response less the primary linear predictor."""

    def of_block(block: Block) -> Array:
        score, weight = primary_score_and_weight(block, block.predictors(estimate.effective_coef))
        return xp.where(score == 0, 0, score / weight)

    return by_row(problem if problem.is_classical else at_fitted_dispersion(problem, estimate), of_block)
