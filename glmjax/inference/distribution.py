"""The fitted distribution of each row: its moments, its probabilities, and its membership of a mixture's components."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.inference.estimate import Estimate
from glmjax.inference.state import at_fitted_dispersion, at_usable_dispersion
from glmjax.likelihood.density import PRIOR_WEIGHT, Density, Known
from glmjax.likelihood.differentiation import Predictors, with_slope
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.expectations.exponential import has_exact_moments, score_at
from glmjax.likelihood.expectations.interpolation import interpolated, moment_scales
from glmjax.likelihood.expectations.row_expectations import expected_information, mean_and_variance
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.blocks import Block, Blocks, by_row
from glmjax.model.censoring import has_distribution, is_censored, is_possible, response_limits, uncensored
from glmjax.model.problem import Problem


def as_distributions(problem: Problem, estimate: Estimate) -> Problem:
    """The problem to take moments of. Where the mean is free of the dispersion, a perfect fit still has one."""
    if problem.is_classical and problem.traits.linear:
        return problem
    return uncensored(at_fitted_dispersion(problem, estimate))


def _alone(row: RowLikelihood, index: int) -> RowLikelihood:
    """The row in one of its parameters. That is often an exponential family, which needs no integral."""
    return replace(row, free=(row.free[index],))


def _given_the_others(row: RowLikelihood, index: int, eta: Predictors, known: Known) -> tuple[Predictors, Known]:
    """The arguments of the row in one parameter alone."""
    others = {name: value for name, value in row.parameters(eta).items() if name != row.free[index]}
    return (eta[index],), {**known, **others}


def moments(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """The mean and variance of each row's response, NaN where they do not exist."""
    problem, row = block.problem, _alone(block.problem.likelihood, block.problem.layout.primary)
    if not has_distribution(problem.likelihood):
        return xp.full_like(block.y, xp.nan), xp.full_like(block.y, xp.nan)

    def of_row(y: Array, at: Predictors, known: Known) -> tuple[Array, Array]:
        return mean_and_variance(row, y, *_given_the_others(problem.likelihood, problem.layout.primary, at, known))

    if has_exact_moments(row):
        return block.map(of_row, eta)
    return interpolated(of_row, (block.y, eta, block.known), problem.layout.primary, moment_scales)


def mean_needs_dispersion(problem: Problem) -> bool:
    """Whether the mean may change with a marked dispersion, as that of a lognormal does."""
    return not has_exact_moments(_alone(problem.likelihood, problem.layout.primary))


def mean_slopes(block: Block, eta: Predictors) -> Array:
    """The derivatives of each row's mean in its linear predictors, of shape (predictors, rows)."""
    problem, primary = block.problem, block.problem.layout.primary
    if has_exact_moments(_alone(problem.likelihood, primary)):
        return block.map(partial(_exact_mean_slopes, (problem.likelihood, primary)), eta).T
    return block.map(lambda _, at, known: expectation.mean_slopes(problem.likelihood.distribution(at, known)), eta).T


@traced_by_row
def _exact_mean_slopes(parameter: tuple[RowLikelihood, int], y: Array, eta: Predictors, known: Known) -> Array:
    def mean(at: Predictors) -> Array:
        return mean_and_variance(_alone(*parameter), y, *_given_the_others(*parameter, at, known))[0]

    return xp.stack([with_slope(mean, index, eta)[1] for index in range(len(eta))])


