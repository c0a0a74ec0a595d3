"""Draws from a density by inversion: from one table where the rows can share it, and else from one for each."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.errors import InputError
from glmjax.jaxtools.values import is_key
from glmjax.likelihood.density import Known, Predictors, Row
from glmjax.likelihood.derived import NODES_A_ROW, common_shape, run
from glmjax.likelihood.equivariance import Equivariance, equivariance
from glmjax.likelihood.inversion import invert, tabulate
from glmjax.likelihood.law import mass_rounding
from glmjax.likelihood.locating import from_line, log_densities
from glmjax.likelihood.mapping import map_rows

THREEFRY = "threefry2x32"
_CHECKED_LEVELS = (1e-4, 0.003, 0.02, 0.11, 0.31, 0.69, 0.89, 0.98, 0.997, 1 - 1e-4)
_BLOCK = 1024  # up to here no loop over rows stands between a table and the replicates that share it


def draws(row: Row, size: tuple[int, ...], key: Array, theta: Predictors, known: Known) -> Array:
    """Draws of shape size + the parameters' shape, or NaN where they cannot be trusted."""
    shape = common_shape(theta, known)
    theta, known = jax.tree.map(_scalar_if_constant, (theta, known))
    moves = equivariance(row)
    rows, count = math.prod(shape), math.prod(size)
    if common_shape(moves.standard(theta), known):
        return run(_from_own_tables, (row, size, shape), (key, theta, known), rows * (NODES_A_ROW + count // 10))
    return run(_from_one_table, (row, size, shape, moves), (key, theta, known), rows * count // 10)


def _scalar_if_constant(values: Any) -> Any:
    if isinstance(values, jax.core.Tracer) or not values.size:
        return values
    first = np.asarray(values).flat[0]
    return first if (np.asarray(values) == first).all() else values


def _uniform(key: Array, size: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """With the rows on the first axis."""
    return jax.random.uniform(key, (math.prod(shape), *size), float)


def _rows_last(values: Array, size: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(values, 0, -1).reshape(size + shape)


def _from_own_tables(
    row: Row, size: tuple[int, ...], shape: tuple[int, ...], key: Array, theta: Predictors, known: Known
) -> Array:
    uniform = _uniform(key, size, shape)

    def one(index: Array, theta: Predictors, known: Known) -> Array:
        law = row.law(theta, known)
        return invert(law, tabulate(law), uniform[index])

    index = jnp.arange(len(uniform)).reshape(shape)
    values = map_rows(one, index, *lax.stop_gradient((theta, known)), block=_BLOCK)
    return _rows_last(values.reshape(uniform.shape), size, shape)


def _from_one_table(
    row: Row,
    size: tuple[int, ...],
    shape: tuple[int, ...],
    moves: Equivariance,
    key: Array,
    theta: Predictors,
    known: Known,
) -> Array:
    theta, known = lax.stop_gradient((theta, known))
    law = row.law(moves.standard(theta), known)
    table = tabulate(law)
    standard = _rows_last(invert(law, table, _uniform(key, size, shape)), size, shape)
    if moves == Equivariance():
        return standard
    # Probing cannot speak for every value, and a parameter may be out of range. So each row is compared with the
    # table at the mode and, if the density is in pieces, across its mass and at its landmarks.
    points = from_line(law, table.bulk.centre)[None]
    if law.landmarks is not None:
        points = jnp.append(points, invert(law, table, jnp.asarray(_CHECKED_LEVELS, points.dtype)))
        # Just beside each landmark, since the density may jump on it.
        marks = law.landmarks * (1 + mass_rounding())
        likely = (log_densities(law, marks) >= log_densities(law, points).min()) & row.density.contains(marks, known)
        points = jnp.append(points, jnp.where(likely, marks, points[0]))
    sound = map_rows(lambda theta: jax.vmap(lambda y: moves.holds(row, y, theta, known))(points).all(), theta)
    shift, factor = moves.shift_and_factor(theta)
    values, limits = shift + factor * standard, jnp.finfo(standard.dtype)
    values = jnp.where(sound, jnp.clip(values, limits.min if law.low is None else limits.tiny, limits.max), jnp.nan)
    if law.landmarks is None:
        return values
    own = functools.partial(_from_own_tables, row, size, shape, key, theta, known)
    return lax.cond(sound.all(), lambda: values, lambda: jnp.where(sound, values, own()))


def as_size(size: Any) -> tuple[int, ...]:
    try:
        lengths = tuple(map(operator.index, size if np.ndim(size) else [size]))
    except TypeError:
        lengths = (-1,)
    if min(lengths, default=0) < 0:
        raise InputError(f"size is a whole number or a tuple of them, none negative, not {size!r}.")
    return lengths


def as_key(key: Any) -> Array:
    """A Threefry key, the only kind that all of JAX's samplers take."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not is_key(key) or key.ndim:
        raise InputError("sample takes one random key first, as in family.sample(jax.random.key(0), 100, ...).")
    if str(jax.random.key_impl(key)) == THREEFRY:
        return key
    # From the key's own numbers, since under vmap other kinds draw a whole batch from its first key.
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=THREEFRY))
