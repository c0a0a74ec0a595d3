"""Autodiff's values at seeded points: they show each argument's sign, and every formula is held against them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import mpmath
import numpy as np
import sympy as sp

from glmjax import tolerances
from glmjax.errors import InputError
from glmjax.likelihood.family import Family
from glmjax.likelihood.properties.trial_values import SIGNED_KNOWN_VALUES

_CANDIDATES = 1024
_CHECKED = 12
_DIGITS = 30


class Evidence:
    """Values of y and `names` at which the log-likelihood and its derivatives in `free` are finite."""

    def __init__(self, family: Family, names: Sequence[str], free: Sequence[str], fixed: Mapping[str, float]) -> None:
        points = _candidates(family, names, fixed)
        y, values = points[:, 0], {**dict(zip(names, points[:, 1:].T)), **fixed}
        places = [family.parameters.index(name) for name in free]
        results = [
            np.asarray(family.loglik(y, **values)),
            np.asarray(family.score(y, **values))[:, places],
            np.asarray(family.observed_information(y, **values))[:, places][:, :, places],
        ]
        finite = [np.isfinite(result).all(axis=tuple(range(1, result.ndim))) for result in results]
        usable = np.flatnonzero(np.all(finite, axis=0))
        if not len(usable):
            raise InputError(
                f"{family.name} or its derivatives were not finite at any of {_CANDIDATES} trial points. "
                "Give its other arguments typical values in known=, or run check_family."
            )
        self.domain = points[finite[0]]
        # Far in a tail autodiff itself loses digits.
        central = usable[np.argsort(np.abs(results[0][usable]) > 30, kind="stable")][:_CHECKED]
        self.points = points[central]
        self.loglik, self.score, self.information = (result[central] for result in results)
        # Some of JAX's special functions, betaln among them, are good to only six digits.
        self.tolerance = tolerances.visible()

    def sign(self, position: int) -> dict[str, bool]:
        """What SymPy may assume of an argument, y being the first."""
        least = self.domain[:, position].min()
        return {"positive" if least > 0 else "nonnegative" if least == 0 else "real": True}

    def values(self, expression: sp.Expr, symbols: Sequence[sp.Symbol]) -> np.ndarray:
        """An expression at the points, NaN where it is not a real number."""
        function = sp.lambdify(symbols, expression, "mpmath", dummify=True)
        return np.array([_evaluate(function, point) for point in self.points])

    def error(self, expression: sp.Expr, symbols: Sequence[sp.Symbol], truth: np.ndarray) -> float:
        """The largest gap between a formula and autodiff, relative where the values exceed 1."""
        gaps = np.abs(self.values(expression, symbols) - truth) / np.maximum(1, np.abs(truth))
        return float(np.nan_to_num(gaps, nan=np.inf).max())


def _evaluate(function: Callable[..., Any], point: np.ndarray) -> float:
    with mpmath.workdps(_DIGITS):
        try:
            value = complex(function(*(mpmath.mpf(float(coordinate)) for coordinate in point)))
        except (ArithmeticError, ValueError, NameError):
            return np.nan
    return value.real


def _candidates(family: Family, names: Sequence[str], fixed: Mapping[str, float]) -> np.ndarray:
    random = np.random.default_rng(0)
    # Most predictors are moderate. The wide ones find out whether a link ever gives a negative value.
    spread = np.where(np.arange(_CANDIDATES) < _CANDIDATES // 2, 0.8, 8)
    values: dict[str, Any] = {**family.arguments, **fixed}
    for name in names:
        if name in family.links:
            predictors = spread * random.normal(size=_CANDIDATES)
            values[name] = np.asarray(jax.jit(jax.vmap(family._elements[name].inverse))(predictors))
        elif name in family.support.named_bounds and family.support.discrete:
            values[name] = random.integers(1, 10, _CANDIDATES) - 5 * (name == family.support.low)
        else:
            values[name] = random.choice(SIGNED_KNOWN_VALUES, _CANDIDATES)
    low, high = family.support.bounds(values)
    step, share = np.exp(random.normal(size=_CANDIDATES)), random.uniform(size=_CANDIDATES)
    if low is not None and high is not None:
        y = low + share * (high - low + family.support.discrete)
    else:
        y = low + step if low is not None else high - step if high is not None else step * np.sign(share - 0.5)
    y = np.floor(y) if family.support.discrete else y
    if atoms := family.support.atoms:
        y[::3] = np.resize(atoms, y[::3].shape)
    points = np.column_stack([y, *(values[name] for name in names)]).astype(float)
    return points[family.support.contains(y, values) & np.isfinite(points).all(axis=1)]
