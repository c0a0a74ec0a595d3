"""The fitted distribution of each row."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from glmjax.inference.estimate import Estimate
from glmjax.inference.state import at_fitted_dispersion
from glmjax.likelihood.density import PRIOR_WEIGHT, Known, Predictors, Row
from glmjax.likelihood.row_expectations import expected_information, has_exact_moments, mean_and_variance
from glmjax.likelihood.traits import traits
from glmjax.model.blocks import Block, Rows
from glmjax.model.censoring import censored_rows, has_distribution, is_censored, uncensored
from glmjax.model.interpolation import interpolated, moment_scales
from glmjax.model.problem import Problem


def as_distributions(problem: Problem, estimate: Estimate) -> Problem:
    """The problem to take moments of. Where the mean is free of the dispersion, a perfect fit still has one."""
    if problem.is_classical and problem.traits.linear:
        return problem
    return uncensored(at_fitted_dispersion(problem, estimate))


def _main_row(problem: Problem) -> Row:
    """The row in its main parameter alone. It is often an exponential family, which needs no integral."""
    return replace(problem.row, free=(problem.row.free[problem.main],))


def _given_the_others(problem: Problem, eta: Predictors, known: Known) -> tuple[Predictors, Known]:
    """The arguments of the main row."""
    row, name = problem.row, problem.row.free[problem.main]
    others = {other: value for other, value in row.parameters(eta).items() if other != name}
    return (eta[problem.main],), {**known, **others}


def moments(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """E[y] and Var[y] of each row, NaN where they do not exist."""
    problem, row = block.problem, _main_row(block.problem)
    if not has_distribution(problem.row):
        return jnp.full_like(block.y, jnp.nan), jnp.full_like(block.y, jnp.nan)

    def of_row(y: Array, at: Predictors, known: Known) -> tuple[Array, Array]:
        return mean_and_variance(row, y, *_given_the_others(problem, at, known))

    return block.map(of_row, eta) if has_exact_moments(row) else interpolated(block, of_row, eta, moment_scales)


def main_score_and_weight(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """Each row's score and information for the main predictor: the expected one, or under censoring the observed."""
    problem, main, row = block.problem, block.problem.main, _main_row(block.problem)
    _, score, observed = block.map(problem.row.derivatives, eta)
    if is_censored(problem.row):
        return score[main], observed[main][main]

    def expected(y: Array, at: Predictors, known: Known) -> Array:
        return expected_information(row, y, *_given_the_others(problem, at, known), strict=True)[0][0]

    weight = block.map(expected, eta) if traits(row).exponential else interpolated(block, expected, eta, jnp.abs)
    return score[main], weight


def fitted_arguments(problem: Problem, estimate: Estimate) -> tuple[dict[str, Array], Array, Array, Array]:
    """The family's keyword arguments by row, y, and which rows are present and censored.

    An absent row holds a copy of a present one, so that nothing trips over what it held.
    """
    problem = Rows(at_fitted_dispersion(problem, estimate)).whole().problem
    block = Block(uncensored(problem))
    eta = block.predictors(estimate.effective_coef)
    values = block.known | block.map(lambda _, at, __: problem.row.parameters(at), eta)
    if PRIOR_WEIGHT in values:
        values[str(problem.row.density.dispersion)] /= values.pop(PRIOR_WEIGHT)
    by_name = {name: jnp.broadcast_to(value, block.y.shape) for name, value in values.items()}
    return by_name, block.y, block.present, censored_rows(problem)
