"""Dual numbers, which carry exact derivatives through a formula's NumPy code. JAX cannot trace that code.

Whatever has no rule here raises an error, and is never taken for a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike
from scipy import special

from glmjax import tolerances
from glmjax.formulas.functions import FUNCTIONS

Rule = Callable[..., np.ndarray | float]

# The derivative in each argument.
_PARTIALS: dict[np.ufunc, tuple[Rule, ...]] = {
    np.add: (lambda a, b: 1, lambda a, b: 1),
    np.subtract: (lambda a, b: 1, lambda a, b: -1),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / b / b),
    np.power: (lambda a, b: b * a ** (b - 1), lambda a, b: special.xlogy(a**b, a)),
    np.positive: (lambda x: 1,),
    np.negative: (lambda x: -1,),
    np.square: (lambda x: 2 * x,),
    np.sqrt: (lambda x: 0.5 / np.sqrt(x),),
    np.cbrt: (lambda x: np.cbrt(x) ** -2 / 3,),
    np.exp: (np.exp,),
    np.expm1: (np.exp,),
    np.exp2: (lambda x: np.exp2(x) * np.log(2),),
    np.log: (lambda x: 1 / x,),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.log2: (lambda x: 1 / x / np.log(2),),
    np.log10: (lambda x: 1 / x / np.log(10),),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: np.cos(x) ** -2,),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: np.cosh(x) ** -2,),
    np.arcsin: (lambda x: (1 - x**2) ** -0.5,),
    np.arctan: (lambda x: 1 / (1 + x**2),),
    np.arcsinh: (lambda x: 1 / np.hypot(1, x),),
    special.expit: (lambda x: special.expit(x) * special.expit(-x),),
    special.logit: (lambda x: 1 / x / (1 - x),),
}
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_BY_CASES: dict[Callable[..., Any], Callable[..., Any]] = {
    np.absolute: lambda x: np.where(x < 0, -x, x),
    np.maximum: lambda a, b: np.where(a < b, b, a),
    np.minimum: lambda a, b: np.where(a > b, b, a),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
}


@dataclass(eq=False)
class Dual(NDArrayOperatorsMixin):
    """A value in each row, with its slope in one column of the data.

    Attributes:
        value: the values.
        slope: their derivatives.
        ties: for each comparison so far, the rows where it is about to turn, so that the slope may differ by side.
            All duals of one evaluation share the list.
    """

    value: np.ndarray
    slope: np.ndarray
    ties: list[np.ndarray]

    __pandas_priority__ = 10_000  # so that a series hands its operators over

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("An array would lose the slopes.")

    def __bool__(self) -> NoReturn:
        raise TypeError("The rows have no one truth value.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: object) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in _BY_CASES:
            return _BY_CASES[ufunc](*arguments)
        values = [_parts(argument)[0] for argument in arguments]
        if ufunc in _COMPARISONS:
            self.ties.append(values[0] == values[1])
            return ufunc(*values)
        if ufunc not in _PARTIALS:
            return NotImplemented
        moving = [(rule, x.slope) for rule, x in zip(_PARTIALS[ufunc], arguments) if isinstance(x, Dual)]
        value = ufunc(*values)
        total = np.zeros_like(value)
        for rule, slope in moving:
            total += rule(*values) * slope
        return Dual(value, total, self.ties)

    def __array_function__(self, function: Callable[..., Any], _: object, arguments: Any, options: Any) -> Any:
        if function in _BY_CASES:
            return _BY_CASES[function](*arguments, **options)
        if function is not np.where or isinstance(arguments[0], Dual):
            return NotImplemented
        condition, if_true, if_false = arguments
        value, slope = (np.where(condition, a, b) for a, b in zip(_parts(if_true), _parts(if_false)))
        return Dual(value, slope, self.ties)


def _parts(number: Dual | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(number, Dual):
        return number.value, number.slope
    return np.asarray(number, float), np.zeros(())


def _as_array(result: Any) -> np.ndarray:
    result = getattr(result, "__wrapped__", result)
    return np.asarray(pd.DataFrame(result) if isinstance(result, dict) else result, float)


Transform = Callable[[np.ndarray], np.ndarray]


def _scale_slope(_: Transform, x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    return np.ones_like(x) / (1 if state["scale"] is None else state["scale"])


def _polynomial_slope(transform: Transform, x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """Differentiate raw powers, or the recurrence of orthogonal polynomials, P₊ = (x - α) P - β P₋."""
    basis = np.column_stack([np.ones_like(x), transform(x)])
    degree = basis.shape[1] - 1
    if not state:
        return basis[:, :-1] * np.arange(1, degree + 1)
    lengths = np.sqrt([state["norms2"][k] for k in range(degree + 1)])
    slopes = np.zeros_like(basis)
    slopes[:, 1] = 1
    for k in range(1, degree):
        beta = (lengths[k] / lengths[k - 1]) ** 2
        slopes[:, k + 1] = basis[:, k] * lengths[k] + (x - state["alpha"][k]) * slopes[:, k] - beta * slopes[:, k - 1]
    return (slopes / lengths)[:, 1:]


def _spline_slope(transform: Transform, x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """Differentiate the polynomial that a spline is between two knots. Beyond the last the slope is left NaN."""
    knots, repeats = np.unique(state["knots"], return_counts=True)
    powers = np.arange(max(repeats[0], 4))
    widths = np.diff(knots)[:, None]
    nodes = knots[:-1, None] + widths * np.sin(np.pi / 2 * (powers + 0.5) / len(powers)) ** 2
    places = (nodes - knots[:-1, None]) / widths
    coef = np.linalg.solve(places[..., None] ** powers, transform(nodes.ravel()).reshape(*nodes.shape, -1))

    if (abs(coef[:-1].sum(1) - coef[1:, 0]) > tolerances.slight()).any():
        raise TypeError("The spline has steps.")

    def from_side(side: Any) -> np.ndarray:
        piece = np.searchsorted(knots[1:-1], x, side)
        place = (x - knots[piece])[:, None] / widths[piece]
        return sum(k * place ** (k - 1) * coef[piece, k] for k in powers[1:]) / widths[piece]

    inside = (x >= knots[0]) & (x <= knots[-1])
    return np.where(inside[:, None], (from_side("left") + from_side("right")) / 2, np.nan)


def _on_duals(function: Callable[..., Any], rule: Rule, x: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a transform that remembers its constants, with the `rule` for its slopes."""
    if not isinstance(x, Dual):
        return function(x, *arguments, **options)

    def transform(values: np.ndarray) -> np.ndarray:
        return _as_array(function(values, *arguments, **options))

    slope = np.asarray(rule(transform, x.value, options["_state"]))
    return Dual(transform(x.value), (slope.T * x.slope).T, x.ties)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(("center", "scale", "standardize"), _scale_slope),
    **dict.fromkeys(("bs", "ns", "cr", "cs", "cc"), _spline_slope),
    "poly": _polynomial_slope,
}
DUAL_FUNCTIONS = FUNCTIONS | {name: partial(_on_duals, FUNCTIONS[name], rule) for name, rule in _RULES.items()}
