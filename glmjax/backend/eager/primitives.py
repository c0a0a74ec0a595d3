"""What each of JAX's primitives computes, in NumPy and SciPy. One that is not here is handed to JAX."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from glmjax.backend.eager import functions
from glmjax.backend.eager.array import EagerArray, converted, elementwise


def _log_gamma(x: np.ndarray) -> np.ndarray:
    from scipy import special

    return np.where(x == -np.inf, -x, special.gammaln(x))


def _digamma(x: np.ndarray) -> np.ndarray:
    from scipy import special

    return special.digamma(x)


_SAME_NAME = "abs exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh floor ceil nextafter"
ELEMENTWISE_RULES: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "pow": np.power,
    "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "lgamma": _log_gamma, "digamma": _digamma,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
    "shift_right_arithmetic": np.right_shift,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "rem": lambda x, y: np.where((y == 0) & (np.result_type(x).kind != "f"), x, np.fmod(x, y)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *coefficients: reduce(lambda total, c: total * x + c, coefficients[::-1]),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}  # fmt: skip
_SCIPY = {
    "erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "zeta": "zeta",
    "igamma": "gammainc", "igammac": "gammaincc", "regularized_incomplete_beta": "betainc",
    "bessel_i0e": "i0e", "bessel_i1e": "i1e", "polygamma": "polygamma",
}  # fmt: skip


def _integer_power(power: int, x: Any) -> Any:
    """By multiplying, since NumPy's general power is many times slower."""
    if power < 0:
        return 1 / _integer_power(-power, x)
    if power < 2:
        return x if power else np.ones_like(x)
    half = _integer_power(power // 2, x)
    return half * half * x if power % 2 else half * half


def _with_fewer_bits(mantissa_bits: int, x: Any) -> Any:
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.rint(np.ldexp(fraction, mantissa_bits + 1)), exponent - mantissa_bits - 1)


def _select(which: Any, if_false: Any, if_true: Any) -> Any:
    return np.where(which, if_true, if_false)


def elementwise_rule(equation: Any) -> Callable[..., Any] | None:
    """The function of plain arrays that an equation applies entry by entry, if it is one."""
    name, params = equation.primitive.name, equation.params
    if name in ELEMENTWISE_RULES:
        return ELEMENTWISE_RULES[name]
    if name in _SCIPY:
        from scipy import special

        return getattr(special, _SCIPY[name])
    if name == "div" and equation.outvars[0].aval.dtype.kind == "f":
        return np.divide
    if name == "select_n" and equation.invars[0].aval.dtype == bool:
        return _select
    if name == "select_n":
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    if name == "round" and params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    if name == "reduce_precision" and params["exponent_bits"] == np.finfo(float).nexp:
        return partial(_with_fewer_bits, params["mantissa_bits"])
    if name == "integer_pow":
        return partial(_integer_power, params["y"])
    if name == "convert_element_type":
        return partial(converted, dtype=params["new_dtype"])
    if name == "bitcast_convert_type" and equation.invars[0].aval.shape == equation.outvars[0].aval.shape:
        return lambda x: np.asarray(x, equation.invars[0].aval.dtype).view(params["new_dtype"])
    return None


def _broadcast_in_dim(x: EagerArray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, x.shape))
    return functions.broadcast_to(x.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(dtype: Any, shape: tuple[int, ...], dimension: int, **_: Any) -> EagerArray:
    return EagerArray(np.indices(shape, dtype)[dimension])


def _slice(x: EagerArray, start_indices: Any, limit_indices: Any, strides: Any) -> EagerArray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dynamic_slice(x: EagerArray, *starts: EagerArray, slice_sizes: tuple[int, ...]) -> EagerArray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes)):
        index = elementwise(np.add, functions.clip(start, 0, x.shape[axis] - size), np.arange(size))
        x = x[(*[slice(None)] * axis, index)]
    return x


def _pad(x: EagerArray, filler: EagerArray, padding_config: Any) -> EagerArray:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + (between + 1) * np.arange(x.shape[axis])
        length = before + after + x.shape[axis] + between * max(x.shape[axis] - 1, 0)
        kept, leading = (places >= 0) & (places < length), (slice(None),) * axis
        blank = functions.broadcast_to(filler, (*x.shape[:axis], length, *x.shape[axis + 1 :]))
        x = blank.at[(*leading, places[kept])].set(x[(*leading, kept)])
    return x


