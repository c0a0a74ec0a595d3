"""The residuals that need no distribution function. Each gives one value a row."""

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import block_deviances
from glmjax.inference.rows import as_distributions, main_score_and_weight, moments
from glmjax.inference.state import at_fitted_dispersion
from glmjax.likelihood.density import Known, Predictors, replaced
from glmjax.model.blocks import Block, by_row
from glmjax.model.problem import Problem


def response(problem: Problem, estimate: Estimate) -> Array:
    """y - E[y]."""

    def of_block(block: Block) -> Array:
        return block.y - moments(block, block.predictors(estimate.effective_coef))[0]

    return by_row(as_distributions(problem, estimate), of_block)


def pearson(problem: Problem, estimate: Estimate) -> Array:
    """(y - E[y]) / SD[y], weighted. As in R, a constant dispersion is left out of the variance."""
    rows = as_distributions(problem, estimate)
    dispersion = rows.known.get(str(rows.row.density.dispersion), 1.0)

    def of_block(block: Block) -> Array:
        mean, variance = moments(block, block.predictors(estimate.effective_coef))
        precision = block.weighted((dispersion if jnp.ndim(dispersion) == 0 else 1) / variance)
        return jnp.where(block.present & (block.y != mean), (block.y - mean) * jnp.sqrt(precision), 0)

    return by_row(rows, of_block)


def deviance(problem: Problem, estimate: Estimate) -> Array:
    """The root of the row's weighted deviance, positive where y is above what was fitted."""
    row, main, centre = problem.row, problem.main, problem.traits.centres[problem.main]

    def side(y: Array, eta: Predictors, known: Known) -> Array:
        increasing: Array | bool = problem.traits.increasing[main]
        if centre is not None:
            # The way in which the response follows the predictor may differ by row, as across a link's pole.
            def typical(x: Array) -> Array:
                value = row.parameters(replaced(eta, main, x))[row.free[main]]
                return centre.response(value, row.density.bounds(known)[1])

            increasing = ~(jax.jvp(typical, (eta[main],), (jnp.ones_like(eta[main]),))[1] < 0)
        return jnp.where((row.derivatives(y, eta, known).score[main] < 0) != increasing, 1, -1)

    def of_block(block: Block) -> Array:
        eta = block.predictors(estimate.effective_coef)
        return jnp.where(block.present, block.map(side, eta) * jnp.sqrt(block.weighted(block_deviances(block, eta))), 0)

    return by_row(problem, of_block)


def working(problem: Problem, estimate: Estimate) -> Array:
    """The working response less the main linear predictor."""

    def of_block(block: Block) -> Array:
        score, weight = main_score_and_weight(block, block.predictors(estimate.effective_coef))
        return jnp.where(score == 0, 0, score / weight)

    return by_row(problem if problem.is_classical else at_fitted_dispersion(problem, estimate), of_block)
