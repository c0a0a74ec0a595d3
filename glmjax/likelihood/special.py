"""Special functions whose first and second derivatives stay accurate in the tails."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Pair = tuple[Array, Array]

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ASYMPTOTIC_FROM = 10


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """With the constant first. It is written out, where `jnp.polyval` would compile a loop."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
def masked_product(a: Array, b: Array) -> Array:
    """a * b, which is 0 where a is 0 even if b or its derivatives are infinite: 0 log 0 = 0."""
    return jnp.where(a == 0, 0, a * b)


def _masked_product_jvp(primals: Pair, tangents: Pair) -> Pair:
    (a, b), (da, db) = primals, tangents
    terms = [] if isinstance(db, SymbolicZero) else [masked_product(a, db)]
    if not isinstance(da, SymbolicZero):
        terms.append(da * jnp.where((a == 0) & ~jnp.isfinite(b), 0, b))
    return masked_product(a, b), sum(terms[1:], terms[0])


masked_product.defjvp(_masked_product_jvp, symbolic_zeros=True)


def _log1p_on_unit_interval(x: Array) -> Array:
    # 2 atanh(x / (2 + x)) by its series: unlike log1p, this vectorises in every version of XLA.
    upper = x > math.sqrt(2) - 1
    s = jnp.where(upper, x - 1, x) / jnp.where(upper, x + 3, x + 2)
    return s * polynomial(s * s, [2 / (2 * k + 1) for k in range(10)]) + jnp.where(upper, math.log(2), 0)


@jax.custom_jvp
def logistic_tails(x: Array) -> Pair:
    """The logistic function p and 1 - p."""
    small = jnp.exp(-jnp.abs(x))
    inverse = 1 / (1 + small)
    return jnp.where(x > 0, 1, small) * inverse, jnp.where(x > 0, small, 1) * inverse


@logistic_tails.defjvp
def _logistic_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = logistic_tails(*primals)
    change = lower * upper * tangents[0]
    return (lower, upper), (change, -change)


@jax.custom_jvp
def logistic_log_tails(x: Array) -> Pair:
    """log p and log(1 - p) of the logistic function."""
    shared = _log1p_on_unit_interval(jnp.exp(-jnp.abs(x)))
    return jnp.minimum(x, 0) - shared, -jnp.maximum(x, 0) - shared


@logistic_log_tails.defjvp
def _logistic_log_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = logistic_tails(*primals)
    return logistic_log_tails(*primals), (upper * tangents[0], -lower * tangents[0])


def log_add_exp(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)). The second derivative of `jnp.logaddexp` rounds to 0 on one side."""
    gap = jnp.where(a > b, b - a, jnp.where(a == b, jnp.where(jnp.isfinite(a), a - b, 0), a - b))
    return jnp.where(a > b, a, b) - logistic_log_tails(gap)[1]


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > -math.log(2)
    from_near = jnp.log(-jnp.expm1(jnp.where(near, x, -1)))
    return jnp.where(near, from_near, jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


_NORMAL_TAIL = 8


def _mills_excess(t: Array) -> Array:
    """φ(t) / Φ(-t) - t for large t, by Laplace's continued fraction with the divisions cleared."""
    z = 1 / (t * t)
    numerator, denominator = jnp.ones_like(t), jnp.ones_like(t)
    for k in range(17, 1, -1):
        numerator, denominator = numerator + k * z * denominator, numerator
    return denominator / (numerator * t)


@jax.custom_jvp
@jax.jit
def _normal_ratio(x: Array) -> Pair:
    """r = φ(x) / Φ(x), and x + r, which cancels in the lower tail."""
    far = x < -_NORMAL_TAIL
    near_x = jnp.where(far, 0, x)
    near = jnp.exp(-near_x * near_x / 2) * math.sqrt(2 / math.pi) / lax.erfc(-near_x / math.sqrt(2))
    excess = _mills_excess(jnp.where(far, -x, _NORMAL_TAIL))
    return jnp.where(far, excess - x, near), jnp.where(far, excess, x + near)


