"""The fitted distribution of each row."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from glmjax.inference.estimate import Estimate
from glmjax.inference.state import at_fitted_dispersion
from glmjax.likelihood.density import PRIOR_WEIGHT, Known, Predictors, Row
from glmjax.likelihood.row_expectations import expected_information, mean_and_variance
from glmjax.model.blocks import Block, Rows
from glmjax.model.censoring import censored_rows, has_distribution, is_censored, uncensored
from glmjax.model.problem import Problem


def as_distributions(problem: Problem, estimate: Estimate) -> Problem:
    """The problem to take moments of. Where the mean is free of the dispersion, a perfect fit still has one."""
    if problem.is_classical and problem.traits.linear:
        return problem
    return uncensored(at_fitted_dispersion(problem, estimate))


def _given_the_others(problem: Problem, eta: Predictors, known: Known) -> tuple[Row, Predictors, Known]:
    """The row in its main parameter alone. It is often an exponential family, which needs no integral."""
    row, name = problem.row, problem.row.free[problem.main]
    others = {other: value for other, value in row.parameters(eta).items() if other != name}
    return replace(row, free=(name,)), (eta[problem.main],), {**known, **others}


def moments(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """E[y] and Var[y] of each row, NaN where they do not exist."""
    if not has_distribution(block.problem.row):
        return jnp.full_like(block.y, jnp.nan), jnp.full_like(block.y, jnp.nan)

    def of_row(y: Array, at: Predictors, known: Known) -> tuple[Array, Array]:
        row, at, known = _given_the_others(block.problem, at, known)
        return mean_and_variance(row, y, at, known)

    return block.map(of_row, eta)


def main_score_and_weight(block: Block, eta: Predictors) -> tuple[Array, Array]:
    """Each row's score and information for the main predictor: the expected one, or under censoring the observed."""
    problem, main = block.problem, block.problem.main
    _, score, observed = block.map(problem.row.derivatives, eta)
    if is_censored(problem.row):
        return score[main], observed[main][main]

    def expected(y: Array, at: Predictors, known: Known) -> Array:
        row, at, known = _given_the_others(problem, at, known)
        return expected_information(row, y, at, known, strict=True)[0][0]

    return score[main], block.map(expected, eta)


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
