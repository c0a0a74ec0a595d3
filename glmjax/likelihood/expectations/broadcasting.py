"""What a family's methods derive, over whole arrays, and how they own up to a lack of accuracy."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from glmjax.backend import control, xp
from glmjax.backend.execution import run
from glmjax.backend.mode import mode
from glmjax.errors import AccuracyWarning, InputError, warn
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.expectations import expectation, tails
from glmjax.likelihood.quadrature.modes import only_if
from glmjax.likelihood.row import Distribution, RowLikelihood

WithError = tuple[Array, Array]

_PLAIN_BLOCK = 2**14  # bounds the memory of a log-density that holds an integral
_EAGER_BLOCKS = 32  # NumPy pays for each call, and not for leaving the cache
ROWS_IN_CACHE = 128  # with the panels of their integrals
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


def map_rows(function: Callable[..., Any], *arguments: Any, block: int | None = None) -> Any:
    """Broadcast every leaf of the arguments, and map the function over them, `block` rows at a time."""
    shape = xp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(arguments)))
    rows = math.prod(shape)
    flat = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).ravel(), arguments)
    if block is None or rows <= block * (_EAGER_BLOCKS if mode.eager else 1):
        results = control.vmap(function)(*flat)
    else:
        # A short last block would be compiled apart, so it is filled with copies of the last row.
        index = xp.minimum(xp.arange(rows + -rows % block), rows - 1).reshape(-1, block)
        blocks = control.map(lambda at: control.vmap(function)(*jax.tree.map(lambda leaf: leaf[at], flat)), index)
        results = jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:rows], blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `jax.grad` through a function of scalars that only forward mode can differentiate, such as a loop."""

    if mode.eager:
        return function

    def on_leaves(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _by_partials(lambda *flat: function(*jax.tree.unflatten(structure, flat)))(*leaves)

    return on_leaves


def _by_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    def with_slopes(moving: tuple[int, ...], *at: Array) -> Any:
        # All partial derivatives from one copy of the function, since each copy is compiled.
        def along(point: Array) -> Any:
            changed = dict(zip(moving, point))
            return (function(*(changed.get(index, x) for index, x in enumerate(at))),) * 2

        return jax.jacfwd(along, has_aux=True)(xp.stack([at[index] for index in moving]))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = tuple(index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        slopes, value = _by_partials(partial(with_slopes, moving))(*primals)
        change = xp.stack([tangents[index] for index in moving])
        return value, jax.tree.map(lambda slope: (slope * change).sum(-1), slopes)

    wrapped = jax.custom_jvp(lambda *at: function(*at))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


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
