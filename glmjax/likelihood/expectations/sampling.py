"""Draws from a density by inversion: from one table where the rows can share it, and else from one for each."""

import functools
import math
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.execution import run
from glmjax.errors import InputError
from glmjax.jaxtools.forks import require_threads
from glmjax.jaxtools.values import is_key
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.expectations.broadcasting import NODES_A_ROW, common_shape, map_rows
from glmjax.likelihood.expectations.inversion import invert, tabulate
from glmjax.likelihood.properties.equivariance import Equivariance, equivariance
from glmjax.likelihood.quadrature.modes import from_line, log_densities
from glmjax.likelihood.row import RowLikelihood, mass_rounding

THREEFRY = "threefry2x32"
_CHECKED_LEVELS = (1e-4, 0.003, 0.02, 0.11, 0.31, 0.69, 0.89, 0.98, 0.997, 1 - 1e-4)
_BLOCK = 1024  # up to here no loop over rows stands between a table and the replicates that share it


def draws(row: RowLikelihood, size: tuple[int, ...], key: Array, theta: Predictors, known: Known) -> Array:
    """Draws of shape size + the parameters' shape, or NaN where they cannot be trusted."""
    shape = common_shape(theta, known)
    theta, known = jax.tree.map(_scalar_if_constant, (theta, known))
    moves = equivariance(row)
    rows, count = math.prod(shape), math.prod(size)
    arrays = jax.random.uniform(key, (rows, *size), float), theta, known
    if common_shape(moves.standard(theta), known):
        return run(_from_own_tables, (row, size, shape), *arrays, numbers=rows * (4 * NODES_A_ROW + count // 2))
    return run(_from_one_table, (row, size, shape, moves), *arrays, numbers=rows * count // 2)


def _scalar_if_constant(values: Any) -> Any:
    if isinstance(values, jax.core.Tracer) or not values.size:
        return values
    first = np.asarray(values).flat[0]
    return first if (np.asarray(values) == first).all() else values


def _rows_last(values: Array, size: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    return xp.moveaxis(values, 0, -1).reshape(size + shape)


def _from_own_tables(
    row: RowLikelihood, size: tuple[int, ...], shape: tuple[int, ...], uniform: Array, theta: Predictors, known: Known
) -> Array:
    def one(index: Array, theta: Predictors, known: Known) -> Array:
        distribution = row.distribution(theta, known)
        return invert(distribution, tabulate(distribution), uniform[index])

    index = xp.arange(len(uniform)).reshape(shape)
    values = map_rows(one, index, *control.stop_gradient((theta, known)), block=_BLOCK)
    return _rows_last(values.reshape(uniform.shape), size, shape)


def _from_one_table(
    row: RowLikelihood,
    size: tuple[int, ...],
    shape: tuple[int, ...],
    moves: Equivariance,
    uniform: Array,
    theta: Predictors,
    known: Known,
) -> Array:
    theta, known = control.stop_gradient((theta, known))
    distribution = row.distribution(moves.standard(theta), known)
    table = tabulate(distribution)
    standard = _rows_last(invert(distribution, table, uniform), size, shape)
    if moves == Equivariance():
        return standard
    # Probing cannot speak for every value, and a parameter may be out of range. So each row is compared with the
    # table at the mode and, if the density is in pieces, across its mass and at its landmarks.
    points = from_line(distribution, table.mode.centre)[None]
    if distribution.landmarks is not None:
        points = xp.append(points, invert(distribution, table, xp.asarray(_CHECKED_LEVELS, points.dtype)))
        # Just beside each landmark, since the density may jump on it.
        marks = distribution.landmarks * (1 + mass_rounding())
        likely = (
            log_densities(distribution, marks) >= log_densities(distribution, points).min()
        ) & row.density.contains(marks, known)
        points = xp.append(points, xp.where(likely, marks, points[0]))
    sound = map_rows(lambda theta: control.vmap(lambda y: moves.holds(row, y, theta, known))(points).all(), theta)
    shift, factor = moves.shift_and_factor(theta)
    values, limits = shift + factor * standard, xp.finfo(standard.dtype)
    values = xp.where(
        sound, xp.clip(values, limits.min if distribution.low is None else limits.tiny, limits.max), xp.nan
    )
    if distribution.landmarks is None:
        return values
    own = functools.partial(_from_own_tables, row, size, shape, uniform, theta, known)
    return control.cond(sound.all(), lambda: values, lambda: xp.where(sound, values, own()))


def as_size(size: Any) -> tuple[int, ...]:
    """Check the `size` of a sample, and return it as a shape."""
    try:
        lengths = tuple(map(operator.index, size if np.ndim(size) else [size]))
    except TypeError:
        lengths = (-1,)
    if min(lengths, default=0) < 0:
        raise InputError(f"size is a whole number or a tuple of them, none negative, not {size!r}.")
    return lengths


def as_key(key: Any) -> Array:
    """A Threefry key, the only kind that all of JAX's samplers take."""
    require_threads()
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not is_key(key) or key.ndim:
        raise InputError("sample takes one random key first, as in family.sample(jax.random.key(0), 100, ...).")
    if str(jax.random.key_impl(key)) == THREEFRY:
        return key
    # From the key's own numbers, since under vmap other kinds draw a whole batch from its first key.
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=THREEFRY))
