"""The functions that every formula can call: formulaic's, and the ones that R users reach for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy.interpolate import BSpline


@dataclass(frozen=True)
class Declared:
    """Values that the formula declares to be a factor."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None


def _declared(values: Any, **settings: Any) -> Declared:
    given = {name: setting for name, setting in settings.items() if setting is not None}
    return replace(values if isinstance(values, Declared) else Declared(values), **given)


def _coded(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> Declared:
    return _declared(values, contrasts=contrasts, levels=levels)


def _factor(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> Declared:
    """In R the second argument of factor is the levels."""
    if levels is None and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts
    return _coded(values, contrasts, levels=levels)


def _relevel(values: Any, ref: Any) -> Declared:
    """As in R, it keeps the order of the other levels, and drops the contrasts."""
    return replace(_declared(values), contrasts=None, reference=ref)


def _cbind(*columns: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns))


@stateful_transform
def _polynomial(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """Raw powers of integers would overflow."""
    return TRANSFORMS["poly"](np.asarray(x, dtype=float), *arguments, _state=_state, **options)


@stateful_transform
def _spline(x: Any, df: int | None = None, knots: Any = None, *rest: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic takes the knots to be in order and within the bounds. If they are not, it gives no spline."""
    is_new = "knots" not in _state
    basis = TRANSFORMS["bs"](
        x, df, None if knots is None else np.sort(np.ravel(knots)), *rest, _state=_state, **options
    )
    if is_new and (np.diff(_state["knots"]) < 0).any():
        raise ValueError(f"the knots must lie between {_state['lower_bound']:g} and {_state['upper_bound']:g}.")
    return basis


@stateful_transform
def _natural_spline(x: Any, df: int = 1, knots: Sequence[float] | None = None, _state: Any = None) -> dict[int, Any]:
    """R's ns: the cubic B-splines, constrained to be straight lines beyond the data."""
    x = np.asarray(x, dtype=float)
    if not _state:
        inner = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]) if knots is None else np.sort(np.ravel(knots))
        _state["knots"] = np.concatenate([[x.min()] * 4, inner, [x.max()] * 4])
    sequence = _state["knots"]
    splines = BSpline(sequence, np.eye(len(sequence) - 4)[:, 1:], 3)
    inside = np.clip(x, sequence[0], sequence[-1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    unbent = np.linalg.qr(splines(sequence[[0, -1]], nu=2).T, mode="complete").Q[:, 2:]
    return dict(enumerate((basis @ unbent).T, start=1))


_FROM_NUMPY = ("abs", "sqrt", "log1p", "expm1", "sin", "cos", "tan", "tanh", "floor", "sign", "pi")

FUNCTIONS: dict[str, Any] = {
    # hashed encodes itself, past the checks on levels, and exp10 computes x**10 in formulaic 1.2.
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "exp10")},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "C": _coded,
    "factor": _factor,
    "relevel": _relevel,
    "cbind": _cbind,
    "poly": _polynomial,
    "bs": _spline,
    "ns": _natural_spline,
    "offset": TRANSFORMS["I"],
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "TRUE": True,
    "FALSE": False,
}
