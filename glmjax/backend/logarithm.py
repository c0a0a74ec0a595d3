"""Logarithms by arithmetic alone, which a CPU can vectorise.

In JAX 0.10, XLA's own log calls the C library for one number at a time, and its log1p is off by up to 128 units in the
last place. In JAX 0.12 they are as fast as these, and nearly as accurate. On other devices, in single precision and in
eager runs, these are the usual ones.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.backend.traced import elementwise_primitive

# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = -4.2009150726810846e-11
_FRACTION_BITS = 52


def _size_by_arithmetic(x: Array, lost: Array | float = 0.0) -> Array:
    """log |x| + lost, from |x| = 2ᵏ (1 + f) and the series of 2 atanh(s), with s = f / (2 + f)."""
    size = jnp.abs(x)
    bits = lax.bitcast_convert_type(size, np.int64)
    k = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (k << _FRACTION_BITS), np.float64) - 1
    s, whole = f / (2 + f), k.astype(np.int32).astype(np.float64)
    series = jnp.zeros_like(s)
    for power in range(21, 1, -2):
        series = (series + 2 / power) * (s * s)
    # 2s is f - sf, so the largest term is exact.
    value = whole * _LOG_2_HIGH + (f - (s * (f - series) - (whole * _LOG_2_LOW + lost)))
    return jnp.where(size == 0, -jnp.inf, jnp.where(size < jnp.inf, value, size))


def _by_arithmetic(x: Array, lost: Array | float = 0.0) -> Array:
    """log x + lost. The compiler does the work once for this and for log |x|."""
    return jnp.where(x < 0, jnp.nan, _size_by_arithmetic(x, lost))


def _log_size(x: Array) -> Array:
    return lax.log(jnp.abs(x))


def _log1p_by_arithmetic(x: Array) -> Array:
    # The barrier keeps the compiler from simplifying away what rounding 1 + x has lost.
    rounded = lax.optimization_barrier(1 + x)
    return _by_arithmetic(rounded, (x - (rounded - 1)) / rounded)


def _in_double(by_arithmetic: Callable[[Array], Array], usual: Callable[[Array], Array], x: Array) -> Array:
    return by_arithmetic(x) if x.dtype == np.float64 else usual(x)


log = elementwise_primitive("log", lax.log, np.log, lambda dx, x: dx / x, partial(_in_double, _by_arithmetic, lax.log))
log1p = elementwise_primitive(
    "log1p", lax.log1p, np.log1p, lambda dx, x: dx / (1 + x), partial(_in_double, _log1p_by_arithmetic, lax.log1p)
)
# log |x|, whose slope is 1 / x on both sides.
log_size = elementwise_primitive(
    "log_size",
    _log_size,
    lambda x: np.log(np.abs(x)),
    lambda dx, x: dx / x,
    partial(_in_double, _size_by_arithmetic, _log_size),
)
