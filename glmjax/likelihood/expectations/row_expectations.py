"""The expected information, mean and variance of one row of a fit, by the cheapest way that is exact."""

from functools import partial
from typing import Any

from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Derivatives, Predictors, Stacked, with_slope
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood, is_stationary
from glmjax.likelihood.special import masked_product

Matrix = Any  # a tuple of lines, or `Stacked`


@partial(control.shared, static_argnums=(0, 4))
def expected_information(row: RowLikelihood, y: Array, eta: Predictors, known: Known, strict: bool) -> Matrix:
    """E[-H] with respect to the linear predictors. With `strict`, it is NaN where it missed its accuracy."""
    found = traits(row)
    if found.canonical:
        return row.derivatives(y, eta, known).information
    if found.exponential and len(eta) == 1:
        low, high = row.density.bounds(known)
        discrete, saturation = row.density.support.discrete, found.saturations[0]
        if discrete and low is not None and high is not None:
            ends = xp.asarray(low, float), xp.asarray(high, float)
            return ((xp.where(high > low, _from_two_responses(row, ends, eta, known), 0),),)
        if saturation is not None and found.exactly_saturated[0]:
            # The Hessian is affine in the score, so it equals its mean where the score is zero.
            neutral = saturation.response(row.parameters(eta)[row.free[0]], high)
            if not discrete:
                at_neutral = row.derivatives(neutral, eta, known)
                return ((xp.where(_score_mismatch(row, at_neutral, eta), xp.nan, at_neutral.information[0][0]),),)
            below = xp.floor(neutral) if low is None else xp.maximum(xp.floor(neutral), low)
            return ((_from_two_responses(row, (below, 2 * xp.abs(below) + 1), eta, known),),)
    matrix, error = expectation.expected_information(row.distribution(eta, known), found.exponential)
    if strict:
        matrix = xp.where(error <= expectation.ACCURACY, matrix, xp.nan)
    return Stacked(matrix) if row.is_stacked and row.density.points else tuple(tuple(line) for line in matrix)


def _score_mismatch(row: RowLikelihood, at_saturation: Derivatives, eta: Predictors) -> Array:
    """Whether the score fails to vanish where probing found it to, as it may at known values that were not tried."""
    (score,), ((information,),), (low, high) = at_saturation.score, at_saturation.information, traits(row).ranges[0]
    inside = (eta[0] > low) & (eta[0] < high)
    return inside & xp.isfinite(score) & ~is_stationary(score, information, eta[0])


@traced_by_row
def _from_two_responses(row: RowLikelihood, responses: tuple[Array, Array], eta: Predictors, known: Known) -> Array:
    """Average the observed information with the weights that make the average score zero."""
    first, second = (row.derivatives(xp.asarray(y, eta[0].dtype), eta, known) for y in responses)
    (a,), (b,) = first.score, second.score
    overflowed = xp.isinf(a) | xp.isinf(b)
    weight_a = xp.where(overflowed, xp.isinf(b), b / (b - a))
    weight_b = xp.where(overflowed, xp.isinf(a), a / (a - b))
    return masked_product(weight_a, first.information[0][0]) + masked_product(weight_b, second.information[0][0])


@traced_by_row
def _along_response(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Derivatives, Derivatives]:
    """The row's derivatives, and their slopes in y."""
    return with_slope(lambda at: row.derivatives(at[0], eta, known), 0, (y,))


def has_exact_moments(row: RowLikelihood) -> bool:
    """Whether the score is b (y - μ), with μ a known function of the one parameter."""
    found = traits(row)
    return len(row.free) == 1 and found.linear and found.exactly_saturated[0]


def mean_and_variance(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Array, Array]:
    """E[y] and Var[y]. Each is NaN where it does not exist or missed its accuracy."""
    found = traits(row)
    saturation = found.saturations[0]
    if saturation is not None and has_exact_moments(row):
        # μ is where the score vanishes, and the variance is W / b².
        mean = saturation.response(row.parameters(eta)[row.free[0]], row.density.bounds(known)[1])
        weight = expected_information(row, y, eta, known, True)[0][0]
        at_saturation, along = _along_response(row, mean, eta, known)
        # The score is proved to be affine in y, so from a saturation that misses, one step reaches the root.
        slope, mismatch = along.score[0], _score_mismatch(row, at_saturation, eta)
        mean -= xp.where(mismatch, at_saturation.score[0], 0) / xp.where(mismatch, slope, 1)
        return mean, xp.where(weight == 0, 0, weight / slope**2)
    moments = expectation.moments(row.distribution(eta, known), found.exponential)
    mean = xp.where(moments.mean_error <= expectation.ACCURACY, moments.mean, xp.nan)
    return mean, xp.where(moments.variance_error <= expectation.ACCURACY, moments.variance, xp.nan)
