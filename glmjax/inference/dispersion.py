"""Estimates of the dispersion."""

from functools import partial

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.inference.scalar_search import Parabola, maximise_scalar
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors, differentiate, with_slope
from glmjax.likelihood.expectations.row_expectations import mean_and_variance
from glmjax.likelihood.properties.contributions import is_quasi_likelihood
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.blocks import Block, Blocks
from glmjax.model.censoring import uncensored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem


def pearson_statistic(objective: Objective, coef: Array) -> Array:
    """Pearson's statistic, Σ w (y - μ)² / V(μ). For a marked dispersion, y stands for the family's own statistic."""
    problem = objective.problem
    lacks_variance = len(problem.traits.curve) > 1 and not problem.traits.one_statistic
    if problem.profiled and lacks_variance and not is_quasi_likelihood(problem.likelihood):
        # Only a variance function could take the curve's unequal slopes out of the rows' scores.
        return problem.nobs * ml_dispersion(objective, coef)
    return _sum_of_squares(objective, coef)


def _sum_of_squares(objective: Objective, coef: Array) -> Array:
    problem, row, primary = objective.problem, objective.likelihood, objective.problem.layout.primary

    def by_score(block: Block) -> Array:
        eta = block.predictors(coef)
        (score,), ((weight,),) = block.map(row.derivatives, eta).score, objective.working_weights(block, eta)
        return block.total(xp.where(score == 0, 0, score**2 / xp.where(score == 0, 1, weight)))

    def by_moments(y: Array, eta: Predictors, known: Known) -> Array:
        mean, variance = mean_and_variance(row, y, eta, known)
        return (y - mean) ** 2 / variance

    if problem.profiled and problem.traits.curve and problem.traits.one_statistic:
        return objective.blocks.total(partial(_squared_residual_of_curve, row), coef)
    if problem.is_classical and (problem.profiled or problem.traits.linear):
        return objective.blocks.sum(by_score)
    if problem.profiled:
        # The function is no density at a dispersion of 1, but Var[u] = φ E[-H] holds all the same.
        def both_sides(block: Block) -> Array:
            _, score, information = block.map(row.derivatives, block.predictors(coef))
            curvature = xp.where(block.present, information[primary][primary], 0)
            return xp.stack(
                [block.total(score[primary] ** 2), (curvature * block.problem.copies).sum(), block.problem.nobs]
            )

        squares, curvature, count = objective.blocks.sum(both_sides)
        return count * squares / curvature
    # As in the residuals, an interval stands for its middle or its only finite end.
    blocks = objective.blocks if problem.traits.censoring is None else Blocks(uncensored(problem))
    return blocks.total(by_moments, coef)


@traced_by_row
def _squared_residual_of_curve(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> Array:
    """u² / E[W] for a nonlinear mean. The curve's slope cancels from it, so any parameter that moves the row serves."""

    def by_parameter(at: Predictors) -> tuple[Array, Array]:
        _, score, information = row.derivatives(at[0], eta, known)
        return xp.stack(score), xp.stack([information[j][j] for j in range(len(eta))])

    (score, observed), (score_slope, observed_slope) = with_slope(by_parameter, 0, (y,))
    # The observed information is affine in the score, and equals its expectation where that is zero.
    moves = xp.abs(score_slope) > np.finfo(score.dtype).tiny ** 0.2
    expected = observed - score * observed_slope / xp.where(moves, score_slope, 1)
    accuracy = xp.where(moves & (expected > 0), expected / (expected + xp.abs(observed)), 0)
    best = xp.argmax(accuracy)
    usable = accuracy[best] > tolerances.visible()
    squared = score[best] ** 2 / xp.where(usable, expected[best], 1)
    return xp.where(usable, squared, deviance_from_dispersion(row, y, eta, known))


@traced_by_row
def deviance_from_dispersion(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> Array:
    """A row's deviance d, from the term -d / 2φ that outweighs all others as the marked dispersion φ vanishes.

    It serves for a row that no parameter moves, such as that of a dose of 0.
    """
    small = xp.full((), tolerances.half_precision(), y.dtype)
    deviance = 2 * small * _in_log_dispersion(row, xp.log(small), y, eta, known).curvature
    return xp.where(deviance > 0, deviance, 0)


def ml_dispersion(objective: Objective, coef: Array) -> Array:
    """The marked dispersion that maximises the log-likelihood at coef. It is 0 for a perfect fit."""

    def loglik(problem: Problem, at: Array, log_dispersion: Array) -> Parabola:
        def of_block(block: Block) -> Parabola:
            by_row = block.map(partial(_in_log_dispersion, problem.likelihood, log_dispersion), block.predictors(at))
            return Parabola(*map(block.total, by_row))

        return Blocks(problem.at_dispersion(xp.ones(()))).sum(of_block)

    problem = objective.problem
    guess = _sum_of_squares(objective, coef) / problem.nobs
    start = xp.log(xp.where(guess > 0, guess, 1))
    best = maximise_scalar(partial(loglik, *control.stop_gradient((problem, coef))), start, guess > 0)
    # A last Newton step, which moves nothing, gives the estimate its derivative.
    at_best = loglik(problem, coef, best)
    step = at_best.slope / control.stop_gradient(at_best.curvature)
    return xp.where(guess > 0, xp.exp(best + xp.where(xp.abs(step) < 1e-3, step, 0)), guess)


@traced_by_row
def _in_log_dispersion(row: RowLikelihood, log_dispersion: Array, y: Array, eta: Predictors, known: Known) -> Parabola:
    def loglik(at: Predictors) -> Array:
        return row.loglik(y, eta, {**known, str(row.density.dispersion): xp.exp(at[0])})

    value, (slope,), ((curvature,),) = differentiate(loglik, (log_dispersion,))
    return Parabola(value, slope, curvature)