@_normal_ratio.defjvp
def _normal_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    ratio, gap = _normal_ratio(*primals)
    change = -ratio * gap * tangents[0]
    return (ratio, gap), (change, tangents[0] + change)


@jax.custom_jvp
@jax.jit
def log_ndtr(x: Array) -> Array:
    """The log of the standard normal distribution function."""
    tail = lax.erfc(jnp.abs(x) / math.sqrt(2)) / 2
    far = x < -_NORMAL_TAIL
    lower = jnp.log(jnp.where(far, 1 / (_normal_ratio(x)[0] * math.sqrt(2 * math.pi)), tail))
    return jnp.where(x > 0, -_log1p_on_unit_interval(tail / (1 - tail)), lower - jnp.where(far, x * x / 2, 0))


log_ndtr.defjvps(lambda dx, _, x: _normal_ratio(x)[0] * dx)


def normal_log_tails(x: Array) -> Pair:
    """log p and log(1 - p) for the standard normal distribution function."""
    return log_ndtr(x), log_ndtr(-x)


def gumbel_log_tails(x: Array) -> Pair:
    """log p and log(1 - p) for p = 1 - exp(-exp(x))."""
    low, high = x < -4, x > 7
    small = jnp.exp(jnp.where(low, x, -4))
    series = x - small / 2 + small**2 * polynomial(small**2, [1 / 24, -1 / 2880, 1 / 181440])
    direct = log_one_minus_exp(-jnp.exp(jnp.where(low | high, 0, x)))
    return jnp.where(low, series, jnp.where(high, 0, direct)), -jnp.exp(x)


def _trigamma(x: Array) -> Array:
    # JAX goes through the Hurwitz zeta function, which is several times slower to compile and to run.
    reflected = x < 0
    positive = jnp.where(reflected, 1 - x, x)
    inverse = 1 / (positive + _ASYMPTOTIC_FROM)
    total = inverse * (1 + inverse / 2 + inverse**2 * polynomial(inverse**2, _BERNOULLI))
    total += sum(1 / (positive + k) ** 2 for k in range(_ASYMPTOTIC_FROM))
    return jnp.where(reflected, (math.pi / jnp.sin(math.pi * jnp.where(reflected, x, 0.5))) ** 2 - total, total)


@jax.custom_jvp
def digamma(x: Array) -> Array:
    """The digamma function, with a cheap derivative."""
    return lax.digamma(x)


digamma.defjvps(lambda dx, _, x: _trigamma(x) * dx)


@jax.custom_jvp
def log_gamma(x: Array) -> Array:
    """The log of the gamma function, with a cheap second derivative. JAX's misses its zeros by 1e-15."""
    return jnp.where((x == 1) | (x == 2), 0, lax.lgamma(x))


log_gamma.defjvps(lambda dx, _, x: digamma(x) * dx)


def _stirling_series(x: Array) -> Array:
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, start=1)]
    inverse = 1 / x
    return inverse * polynomial(inverse**2, terms)


@jax.jit
def stirling_remainder(x: Array) -> Array:
    """log Γ(x) - (x - 1/2) log x + x - log(2π) / 2, without the cancellation at large x."""
    large = x >= _ASYMPTOTIC_FROM
    small = jnp.where(large, 1, x)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(large, _stirling_series(jnp.where(large, x, _ASYMPTOTIC_FROM)), direct)


@jax.jit
def log_gamma_ratio(x: Array, shift: Array) -> Array:
    """log Γ(x + shift) - log Γ(x) - shift log x, which tends to 0 as x grows and keeps its digits there."""
    return (x + shift - 0.5) * jnp.log1p(shift / x) - shift + stirling_remainder(x + shift) - stirling_remainder(x)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), accurate for arguments of any size."""
    leading = (0.5 - a) * jnp.log1p(b / a) + (0.5 - b) * jnp.log1p(a / b) + (math.log(2 * math.pi) - jnp.log(a + b)) / 2
    return leading + stirling_remainder(a) + stirling_remainder(b) - stirling_remainder(a + b)