def _dot_general(left: EagerArray, right: EagerArray, dimension_numbers: Any, **_: Any) -> EagerArray:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    first, second = list("abcdefgh"[: left.ndim]), list("ijklmnop"[: right.ndim])
    for one, other in zip((*left_summed, *left_batch), (*right_summed, *right_batch)):
        second[other] = first[one]
    result = [first[axis] for axis in left_batch] + [x for x in first + second if (first + second).count(x) == 1]
    return functions.einsum(f"{''.join(first)},{''.join(second)}->{''.join(result)}", left, right)


def _cumulative(ufunc: np.ufunc, x: EagerArray, axis: int, reverse: bool) -> EagerArray:
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return EagerArray(ufunc.accumulate(x[order].values, x.axis(axis)), x.depth)[order]


def _gather(
    x: EagerArray, starts: EagerArray, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any
) -> EagerArray:
    """Index each axis of x with an array that is laid out as the result is: its start, plus the place in the slice."""
    dims, inside = dimension_numbers, EagerArray(np.array(True))
    ndim = starts.ndim - 1 + len(dims.offset_dims)
    batch_axes = [axis for axis in range(ndim) if axis not in dims.offset_dims]
    sliced = [axis for axis in range(x.ndim) if axis not in (*dims.collapsed_slice_dims, *dims.operand_batching_dims)]
    along = dict(zip(sliced, dims.offset_dims))
    along |= {
        own: batch_axes[other] for own, other in zip(dims.operand_batching_dims, dims.start_indices_batching_dims)
    }
    indices = []
    for axis, size in enumerate(slice_sizes):
        count = x.shape[axis] if axis in dims.operand_batching_dims else size
        index = EagerArray(np.arange(count).reshape([count if j == along.get(axis) else 1 for j in range(ndim)]))
        if axis in dims.start_index_map:
            start = starts[..., dims.start_index_map.index(axis)]
            start = start[tuple(None if j in dims.offset_dims else slice(None) for j in range(ndim))]
            clipped = functions.clip(start, 0, x.shape[axis] - size)
            index, inside = elementwise(np.add, index, clipped), elementwise(np.where, clipped == start, inside, False)
        indices.append(index)
    found = x[tuple(indices)]
    return elementwise(np.where, inside, found, np.array(fill_value, x.dtype)) if mode.name == "FILL_OR_DROP" else found


def _bitwise(ufunc: np.ufunc, x: EagerArray, axes: Any) -> EagerArray:
    return EagerArray(ufunc.reduce(x.values, tuple(map(x.axis, axes))), x.depth)


def _split(x: EagerArray, sizes: Any, axis: int) -> list[EagerArray]:
    return [EagerArray(part, x.depth) for part in np.split(x.values, np.cumsum(sizes)[:-1], x.axis(axis))]


# The rules for primitives that move or combine entries. Each takes `EagerArray`s and the equation's parameters.
ARRAY_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "iota": _iota,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
    "dot_general": _dot_general,
    "gather": _gather,
    "cumsum": partial(_cumulative, np.add),
    "cumprod": partial(_cumulative, np.multiply),
    "cummax": partial(_cumulative, np.maximum),
    "cummin": partial(_cumulative, np.minimum),
    "cumlogsumexp": partial(_cumulative, np.logaddexp),
    "rev": lambda x, dimensions: EagerArray(np.flip(x.values, tuple(map(x.axis, dimensions))), x.depth),
    "argmax": lambda x, axes, index_dtype: functions.argmax(x, *axes).astype(index_dtype),
    "argmin": lambda x, axes, index_dtype: functions.argmin(x, *axes).astype(index_dtype),
    "reduce_prod": lambda x, axes, **_: EagerArray(np.prod(x.values, tuple(map(x.axis, axes))), x.depth),
    "split": _split,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x[tuple(0 if axis in dimensions else slice(None) for axis in range(x.ndim))],
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: functions.concatenate(parts, dimension),
    "stack": lambda *parts, axis: functions.stack(parts, axis),
    "unstack": lambda x, axis: list(functions.moveaxis(x, axis, 0)),
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes)),
    "reduce_max": lambda x, axes, **_: x.max(tuple(axes)),
    "reduce_min": lambda x, axes, **_: x.min(tuple(axes)),
    "reduce_and": lambda x, axes, **_: _bitwise(np.bitwise_and, x, axes),
    "reduce_or": lambda x, axes, **_: _bitwise(np.bitwise_or, x, axes),
}
