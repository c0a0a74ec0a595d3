"""The expected information, mean and variance of one row of a fit, which are NaN where they cannot be trusted."""

from functools import partial

from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Matrix, Predictors, Stacked
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.expectations.exponential import exact_information, exact_moments, has_exact_moments
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood


@partial(control.shared, static_argnums=(0, 4))
def expected_information(row: RowLikelihood, y: Array, eta: Predictors, known: Known, strict: bool) -> Matrix:
    """E[-H] with respect to the linear predictors. With `strict`, it is NaN where it missed its accuracy."""
    exact = exact_information(row, y, eta, known)
    if exact is not None:
        return exact
    matrix, error = expectation.expected_information(row.distribution(eta, known), traits(row).exponential)
    if strict:
        matrix = _if_accurate(matrix, error)
    if row.is_stacked and row.density.points:
        return Stacked(matrix)
    return tuple(tuple(line) for line in matrix)


def mean_and_variance(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Array, Array]:
    """E[y] and Var[y]. Each is NaN where it does not exist or missed its accuracy."""
    if has_exact_moments(row):
        return exact_moments(row, eta, known, expected_information(row, y, eta, known, True)[0][0])
    found = expectation.moments(row.distribution(eta, known), traits(row).exponential)
    return _if_accurate(found.mean, found.mean_error), _if_accurate(found.variance, found.variance_error)


def _if_accurate(value: Array, error: Array) -> Array:
    return xp.where(error <= expectation.ACCURACY, value, xp.nan)
