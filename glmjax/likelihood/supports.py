"""Supports: the values that a response may take."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from glmjax.errors import InputError, unknown_choice

Bound = float | str | None
MOST_POINTS = 1024


@dataclass(frozen=True)
class Support:
    """The values that a response may take, as `Interval` or `Integers`. An infinite bound is held as None."""

    low: Bound = None
    high: Bound = None
    atom: float | tuple[float, ...] | None = field(default=None, init=False, repr=False)
    discrete: ClassVar[bool]

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            bound = getattr(self, end)
            if bound is None or isinstance(bound, str):
                continue
            if not isinstance(bound, Real) or math.isnan(bound):
                raise InputError(f"A bound is a number or the name of a known argument, not {bound!r}.")
            object.__setattr__(self, end, None if math.isinf(bound) else float(bound))
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low >= self.high:
            raise InputError(f"The support's low end, {self.low:g}, must lie below its high end, {self.high:g}.")

    @property
    def atoms(self) -> tuple[float, ...]:
        """The points with probabilities of their own, in increasing order."""
        return () if self.atom is None else self.atom if isinstance(self.atom, tuple) else (self.atom,)

    @property
    def named_bounds(self) -> tuple[str, ...]:
        return tuple(bound for bound in (self.low, self.high) if isinstance(bound, str))

    @property
    def points(self) -> range:
        """All the values of a support that has a fixed and modest number of them, and otherwise none."""
        low, high = self.low, self.high
        if self.discrete and isinstance(low, float) and isinstance(high, float) and high - low < MOST_POINTS:
            return range(math.ceil(low), math.floor(high) + 1)
        return range(0)

    def bounds(self, known: Mapping[str, Any]) -> tuple[Any, Any]:
        """Both ends, with names looked up in `known`."""
        low, high = (known[bound] if isinstance(bound, str) else bound for bound in (self.low, self.high))
        return low, high

    def ends(self, known: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return both ends, which are infinite where there is no bound."""
        low, high = self.bounds(known)
        return -math.inf if low is None else low, math.inf if high is None else high

    def interior(self, known: Mapping[str, Any]) -> Any:
        """A harmless response, to stand in the branch of a `where` that is not taken."""
        low, high = self.bounds(known)
        if low is None:
            return 1.0 if high is None else high - 1
        return low if self.discrete else low + 1 if high is None else (low + high) / 2

    def contains(self, y: Any, known: Mapping[str, Any]) -> Any:
        """Whether y lies between the ends, for NumPy and JAX arrays alike. Being whole is not asked."""
        raise NotImplementedError

    def _text(self, brackets: str) -> str:
        low, high = (f"{bound:g}" if isinstance(bound, float) else bound for bound in (self.low, self.high))
        return f"{brackets[0] + low if low else '(-inf'}, {high + brackets[1] if high else 'inf)'}"


def is_among(y: Any, points: Iterable[float]) -> Any:
    """Whether y is one of the points, for numbers and for NumPy and JAX arrays alike."""
    return reduce(operator.or_, (y == point for point in points), False)


def ends_passed(y: Any, low: Any, high: Any, discrete: bool, atoms: Iterable[float] = ()) -> tuple[Any, Any]:
    """Tell whether a support has no mass at or below y, and whether it has none above. The ends may be infinite."""
    under, over = (y < low if discrete else y <= low) | (y == -np.inf), y >= high
    for atom in atoms:
        under, over = under & (y < atom), over & (y >= atom)
    return under, over


def _between(y: Any, low: Any, high: Any, closed: bool) -> Any:
    inside = abs(y) < math.inf
    if low is not None:
        inside = inside & (y >= low if closed else y > low)
    if high is not None:
        inside = inside & (y <= high if closed else y < high)
    return inside


@dataclass(frozen=True)
class Interval(Support):
    """The support of a continuous response.

    Args:
        low: a number, the name of a known argument, or None for no bound.
        high: the same for the upper end.
        closed: whether the ends belong to it.
        atom: a point with a probability of its own, or several. There the function gives the log of that probability.

    Examples:
        >>> print(gj.Interval(0, closed=False, atom=0))
        the interval (0, inf) and the point 0
    """

    closed: bool = field(default=True, kw_only=True)
    atom: float | tuple[float, ...] | None = field(default=None, kw_only=True)
    discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        points = np.ravel(() if self.atom is None else self.atom)
        if points.dtype.kind not in "iuf" or not np.isfinite(points).all():
            raise InputError(f"atom is a finite number or a tuple of them, not {self.atom!r}.")
        atoms = tuple(np.unique(points).tolist())
        object.__setattr__(self, "atom", atoms if len(atoms) > 1 else atoms[0] if atoms else None)

    def contains(self, y: Any, known: Mapping[str, Any]) -> Any:
        return _between(y, *self.bounds(known), closed=self.closed) | is_among(y, self.atoms)

    def __str__(self) -> str:
        interval = f"the interval {self._text('[]' if self.closed else '()')}"
        points = ", ".join(f"{atom:g}" for atom in self.atoms)
        return f"{interval} and the point{'s' * (len(self.atoms) > 1)} {points}" if points else interval


@dataclass(frozen=True)
class Integers(Support):
    """The support of a response in whole numbers, with both ends included.

    Args:
        low: a number, the name of a known argument, or None for no bound.
        high: the same for the upper end.

    Examples:
        >>> print(gj.Integers(0, "trials"))
        the integers in [0, trials]
    """

    discrete: ClassVar[bool] = True

    def contains(self, y: Any, known: Mapping[str, Any]) -> Any:
        return _between(y, *self.bounds(known), closed=True)

    def __str__(self) -> str:
        return f"the integers in {self._text('[]')}"


class Unordered(Integers):
    """The codes of categories that have no order, and so no mean, distribution function or quantiles."""


class _Binary(Integers):
    """The support 0 and 1. Unlike counts, it cannot be read as a quasi-likelihood between its values."""

    def contains(self, y: Any, known: Mapping[str, Any]) -> Any:
        return (y == 0) | (y == 1)

    def __str__(self) -> str:
        return "0 and 1"


_SUPPORTS = {
    "real": Interval(),
    "positive": Interval(0, closed=False),
    "unit": Interval(0, 1, closed=False),
    "count": Integers(0),
    "binary": _Binary(0, 1),
}


def as_support(support: str | Support) -> Support:
    """The support that a name stands for."""
    if isinstance(support, Support):
        return support
    if not isinstance(support, str) or support not in _SUPPORTS:
        raise unknown_choice("support", support, [*_SUPPORTS, "gj.Interval(low, high)", "gj.Integers(low, high)"])
    return _SUPPORTS[support]


def plain_level(level: Any) -> Any:
    """A level as a plain Python value, with a whole number as an int."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def are_numbers(levels: Iterable[Any]) -> bool:
    """Whether levels are numbers, as against text or other labels."""
    return all(isinstance(level, Real) for level in levels)


def are_recoded(levels: Sequence[Any] | None, codes: range) -> bool:
    """Whether levels are numbers that differ from their codes, so that one could be taken for the other."""
    return levels is not None and are_numbers(levels) and tuple(levels) != tuple(codes)


def codes_of(levels: Sequence[Any]) -> range:
    """The codes of levels: consecutive whole numbers stand for themselves, and any others are counted from 0."""
    if type(levels[0]) is int and list(own := range(levels[0], levels[0] + len(levels))) == list(levels):
        return own
    return range(len(levels))
