"""A logarithm that is vectorised on a CPU, where XLA's own calls the C library for one number at a time.

That made logs the largest cost of many families. This one is as accurate, and several times as fast. On other devices,
in single precision and in eager runs, it is the usual one.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from glmjax.backend.eager.primitives import ELEMENTWISE_RULES

# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = -4.2009150726810846e-11
_FRACTION_BITS = 52


def _by_arithmetic(x: Array, lost: Array | float = 0.0) -> Array:
    """log x + lost, from x = 2ᵏ (1 + f) and the series of 2 atanh(s), with s = f / (2 + f)."""
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (k << _FRACTION_BITS), np.float64) - 1
    s, whole = f / (2 + f), k.astype(np.int32).astype(np.float64)
    series = jnp.zeros_like(s)
    for power in range(21, 1, -2):
        series = (series + 2 / power) * (s * s)
    # 2s is f - sf, so the largest term is exact.
    value = whole * _LOG_2_HIGH + (f - (s * (f - series) - (whole * _LOG_2_LOW + lost)))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def _log1p_by_arithmetic(x: Array) -> Array:
    # The barrier keeps the compiler from simplifying away what rounding 1 + x has lost.
    rounded = lax.optimization_barrier(1 + x)
    return _by_arithmetic(rounded, (x - (rounded - 1)) / rounded)


def _vectorised(usual: Callable[[Array], Array], by_arithmetic: Callable[[Array], Array], shift: int) -> Primitive:
    """The primitive for log(shift + x)."""
    primitive = Primitive(f"glmjax_{usual.__name__}")
    primitive.def_impl(usual)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda change, x: change / (x + shift if shift else x))
    on_cpu = mlir.lower_fun(lambda x: (by_arithmetic if x.dtype == np.float64 else usual)(x), multiple_results=False)
    mlir.register_lowering(primitive, mlir.lower_fun(usual, multiple_results=False))
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    ELEMENTWISE_RULES[primitive.name] = getattr(np, usual.__name__)
    return primitive


log: Callable[[Array], Array] = _vectorised(lax.log, _by_arithmetic, 0).bind
log1p: Callable[[Array], Array] = _vectorised(lax.log1p, _log1p_by_arithmetic, 1).bind
