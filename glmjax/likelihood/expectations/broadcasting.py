"""What a family's methods derive, over whole arrays, and how they own up to a lack of accuracy."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.backend.execution import run
from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.distribution import Distribution
from glmjax.likelihood.expectations import expectation, tails
from glmjax.likelihood.expectations.mapping import ROWS_IN_CACHE, map_rows, reversible
from glmjax.likelihood.quadrature.modes import only_if
from glmjax.likelihood.row import RowLikelihood

WithError = tuple[Array, Array]

_PLAIN_BLOCK = 2**14  # bounds the memory of a log-density that holds an integral
NODES_A_ROW = 32  # about the work of an integral, in evaluations of a row with a few coefficients
_HOPELESS = 1e-2


def mean(distribution: Distribution, exponential: bool) -> WithError:
    """Compute the mean, and its relative error."""
    found = expectation.moments(distribution, exponential)
    return found.mean, found.mean_error


def variance(distribution: Distribution, exponential: bool) -> WithError:
    """Compute the variance, and its relative error."""
    found = expectation.moments(distribution, exponential)
    return found.variance, found.variance_error


def completed_cdf(distribution: Distribution, y: Array, supplied: Array) -> WithError:
    """A family's own CDF, derived instead where that is NaN."""
    return only_if(xp.isnan(supplied), partial(tails.cdf, y=y), distribution, (supplied, xp.zeros_like(supplied)))


def common_shape(*arrays: Any) -> tuple[int, ...]:
    """Return the shape to which the leaves of pytrees broadcast."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The arguments must broadcast together, but have shapes {shapes}.") from None


def at_points(quantity: Callable[..., Any], row: Hashable, *arrays: Any) -> Any:
    """Apply quantity(row, *scalars) to each entry of the arrays, such as y, the parameters and the known values."""
    return jax.tree.map(as_array, run(_at_points, (quantity, row), *arrays, numbers=math.prod(common_shape(arrays))))


def _at_points(quantity: Callable[..., Any], row: Hashable, *arrays: Any) -> Any:
    return map_rows(partial(quantity, row), *arrays, block=_PLAIN_BLOCK)


def over_rows(quantity: Callable[..., WithError], row: RowLikelihood, options: tuple, *arrays: Any) -> WithError:
    """Apply quantity(distribution, *options, *points) to each row of the parameters, known values and points."""
    return run(_over_rows, (quantity, row, options), *arrays, numbers=NODES_A_ROW * math.prod(common_shape(arrays)))


def _over_rows(quantity: Callable[..., WithError], row: RowLikelihood, options: tuple, *arrays: Any) -> WithError:
    def one(theta: Predictors, known: Known, *points: Array) -> WithError:
        return quantity(row.distribution(theta, known), *options, *points)

    return map_rows(reversible(one), *arrays, block=ROWS_IN_CACHE)


def verified(estimate: WithError, what: str) -> Array:
    """Return the value of an estimate. Where it missed its accuracy there is a warning or, under a trace, NaN."""
    value, error = estimate
    traced, numpy = is_traced(estimate), numpy_for(estimate)
    error = numpy.asarray(error)
    if not traced:
        missed = ~(error <= expectation.ACCURACY)
        if not missed.any():
            return as_array(value)
        worst = float(error.max())
        outcome = f"has a relative error of up to {worst:.0e}" if worst < _HOPELESS else "is NaN"
        warn(f"{what} {outcome}{_count(missed)}. {_CAUSES}", AccuracyWarning)
    usable = error <= (expectation.ACCURACY if traced else _HOPELESS)
    # A product, so that a derivative of what cannot be trusted is NaN too.
    factor = numpy.where(usable, 1, np.nan).astype(value.dtype)
    return as_array(numpy.asarray(value) * factor.reshape(error.shape + (1,) * (value.ndim - error.ndim)))


def warn_of_nan(values: Array, what: str) -> Array:
    """Pass the values on, with a warning if any is known to be NaN."""
    if not is_traced(values) and (missed := np.isnan(values)).any():
        warn(f"{what} is NaN{_count(missed)}. {_CAUSES}", AccuracyWarning)
    return as_array(values)


def _count(missed: np.ndarray) -> str:
    return f" at {int(missed.sum())} of {missed.size} values" if missed.size > 1 else ""


_CAUSES = (
    "It may not exist, a parameter may be out of range, or the log-density may lack a term or lose its digits "
    "here. gj.check_family tests the log-density."
)
