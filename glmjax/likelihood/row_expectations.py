"""The expected information, mean and variance of one row of a fit, by the cheapest route that is exact."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.jaxtools import caches
from glmjax.likelihood import expectation
from glmjax.likelihood.density import Derivatives, Known, Predictors, Row, is_stationary
from glmjax.likelihood.special import masked_product
from glmjax.likelihood.traits import traits

Matrix = tuple[tuple[Array, ...], ...]


@partial(caches.jit, static_argnames=("row", "strict"))
def expected_information(row: Row, y: Array, eta: Predictors, known: Known, strict: bool) -> Matrix:
    """E[-H] with respect to the linear predictors. With `strict`, it is NaN where it missed its accuracy."""
    found = traits(row)
    if found.canonical:
        return row.derivatives(y, eta, known).information
    if found.exponential and len(eta) == 1:
        low, high = row.density.bounds(known)
        discrete, centre = row.density.support.discrete, found.centres[0]
        if discrete and low is not None and high is not None:
            return ((jnp.where(high > low, _from_two_responses(row, (low, high), eta, known), 0),),)
        if centre is not None and found.exact_centres[0]:
            # The Hessian is affine in the score, so it equals its mean where the score is zero.
            neutral = centre.response(row.parameters(eta)[row.free[0]], high)
            if not discrete:
                at_neutral = row.derivatives(neutral, eta, known)
                return ((jnp.where(_astray(row, at_neutral, eta), jnp.nan, at_neutral.information[0][0]),),)
            below = jnp.floor(neutral) if low is None else jnp.maximum(jnp.floor(neutral), low)
            return ((_from_two_responses(row, (below, 2 * jnp.abs(below) + 1), eta, known),),)
    matrix, error = expectation.expected_information(row.law(eta, known), found.exponential)
    if strict:
        matrix = jnp.where(error <= expectation.ACCURACY, matrix, jnp.nan)
    return tuple(tuple(line) for line in matrix)


def _astray(row: Row, at_centre: Derivatives, eta: Predictors) -> Array:
    """Whether the score fails to vanish where probing found it to, as it may at known values that were not tried."""
    (score,), ((information,),), (low, high) = at_centre.score, at_centre.information, traits(row).ranges[0]
    inside = (eta[0] > low) & (eta[0] < high)
    return inside & jnp.isfinite(score) & ~is_stationary(score, information, eta[0])


def _from_two_responses(row: Row, responses: tuple[Array, Array], eta: Predictors, known: Known) -> Array:
    """Average the observed information with the weights that make the average score zero."""
    first, second = (row.derivatives(jnp.asarray(y, eta[0].dtype), eta, known) for y in responses)
    (a,), (b,) = first.score, second.score
    overflowed = jnp.isinf(a) | jnp.isinf(b)
    weight_a = jnp.where(overflowed, jnp.isinf(b), b / (b - a))
    weight_b = jnp.where(overflowed, jnp.isinf(a), a / (a - b))
    return masked_product(weight_a, first.information[0][0]) + masked_product(weight_b, second.information[0][0])


def has_exact_moments(row: Row) -> bool:
    """Whether the score is b (y - μ), with μ a known function of the one parameter."""
    found = traits(row)
    return len(row.free) == 1 and found.linear and found.exact_centres[0]


def mean_and_variance(row: Row, y: Array, eta: Predictors, known: Known) -> tuple[Array, Array]:
    """E[y] and Var[y]. Each is NaN where it does not exist or missed its accuracy."""
    found = traits(row)
    centre = found.centres[0]
    if centre is not None and has_exact_moments(row):
        # μ is where the score vanishes, and the variance is W / b².
        mean = centre.response(row.parameters(eta)[row.free[0]], row.density.bounds(known)[1])
        weight = expected_information(row, y, eta, known, strict=True)[0][0]
        at_centre, along = jax.jvp(lambda at: row.derivatives(at, eta, known), (mean,), (jnp.ones_like(mean),))
        # The score is proved to be affine in y, so from a centre that misses, one step reaches the root.
        slope, astray = along.score[0], _astray(row, at_centre, eta)
        mean -= jnp.where(astray, at_centre.score[0], 0) / jnp.where(astray, slope, 1)
        return mean, jnp.where(weight == 0, 0, weight / slope**2)
    mean, variance, *errors = expectation.moments(row.law(eta, known), found.exponential)
    mean_good, variance_good = (error <= expectation.ACCURACY for error in errors)
    return jnp.where(mean_good, mean, jnp.nan), jnp.where(variance_good, variance, jnp.nan)
