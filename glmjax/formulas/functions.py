"""Defines the functions that every formula can call: formulaic's, and the ones that R users reach for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from glmjax.jaxtools.compat import formulaic_spline_knots


@dataclass(frozen=True)
class DeclaredFactor:
    """Values that the formula declares to be a factor, with its contrasts and levels."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None


def _declared(values: Any, **settings: Any) -> DeclaredFactor:
    given = {name: setting for name, setting in settings.items() if setting is not None}
    return replace(values if isinstance(values, DeclaredFactor) else DeclaredFactor(values), **given)


def _coded(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> DeclaredFactor:
    return _declared(values, contrasts=contrasts, levels=levels)


def _factor(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> DeclaredFactor:
    """Declare a factor as R's factor does, whose second argument is the levels."""
    if levels is None and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts
    return _coded(values, contrasts, levels=levels)


def _relevel(values: Any, ref: Any) -> DeclaredFactor:
    """Set the reference level. As in R, it keeps the order of the other levels, and drops the contrasts."""
    return replace(_declared(values), contrasts=None, reference=ref)


def _cbind(*columns: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns))


@stateful_transform
def _polynomial(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    """Compute R's poly, in floats, since raw powers of integers would overflow."""
    x = np.asarray(x, dtype=float)
    if not (raw or _state) and (distinct := len(np.unique(x))) <= degree:
        raise ValueError(f"the degree must be less than the number of different values, which is {distinct}.")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _inner_knots(x: np.ndarray, knots: np.ndarray, ends: Sequence[float], degree: int, given: bool) -> np.ndarray:
    """Check a spline's inner knots, and move quantiles that ties have put on an end or piled up.

    Such knots would cut the spline in two. The quantiles of the distinct values take their place.
    """
    low, high = ends
    if not low < high:
        raise ValueError("a spline needs at least two different values.")
    piled = len(knots) and np.unique(knots, return_counts=True)[1].max() > max(degree, 1)
    if ((knots > low) & (knots < high)).all() and (given or not piled):
        return knots
    if given:
        raise ValueError(f"the knots must lie strictly between {low:g} and {high:g}.")
    distinct = np.unique([low, *x[(x > low) & (x < high)], high])
    return np.quantile(distinct, np.linspace(0, 1, len(knots) + 2)[1:-1])


@stateful_transform
def _spline(
    x: Any, df: int | None = None, knots: Any = None, degree: int = 3, *rest: Any, _state: Any = None, **options: Any
) -> Any:
    """Compute R's bs by formulaic, which takes its knots to be in order and inside the bounds."""
    knots = None if knots is None else np.sort(np.ravel(knots))
    basis = partial(TRANSFORMS["bs"], x, df, knots, degree, *rest, _state=_state, **options)
    if not _state:
        basis()
        kept, inner, ends = formulaic_spline_knots(_state, degree)
        kept[inner] = _inner_knots(np.asarray(x, dtype=float), np.asarray(kept[inner]), ends, degree, knots is not None)
    return basis()


@stateful_transform
def _natural_spline(x: Any, df: int = 1, knots: Sequence[float] | None = None, _state: Any = None) -> dict[int, Any]:
    """Compute R's ns: the cubic B-splines, constrained to be straight lines beyond the data."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if not _state:
        inner = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]) if knots is None else np.sort(np.ravel(knots))
        inner = _inner_knots(x, inner, (x.min(), x.max()), 3, knots is not None)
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
