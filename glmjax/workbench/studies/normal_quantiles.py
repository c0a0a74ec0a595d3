"""The inverse error function in plain arithmetic. XLA's may call a scalar logarithm, and then is not vectorised."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.special import polynomial

# Numerators and denominators of algorithm AS 241 (Wichura, 1988), highest power first.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on
_ATANH_SERIES = [1 / power for power in range(1, 20, 2)]
_MANTISSA_BITS = 52


def _log(x: Array) -> Array:
    """Of a positive normal double, split as 2ᵏ m with m between √½ and √2."""
    bits = lax.bitcast_convert_type(x, np.int64)
    k = bits - np.sqrt(0.5).view(np.int64) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), np.float64)
    ratio = (m - 1) / (m + 1)
    return k * np.log(2) + 2 * ratio * polynomial(ratio**2, _ATANH_SERIES)


def erf_inv(x: Array) -> Array:
    """`lax.erf_inv` in double precision."""
    size = jnp.abs(x)
    central, depth = 0.180625 - x**2 / 4, jnp.sqrt(-_log((1 - size) / 2))
    numerator, denominator = (
        jnp.where(
            size <= 0.85,
            polynomial(central, centre[::-1]),
            jnp.where(depth <= 5, polynomial(depth - 1.6, tail[::-1]), polynomial(depth - 5, far[::-1])),
        )
        for centre, tail, far in zip(_CENTRE, _TAIL, _FAR_TAIL)
    )
    factor = jnp.where(size <= 0.85, x / 2, jnp.sign(x)) * np.sqrt(0.5)
    return jnp.where(size < 1, factor * numerator / denominator, jnp.where(size == 1, x * np.inf, np.nan))
