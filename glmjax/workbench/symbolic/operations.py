"""What JAX's primitives, and special functions known by name, are in a textbook."""

import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

# A constant has been rounded by the time it is traced. These are the ones that densities hold.
_FAMILIAR = (
    sp.S.One,
    *(sp.pi**power for power in (1, -1, 2)),
    *(sp.sqrt(square) for square in (2, 3, sp.pi, 2 * sp.pi, 1 / sp.pi, 2 / sp.pi)),
    *(sp.log(argument) ** power for argument in (2, 10, sp.pi, 2 * sp.pi) for power in (1, -1)),
)
_HAIR = sp.Rational(1, 10**6)  # clipping this near to 0 or 1 guards the arithmetic, and is no part of the density


def exact(value: Any) -> sp.Basic:
    """A number as it was written: 0.5 as 1/2, and 1.8378... as log(2π)."""
    value = np.asarray(value)
    if value.dtype.kind == "b":
        return sp.S(bool(value))
    number = float(value)
    if not np.isfinite(number):
        return sp.S(number)
    if number.is_integer():
        return sp.Integer(int(number))
    for unit in _FAMILIAR:
        multiple = Fraction(number / float(unit)).limit_denominator(1000 if unit == 1 else 24)
        if abs(float(multiple * unit) - number) <= 2 * np.finfo(value.dtype).eps * abs(number):
            return multiple * unit
    return sp.Rational(f"{number:.{np.finfo(value.dtype).precision}g}")


def _normal_cdf(x: sp.Expr) -> sp.Expr:
    return (1 + sp.erf(x / sp.sqrt(2))) / 2


def _larger(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    for bound, other in ((a, b), (b, a)):
        if bound.is_number and not other.is_number and 0 < bound <= _HAIR:
            return other
    return sp.Piecewise((a, a >= b), (b, True))


def _smaller(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    for bound, other in ((a, b), (b, a)):
        if bound.is_number and not other.is_number and 0 < 1 - bound <= _HAIR:
            return other
    return sp.Piecewise((a, a <= b), (b, True))


PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge")},
    **{name: getattr(sp, name) for name in ("exp", "log", "sqrt", "cbrt", "sign", "floor", "erf", "erfc", "digamma")},
    **{name: getattr(sp, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(sp, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "div": operator.truediv,
    "eq": sp.Eq,
    "ne": sp.Ne,
    "and": sp.And,
    "or": sp.Or,
    "not": sp.Not,
    "abs": sp.Abs,
    "ceil": sp.ceiling,
    "round": lambda x: x if x.is_integer else sp.floor(x + sp.S.Half),
    "rem": lambda x, divisor: sp.sign(x) * sp.Mod(abs(x), abs(divisor)),
    "max": _larger,
    "min": _smaller,
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "copy": lambda x: x,
    "is_finite": lambda x: sp.true,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "atan2": lambda a, b: sp.pi / 2 - sp.atan(b / a) if a.is_positive else sp.atan2(a, b),
    "erf_inv": sp.erfinv,
    "lgamma": sp.loggamma,
    "polygamma": sp.polygamma,
    "zeta": sp.zeta,
    "igamma": lambda a, x: sp.lowergamma(a, x) / sp.gamma(a),
    "igammac": lambda a, x: sp.uppergamma(a, x) / sp.gamma(a),
    "bessel_i0e": lambda x: sp.besseli(0, x) * sp.exp(-sp.Abs(x)),
    "bessel_i1e": lambda x: sp.besseli(1, x) * sp.exp(-sp.Abs(x)),
}

# Calls whose bodies are numerical recipes. JAX's own come first, under the names of every supported version.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "xlogy": lambda a, b: a * sp.log(b),
    "xlog1py": lambda a, b: a * sp.log(1 + b),
    "betaln": lambda a, b: sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b),
    "logaddexp": lambda a, b: sp.log(sp.exp(a) + sp.exp(b)),
    "log1mexp": lambda x: sp.log(1 - sp.exp(-x)),
    "logit": lambda p: sp.log(p / (1 - p)),
    "hypot": lambda a, b: sp.sqrt(a**2 + b**2),
    "ndtr": _normal_cdf,
    "ndtri": lambda p: sp.sqrt(2) * sp.erfinv(2 * p - 1),
    "log_ndtr": lambda x: sp.log(_normal_cdf(x)),
    "erfcx": lambda x: sp.exp(x**2) * sp.erfc(x),
    "gammasgn": lambda x: sp.sign(sp.gamma(x)),
    "gamma_real": sp.gamma,
    "i0_impl": lambda x: sp.besseli(0, x),
    "i1_impl": lambda x: sp.besseli(1, x),
    "masked_product": operator.mul,
    "digamma": sp.digamma,
    "log_gamma": sp.loggamma,
    "stirling_remainder": lambda x: sp.loggamma(x) - (x - sp.S.Half) * sp.log(x) + x - sp.log(2 * sp.pi) / 2,
    "log_gamma_ratio": lambda x, shift: sp.loggamma(x + shift) - sp.loggamma(x) - shift * sp.log(x),
}
