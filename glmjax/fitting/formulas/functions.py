"""The functions that every formula can call: formulaic's, and the ones that R users reach for."""

from collections.abc import Sequence
from dataclasses import dataclass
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


def _factor(values: Any, contrasts: Any = None, *, levels: Sequence[Any] | None = None) -> Declared:
    return Declared(values, contrasts, levels)


def _relevel(values: Any, ref: Any) -> Declared:
    return Declared(values.values if isinstance(values, Declared) else values, reference=ref)


def _cbind(*columns: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns))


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
    "C": _factor,
    "factor": _factor,
    "relevel": _relevel,
    "cbind": _cbind,
    "ns": _natural_spline,
    "offset": TRANSFORMS["I"],
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "TRUE": True,
    "FALSE": False,
}
