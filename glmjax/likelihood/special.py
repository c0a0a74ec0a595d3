"""Special functions whose first and second derivatives stay accurate in the tails."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from glmjax.backend import logarithm
from glmjax.backend.eager.primitives import ELEMENTWISE_RULES
from glmjax.backend.traced import elementwise_primitive

Pair = tuple[Array, Array]

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798, -174611 / 330)
_ASYMPTOTIC_FROM = 10


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """A polynomial, with the constant first. It is written out, where `jnp.polyval` would compile a loop."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
def masked_product(a: Array, b: Array) -> Array:
    """a * b, which is 0 where a is 0 even if b or its derivatives are infinite: 0 log 0 = 0."""
    return jnp.where(a == 0, 0, a * b)


@jax.custom_jvp
def data_product(data: Array, term: Array) -> Array:
    """The same, but NaN stays NaN: it means that a parameter is out of range, which data of 0 must not hide.

    The derivatives do not ask again, so they can be computed without the term itself.
    """
    return jnp.where((data == 0) & ~jnp.isnan(term), 0, data * term)


@jax.custom_jvp
def vanishing_product(parameter: Array, term: Array) -> Array:
    """The same where the factor that may be 0 is a parameter. The slope in it is then as infinite as the term."""
    return data_product(parameter, term)


@partial(vanishing_product.defjvp, symbolic_zeros=True)
def _vanishing_product_jvp(primals: Pair, tangents: Pair) -> Pair:
    (a, b), (da, db) = primals, tangents
    terms = [masked_product(x, y) for x, y in ((da, b), (a, db)) if SymbolicZero not in (type(x), type(y))]
    return vanishing_product(a, b), sum(terms[1:], terms[0])


def _product_jvp(product: Callable[[Array, Array], Array], primals: Pair, tangents: Pair) -> Pair:
    (a, b), (da, db) = primals, tangents
    terms = [] if isinstance(db, SymbolicZero) else [masked_product(a, db)]
    if not isinstance(da, SymbolicZero):
        terms.append(da * jnp.where((a == 0) & ~jnp.isfinite(b), 0, b))
    return product(a, b), sum(terms[1:], terms[0])


masked_product.defjvp(partial(_product_jvp, masked_product), symbolic_zeros=True)
data_product.defjvp(partial(_product_jvp, data_product), symbolic_zeros=True)


@jax.custom_jvp
def signed_exp(sign: Array, log_size: Array) -> Array:
    """sign exp(log_size), for a sign that has no slope. Its derivatives then cost no more than those of exp."""
    return sign * jnp.exp(log_size)


@signed_exp.defjvp
def _signed_exp_jvp(primals: Pair, tangents: Pair) -> Pair:
    value = signed_exp(*primals)
    return value, value * tangents[1]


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


# (t + 4) (φ(t) / Φ(-t) - t) for t >= 0, in powers of (t - 4) / (t + 4): mpmath's `chebyfit`, with an error of 5e-17.
_MILLS_EXCESS = (
    1.8048571559157687, -1.1822045015192797, 0.40195670380623516, 0.06751792792283014, -0.13822449147914684,
    0.0337036676512472, 0.0316565274896319, -0.020800454273858873, -0.004488589888986743, 0.00796141079607631,
    -0.00037358598026898405, -0.0024857901680142395, 0.0005948560376954562, 0.0006654877420034621,
    -0.0002892919343453747, -0.0001503099414745899, 0.00010488780723204895, 2.5559015582861455e-05,
    -3.170894333965478e-05, -1.4060247434863265e-06, 8.114491573713766e-06, -1.1708386948108753e-06,
    -1.6907513438144842e-06, 5.856091601311411e-07, 2.5575598560518874e-07, -1.4360935380845031e-07,
    -2.0720960346813525e-08, 1.6032788795386732e-08,
)  # fmt: skip


@jax.jit
def _normal_tail(x: Array) -> tuple[Array, Array]:
    """At t = |x|: by how much the hazard φ(t) / Φ(-t) exceeds t, and the density φ(t)."""
    inverse = 1 / (jnp.abs(x) + 4)
    return polynomial(1 - 8 * inverse, _MILLS_EXCESS) / (jnp.abs(x) + 4), jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@jax.custom_jvp
