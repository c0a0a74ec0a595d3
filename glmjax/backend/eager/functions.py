"""The functions of `jax.numpy` that the package uses, for `EagerArray`. Each means what it does there."""

import builtins
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import broadcast_shapes, finfo, inf, int32, pi  # noqa: F401

from glmjax.backend.eager.array import EagerArray, as_eager, elementwise, lane_by_lane

nan = np.nan
_ELEMENTWISE = """
    abs add arcsinh ceil cos exp exp2 expm1 floor fmax fmin hypot isfinite isinf isnan log log1p log2 logaddexp maximum
    logical_not minimum nextafter sign sin sinh sqrt square subtract tanh where
"""
globals().update({name: partial(elementwise, getattr(np, name)) for name in _ELEMENTWISE.split()})
round = partial(elementwise, np.rint)
_where = partial(elementwise, np.where)


def _made_by(maker: Any) -> Callable[..., EagerArray]:
    return lambda *arguments, **options: EagerArray(maker(*arguments, **options))


zeros, ones, arange, eye = _made_by(np.zeros), _made_by(np.ones), _made_by(np.arange), _made_by(np.eye)


def _method(name: str) -> Callable[..., EagerArray]:
    return lambda x, *arguments, **options: getattr(asarray(x), name)(*arguments, **options)


globals().update({name: _method(name) for name in ("sum", "any", "all", "mean", "reshape", "ravel", "transpose")})


def asarray(value: Any, dtype: Any = None) -> EagerArray:
    found = stack(value) if isinstance(value, list | tuple) and len(value) else as_eager(value)
    return found if dtype is None else found.astype(dtype)


array = asarray


def shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def ndim(value: Any) -> int:
    return getattr(value, "ndim", 0)


def broadcast_to(value: Any, shape: Any) -> EagerArray:
    x, shape = as_eager(value), (shape,) if isinstance(shape, int) else tuple(shape)
    if x.shape == shape:
        return x
    return EagerArray(np.broadcast_to(x.padded(x.depth, len(shape)), x.lanes + shape), x.depth)


def broadcast_arrays(*values: Any) -> list[EagerArray]:
    common = np.broadcast_shapes(*map(shape, values))
    return [broadcast_to(value, common) for value in values]


def full(shape: Any, value: Any, dtype: Any = None) -> EagerArray:
    return broadcast_to(asarray(value, dtype), shape)


def full_like(like: Any, value: Any) -> EagerArray:
    return full(shape(like), value, as_eager(like).dtype)


def zeros_like(like: Any) -> EagerArray:
    return zeros(shape(like), as_eager(like).dtype)


def ones_like(like: Any) -> EagerArray:
    return ones(shape(like), as_eager(like).dtype)


def concatenate(parts: Sequence[Any], axis: int = 0) -> EagerArray:
    parts = [asarray(part) for part in parts]
    depth = np.max([part.depth for part in parts]).item()
    values = [part.padded(depth, part.ndim) for part in parts]
    if len(kinds := {x.shape[:depth] for x in values}) > 1:
        lanes = np.broadcast_shapes(*kinds)
        values = [np.broadcast_to(x, lanes + x.shape[depth:]) for x in values]
    return EagerArray(np.concatenate(values, axis if axis < 0 else axis + depth), depth)


def stack(parts: Sequence[Any], axis: int = 0) -> EagerArray:
    index = (slice(None),) * axis + (None,) if axis >= 0 else (..., None) + (slice(None),) * (-1 - axis)
    return concatenate([asarray(part)[index] for part in parts], axis)


def append(first: Any, second: Any) -> EagerArray:
    return concatenate([asarray(first).ravel(), asarray(second).ravel()])


def column_stack(parts: Sequence[Any]) -> EagerArray:
    return concatenate([x[:, None] if x.ndim == 1 else x for x in map(asarray, parts)], 1)


def vstack(parts: Sequence[Any]) -> EagerArray:
    return concatenate([x[None] if x.ndim == 1 else x for x in map(asarray, parts)])


def block(lines: Sequence[Sequence[Any]]) -> EagerArray:
    return concatenate([concatenate(line, 1) for line in lines])


def moveaxis(x: EagerArray, source: int, destination: int) -> EagerArray:
    return EagerArray(np.moveaxis(x.values, x.axis(source), x.axis(destination)), x.depth)


