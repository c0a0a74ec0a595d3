"""What a family's methods derive, over whole arrays, and how they own up to a lack of accuracy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.jaxtools import caches
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood import distribution, expectation
from glmjax.likelihood.density import Known, Predictors, Row
from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import locate, only_if
from glmjax.likelihood.mapping import map_rows, reversible

Estimate = tuple[Array, Array]

_BLOCK = 128  # rows whose panels fit in the cache
_PLAIN_BLOCK = 2**14  # bounds the memory of a log-density that holds an integral
NODES_A_ROW = 100
_HOPELESS = 1e-2


def mean(law: Law, exponential: bool) -> Estimate:
    return expectation.moments(law, exponential)[::2]


def variance(law: Law, exponential: bool) -> Estimate:
    return expectation.moments(law, exponential)[1::2]


def completed_cdf(law: Law, y: Array, supplied: Array) -> Estimate:
    """A family's own CDF, derived instead where that is NaN."""
    return only_if(jnp.isnan(supplied), lambda law: distribution.cdf(law, y), law, (supplied, jnp.zeros_like(supplied)))


def run(function: Callable[..., Any], static: tuple, arrays: tuple, numbers: int) -> Any:
    """Call a compiled function. For a few values compiling is nearly all the time, so it is done hastily."""
    if is_traced(arrays):
        return caches.jit(function, static_argnums=range(len(static)))(*static, *arrays)
    return devices.compiled(function, devices.effort_for(numbers), len(static))(*static, *arrays)


def common_shape(*arrays: Any) -> tuple[int, ...]:
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The arguments must broadcast together, but have shapes {shapes}.") from None


def at_points(quantity: Callable[..., Any], row: Row, *arrays: Any) -> Any:
    """quantity(row, y, parameters, known values) for each row."""
    return run(_at_points, (quantity, row), arrays, math.prod(common_shape(arrays)))


def _at_points(quantity: Callable[..., Any], row: Row, *arrays: Any) -> Any:
    return map_rows(partial(quantity, row), *arrays, block=_PLAIN_BLOCK)


def over_rows(quantity: Callable[..., Estimate], row: Row, options: tuple, *arrays: Any) -> Estimate:
    """quantity(law, *options, *points) for each row. The arrays are the parameters, known values and points."""
    return run(_over_rows, (quantity, row, options), arrays, NODES_A_ROW * math.prod(common_shape(arrays)))


def _over_rows(quantity: Callable[..., Estimate], row: Row, options: tuple, *arrays: Any) -> Estimate:
    def one(theta: Predictors, known: Known, *points: Array) -> Estimate:
        return quantity(row.law(theta, known), *options, *points)

    return map_rows(reversible(one), *arrays, block=_BLOCK)


@partial(caches.jit, static_argnums=0)
def log_tails(row: Row, theta: Predictors, known: Known, y: Array) -> Array:
    """log P(Y <= y) and log P(Y > y) for one row, to put in a log-likelihood. They are NaN where inaccurate."""

    def one(theta: Predictors, known: Known, y: Array) -> Array:
        law = row.law(theta, known)
        tails, errors = distribution.log_tails(law, y, locate(law))
        return jnp.where(errors <= expectation.ACCURACY, tails, jnp.nan)

    return reversible(one)(theta, known, y)


def vouched(estimate: Estimate, what: str) -> Array:
    """The value. Where it missed its accuracy there is a warning or, under a trace, NaN."""
    value, error = estimate
    traced = is_traced(estimate)
    if not traced:
        missed = ~(error <= expectation.ACCURACY)
        if not missed.any():
            return value
        worst = float(error.max())
        outcome = f"has a relative error of up to {worst:.0e}" if worst < _HOPELESS else "is NaN"
        warn(f"{what} {outcome}{_count(missed)}. {_CAUSES}", AccuracyWarning)
    usable = error <= (expectation.ACCURACY if traced else _HOPELESS)
    # A product, so that a derivative of what cannot be trusted is NaN too.
    return value * jnp.where(usable, 1, jnp.nan).reshape(error.shape + (1,) * (value.ndim - error.ndim))


def warn_of_nan(values: Array, what: str) -> Array:
    """Pass the values on, with a warning if any is known to be NaN."""
    if not is_traced(values) and (missed := jnp.isnan(values)).any():
        warn(f"{what} is NaN{_count(missed)}. {_CAUSES}", AccuracyWarning)
    return values


def _count(missed: Array) -> str:
    return f" at {int(missed.sum())} of {missed.size} values" if missed.size > 1 else ""


_CAUSES = (
    "It may not exist, a parameter may be out of range, or the log-density may lack a term or lose its digits "
    "here. gj.check_family tests the log-density."
)