@jax.jit
def _normal_ratios(x: Array) -> tuple[Pair, Pair]:
    """r = φ(z) / Φ(z) with z + r, which cancels in the lower tail, at z = x and at z = -x."""
    (excess, density), t = _normal_tail(x), jnp.abs(x)
    ratio = density / (1 - density / (t + excess))
    below = jnp.where(x < 0, t + excess, ratio), jnp.where(x < 0, excess, t + ratio)
    return below, (jnp.where(x < 0, ratio, t + excess), jnp.where(x < 0, t + ratio, excess))


@_normal_ratios.defjvp
def _normal_ratios_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    def changes(at: Pair, dz: Array) -> Pair:
        ratio, gap = at
        return -ratio * gap * dz, dz - ratio * gap * dz

    below, above = _normal_ratios(*primals)
    return (below, above), (changes(below, tangents[0]), changes(above, -tangents[0]))


@jax.custom_jvp
@jax.jit
def normal_log_tails(x: Array) -> Pair:
    """log p and log(1 - p) for the standard normal distribution function."""
    excess, density = _normal_tail(x)
    hazard = jnp.abs(x) + excess
    smaller = -x * x / 2 - logarithm.log(hazard * math.sqrt(2 * math.pi))
    larger = -_log1p_on_unit_interval(density / (hazard - density))
    return jnp.where(x < 0, smaller, larger), jnp.where(x < 0, larger, smaller)


@normal_log_tails.defjvp
def _normal_log_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    (below, _), (above, _) = _normal_ratios(*primals)
    return normal_log_tails(*primals), (below * tangents[0], -above * tangents[0])


def log_ndtr(x: Array) -> Array:
    """The log of the standard normal distribution function."""
    return normal_log_tails(x)[0]


def gumbel_log_tails(x: Array) -> Pair:
    """log p and log(1 - p) for p = 1 - exp(-exp(x))."""
    low, high = x < -4, x > 7
    small = jnp.exp(jnp.where(low, x, -4))
    series = x - small / 2 + small**2 * polynomial(small**2, [1 / 24, -1 / 2880, 1 / 181440])
    direct = log_one_minus_exp(-jnp.exp(jnp.where(low | high, 0, x)))
    return jnp.where(low, series, jnp.where(high, 0, direct)), -jnp.exp(x)


_SHIFT = 8
_SINE = [(-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k + 1) for k in range(11)]


class _Shifted(NamedTuple):
    """The argument x of a gamma function, reflected if negative and then shifted up to where Stirling's series holds.

    JAX's functions divide and take sines many times each. These share one recurrence, and are vectorised by XLA.

    Attributes:
        positive: x, or 1 - x if x is negative.
        large: that, plus 8 if it is below 8.
        factors: four numbers whose product is Γ(large) / Γ(positive), if there was a shift.
        sine, cosine: sin(πr) / π and cos(πr), where r is x less the nearest whole number.
    """

    positive: Array
    large: Array
    factors: tuple[Array, ...]
    sine: Array
    cosine: Array

    @classmethod
    def of(cls, x: Array) -> "_Shifted":
        positive = jnp.where(x < 0, 1 - x, jnp.abs(x))
        small, rest = jnp.minimum(positive, _SHIFT), x - jnp.round(x)
        # (x + k) (x + 7 - k), for k from 0 to 3.
        factors = tuple(small * (small + 7) + k * (7 - k) for k in range(4))
        sine, cosine = (r * polynomial(r * r, _SINE) for r in (rest, 0.5 - jnp.abs(rest)))
        return cls(positive, jnp.where(positive < _SHIFT, positive + _SHIFT, positive), factors, sine, math.pi * cosine)


@jax.jit
def _trigamma(x: Array) -> Array:
    at = _Shifted.of(x)
    inverse = 1 / at.large
    total = inverse * (1 + inverse / 2 + inverse**2 * polynomial(inverse**2, _BERNOULLI))
    # 1 / (x + k)² + 1 / (x + 7 - k)² = (2 f + (7 - 2k)²) / f², for each factor f. They are added over one denominator.
    a, b, c, d = (factor * factor for factor in at.factors)
    p, q, r, s = (2 * factor + (7 - 2 * k) ** 2 for k, factor in enumerate(at.factors))
    total += jnp.where(
        at.positive < _SHIFT, ((p * b + q * a) * (c * d) + (r * d + s * c) * (a * b)) / (a * b * c * d), 0
    )
    return jnp.where(x < 0, 1 / at.sine**2 - total, total)