def primary_score_and_weight(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """Each row's score and information for the primary predictor: the expected one, or under censoring the observed."""
    problem, primary = block.problem, block.problem.layout.primary
    row = _alone(problem.likelihood, primary)
    _, score, observed = block.map(problem.likelihood.derivatives, eta)
    if is_censored(problem.likelihood):
        return score[primary], observed[primary][primary]

    def expected(y: Array, at: Predictors, known: Known) -> Array:
        return expected_information(row, y, *_given_the_others(problem.likelihood, primary, at, known), True)[0][0]

    if traits(row).exponential:
        return score[primary], block.map(expected, eta)
    return score[primary], interpolated(expected, (block.y, eta, block.known), primary, xp.abs)


class FittedRows(NamedTuple):
    """The fitted distribution of each row. An absent row is a copy of a present one, so that nothing trips over it.

    Attributes:
        arguments: the family's keyword arguments.
        present: which rows have a positive weight.
        limits: the ends of what each row says of its response, which differ where it is censored.
    """

    arguments: dict[str, Array]
    present: Array
    limits: tuple[Array, Array]


def new_or_fitted(problem: Problem, new: Problem | None) -> Problem:
    """The new rows, which take from the fit the known values that they lack, or without any the fitted rows."""
    return problem if new is None else replace(new, known={**problem.known, **new.known})


def fitted_arguments(problem: Problem, estimate: Estimate, new: Problem | None = None) -> FittedRows:
    """The new or the fitted rows at the estimate."""
    return rows_at(new_or_fitted(problem, new), estimate.effective_coef, estimate.dispersion)


def rows_at(problem: Problem, coef: Array, dispersion: Array) -> FittedRows:
    """The rows at any coefficients and dispersion."""
    problem = Blocks(at_usable_dispersion(problem, dispersion)).gathered().problem
    block = Block(uncensored(problem))
    eta = block.predictors(coef)
    values = block.known | block.map(lambda _, at, __: problem.likelihood.parameters(at), eta)
    if PRIOR_WEIGHT in values:
        values[str(problem.likelihood.density.dispersion)] /= values.pop(PRIOR_WEIGHT)
    by_name = {name: xp.broadcast_to(value, block.y.shape) for name, value in values.items()}
    return FittedRows(by_name, block.present, response_limits(problem))


def probabilities(block: Block, eta: Predictors, points: range) -> Array:
    """Each row's probability of each point, of shape (rows, points). It is 0 beyond a row's own bounds."""
    row, y = block.problem.likelihood, xp.asarray(np.array(points), block.y.dtype)

    def of_row(_: Array, at: Predictors, known: Known) -> Array:
        distribution = row.distribution(at, known)
        logs = control.vmap(distribution.log_density, (0, None))(y, distribution.theta)
        return xp.where(row.density.contains(y, known), xp.exp(logs), 0)

    return block.map(of_row, eta)


def log_probability_slopes(block: Block, eta: Predictors, points: range) -> Array:
    """The derivatives of their logs in the linear predictors, of shape (rows, points, predictors)."""
    row, y = block.problem.likelihood, xp.asarray(np.array(points), block.y.dtype)

    def of_row(_: Array, at: Predictors, known: Known) -> Array:
        return control.vmap(partial(score_at, row.distribution(at, known)))(y)

    return block.map(of_row, eta)


def with_limits(chances: Array, log_margin: Array) -> Array:
    """Probabilities with their limits on a new second axis. Those are symmetric in the logit, and so stay in [0, 1]."""
    sure = (chances <= 0) | (chances >= 1)
    factor = xp.exp(log_margin / (1 - chances))
    lower, upper = chances / (chances + (1 - chances) * factor), chances / (chances + (1 - chances) / factor)
    return xp.stack([chances, xp.where(sure, chances, lower), xp.where(sure, chances, upper)], axis=1)


def memberships(problem: Problem, estimate: Estimate, new: Problem | None, joints: tuple[Density, ...]) -> Array:
    """Bayes' rule on the likelihood of a row jointly with each component. The shape is (components, rows)."""
    rows = [replace(problem.likelihood, density=joint) for joint in joints]

    def of_block(block: Block) -> Array:
        eta = block.predictors(estimate.effective_coef)
        logs = xp.stack([block.map(row.loglik, eta) for row in rows])
        odds = xp.exp(logs - logs.max(0))
        return xp.where(is_possible(problem.likelihood.density, block.y, block.known), odds / odds.sum(0), xp.nan).T

    return by_row(new_or_fitted(problem, new), of_block).T