def _along(function: Any, default: int | None = None) -> Callable[..., EagerArray]:
    """A NumPy function of one axis. An axis of None stands for the flattened array."""

    def apply(value: Any, axis: int | None = default) -> EagerArray:
        x = asarray(value).ravel() if axis is None else asarray(value)
        return EagerArray(function(x.values, axis=x.axis(axis or 0)), x.depth)

    return apply


argmax, argmin, cumsum = map(_along, (np.argmax, np.argmin, np.cumsum))
diff, sort, argsort = (_along(function, -1) for function in (np.diff, np.sort, partial(np.argsort, kind="stable")))


def _extreme(name: str) -> Callable[..., EagerArray]:
    def apply(value: Any, axis: Any = None, where: Any = None, **options: Any) -> EagerArray:
        x = asarray(value) if where is None else _where(where, value, options["initial"])
        return getattr(x, name)(axis, **options)

    return apply


max, min = _extreme("max"), _extreme("min")


def nanmean(x: EagerArray, axis: int) -> EagerArray:
    present = elementwise(np.equal, x, x)
    return elementwise(np.divide, _where(present, x, 0).sum(axis), present.sum(axis))


def clip(value: Any, low: Any = None, high: Any = None) -> EagerArray:
    x = as_eager(value) if low is None else elementwise(np.maximum, value, low)
    return x if high is None else elementwise(np.minimum, x, high)


def nan_to_num(value: Any, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> EagerArray:
    x = as_eager(value)
    if np.isfinite(x.values).all():
        return x
    limits, values = np.finfo(x.dtype), np.where(np.isnan(x.values), nan, x.values)
    values = np.where(values == inf, limits.max if posinf is None else posinf, values)
    return EagerArray(np.where(values == -inf, limits.min if neginf is None else neginf, values), x.depth)


def select(conditions: Sequence[Any], choices: Sequence[Any], default: Any) -> EagerArray:
    for condition, choice in zip(conditions[::-1], choices[::-1]):
        default = _where(condition, choice, default)
    return default


def _looked_up(function: Callable[..., Any], values: Any, *tables: Any) -> EagerArray:
    """function(values, *tables) entry by entry, in one call unless the tables differ between lanes."""
    tables = tuple(map(as_eager, tables))
    if builtins.any(table.depth for table in tables):
        return lane_by_lane(function, values, *tables)
    return elementwise(lambda own: np.asarray(function(own, *(table.values for table in tables))), values)


def isin(value: Any, among: Any) -> EagerArray:
    return _looked_up(np.isin, value, among)


def frexp(x: EagerArray) -> tuple[EagerArray, ...]:
    return tuple(EagerArray(part, x.depth) for part in np.frexp(x.values))


def searchsorted(ordered: Any, values: Any) -> EagerArray:
    return _looked_up(lambda own, table: np.searchsorted(table, own), values, ordered)


def interp(x: Any, knots: Any, values: Any, left: float, right: float) -> EagerArray:
    return _looked_up(partial(np.interp, left=left, right=right), x, knots, values)


def ptp(x: EagerArray, axis: int, keepdims: bool = False) -> EagerArray:
    return elementwise(np.subtract, x.max(axis, keepdims), x.min(axis, keepdims))


def outer(left: Any, right: Any) -> EagerArray:
    return elementwise(np.multiply, as_eager(left).ravel()[:, None], as_eager(right).ravel())


def diagonal(matrix: Any) -> EagerArray:
    x = as_eager(matrix)
    return EagerArray(x.values.diagonal(0, x.depth, x.depth + 1), x.depth)


def diag(value: Any) -> EagerArray:
    x = as_eager(value)
    return diagonal(x) if x.ndim == 2 else _where(np.eye(len(x), dtype=bool), x, x.dtype.type(0))


def einsum(subscripts: str, *operands: Any) -> EagerArray:
    arrays = list(map(as_eager, operands))
    depth = np.max([x.depth for x in arrays]).item()
    with_lanes = "..." + subscripts.replace(",", ",...").replace("->", "->...")
    return EagerArray(np.einsum(with_lanes, *(x.padded(depth, x.ndim) for x in arrays)), depth)


class linalg:
    @staticmethod
    def norm(x: Any, axis: int | None = None, keepdims: bool = False) -> EagerArray:
        return elementwise(np.sqrt, elementwise(np.square, x).sum(axis, keepdims))