def _digamma(x: Array) -> Array:
    """The digamma function."""
    at = _Shifted.of(x)
    (a, b, c, d), inverse = at.factors, 1 / at.large
    series = inverse / 2 + inverse**2 * polynomial(inverse**2, [b / (2 * k) for k, b in enumerate(_BERNOULLI, start=1)])
    recurrence = (2 * at.positive + 7) * ((a + b) * (c * d) + (c + d) * (a * b)) / (a * b * c * d)
    total = logarithm.log(at.large) - series - jnp.where(at.positive < _SHIFT, recurrence, 0)
    is_negative_pole = (at.sine == 0) & (x != 0)
    reflected = jnp.where(x == 0, 0, total) - at.cosine / jnp.where(x == 0, x, at.sine)
    return jnp.where(x > 0, total, jnp.where(is_negative_pole, jnp.nan, reflected))


def _log_gamma(x: Array) -> Array:
    """The log of the size of the gamma function."""
    at = _Shifted.of(x)
    # The large terms of the shift are cancelled before the log is taken, which keeps the digits near 1 and 2.
    shifted, (a, b, c, d) = at.positive < _SHIFT, at.factors
    ratio = jnp.where(shifted, at.large**_SHIFT / (a * b * c * d) * math.exp(-_SHIFT), 1) * math.sqrt(
        2 * math.pi / math.e
    )
    total = (at.positive - 0.5) * (logarithm.log(at.large) - 1) + _stirling_series(at.large, 9)
    total += logarithm.log(jnp.where(x < 0, ratio * jnp.abs(at.sine), ratio))
    return jnp.where((x == 1) | (x == 2), 0, jnp.where(x == -jnp.inf, -x, jnp.where(x < 0, -total, total)))


digamma = elementwise_primitive("digamma", _digamma, ELEMENTWISE_RULES["digamma"], lambda dx, x: _trigamma(x) * dx)
log_gamma = elementwise_primitive("log_gamma", _log_gamma, ELEMENTWISE_RULES["lgamma"], lambda dx, x: digamma(x) * dx)


def _stirling_series(x: Array, length: int) -> Array:
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI[:length], start=1)]
    inverse = 1 / x
    return inverse * polynomial(inverse**2, terms)


@jax.jit
def stirling_remainder(x: Array) -> Array:
    """log Γ(x) - (x - 1/2) log x + x - log(2π) / 2, without the cancellation at large x."""
    return _remainder(x, jnp.log)


def _remainder(x: Array, log: Callable[[Array], Array]) -> Array:
    large = x >= _ASYMPTOTIC_FROM
    small = jnp.where(large, 1, x)
    direct = lax.lgamma(small) - (small - 0.5) * log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(large, _stirling_series(jnp.where(large, x, _ASYMPTOTIC_FROM), 7), direct)


@jax.jit
def log_gamma_ratio(x: Array, shift: Array) -> Array:
    """log Γ(x + shift) - log Γ(x) - shift log x, which tends to 0 as x grows and keeps its digits there."""
    return (x + shift - 0.5) * jnp.log1p(shift / x) - shift + stirling_remainder(x + shift) - stirling_remainder(x)


@jax.jit
def log_beta(a: Array, b: Array) -> Array:
    """log |B(a, b)|, accurate for arguments of any size. With logs of sizes, Stirling's form holds below 0 too."""

    def log1p_size(x: Array) -> Array:
        return jnp.log1p(jnp.where(x < -1, -2 - x, x))

    def pole(x: Array) -> Array:
        return jnp.where((x <= 0) & (x == jnp.floor(x)), jnp.inf, jnp.zeros_like(x))

    remainder = partial(_remainder, log=logarithm.log_size)
    leading = (0.5 - a) * log1p_size(b / a) + (0.5 - b) * log1p_size(a / b)
    constant = (math.log(2 * math.pi) - logarithm.log_size(a + b)) / 2
    value = leading + constant + remainder(a) + remainder(b) - remainder(a + b)
    poles = pole(a) + pole(b) - pole(a + b)
    return jnp.where((poles == 0) | jnp.isnan(a + b), value, poles)
