"""Reads a response in categories, and fits a family's size to it."""

import re
from typing import Any

import jax
import numpy as np

from glmjax.errors import DataWarning, InputError, warn
from glmjax.jaxtools.values import is_traced
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import MOST_POINTS, Unordered, codes_of, plain_level

Levels = tuple[Any, ...] | None


def takes_categories(family: Family) -> bool:
    """Whether the family's response may be given as levels."""
    return bool(family._vectors and family.support.points)


def on_levels(family: Family, levels: Levels) -> Family:
    """The family of the codes of these levels."""
    return family if family._on_codes is None or levels is None else family._on_codes(codes_of(levels))


def _distinct(y: Any) -> tuple[list[Any], np.ndarray, bool]:
    """The levels, each value's place among them or -1 if it is missing, and whether their order was declared."""
    if type(y).__module__.startswith("polars") and type(y.dtype).__name__ == "Enum":
        return list(y.dtype.categories), y.to_physical().fill_null(-1).to_numpy().astype(int), True
    if hasattr(own := getattr(y, "cat", y), "categories"):
        return list(map(plain_level, own.categories)), np.asarray(own.codes), True
    values = np.asarray(y)
    if values.dtype.kind in "biuf":
        levels = np.unique(values[np.isfinite(values)])
        return list(map(plain_level, levels)), np.where(np.isfinite(values), levels.searchsorted(values), -1), False
    flat = values.ravel().tolist()
    found = {x for x in set(flat) if x is not None and type(x).__name__ != "NAType" and x == x}
    ordered = sorted(found, key=lambda x: (1, x.casefold(), x.swapcase()) if isinstance(x, str) else (0, x))
    places = {level: place for place, level in enumerate(ordered)}
    return list(map(plain_level, ordered)), np.reshape([places.get(x, -1) for x in flat], values.shape), False


def _sort_by_meaning(levels: list[Any]) -> bool:
    """Whether text is made of letters or numbers that the alphabet puts in their own order."""
    numbers = [re.search(r"\d+", str(level)) for level in levels]
    values = [int(number[0]) for number in numbers if number]
    return all(len(str(x)) == 1 for x in levels) or (len(values) == len(levels) and values == sorted(values))


def _shown(levels: Any) -> str:
    return ", ".join(map(repr, levels[:8])) + ", ..." * (len(levels) > 8)


def read_categories(family: Family, y: Any, what: str) -> tuple[Any, Levels]:
    """The response as codes, and the levels that those stand for, or None if it needed no coding."""
    levels, points = family._levels, family.support.points
    if not takes_categories(family) or is_traced(y):
        return y, levels
    if family._on_codes is None and (isinstance(y, jax.Array) or np.asarray(y).dtype.kind in "biuf"):
        # Numbers are codes already, unless a categorical declares them to be something else.
        declared_levels = getattr(getattr(y, "cat", y), "categories", ())
        if len(declared_levels) != len(points):
            return y, None
    found, places, declared = _distinct(y)
    is_text = any(isinstance(level, str) for level in found)
    if levels is None:
        _check_levels(family, found, what)
        if is_text and not (declared or isinstance(family.support, Unordered) or _sort_by_meaning(found)):
            warn(
                f"The categories of {what} were put in alphabetical order: {_shown(found)}. If that is not their "
                "order, make it a pandas Categorical with its categories listed, or write C(y, levels=[...]).",
                DataWarning,
            )
        levels = tuple(found)
    codes = points if family._on_codes is None else codes_of(levels)
    # Codes may stand for levels that are text, as they do in draws from the family.
    code_of = dict(zip(codes, codes)) if all(isinstance(level, str) for level in levels) else {}
    code_of.update(zip(levels, codes))
    table = np.array([*(code_of.get(level, np.inf) for level in found), np.nan])
    if (unknown := np.isinf(coded := table[places])).any():
        level = found[places[unknown][0]]
        raise InputError(f"{what} has the level {level!r}, which is not among the categories {_shown(levels)}.")
    return coded, levels


def _check_levels(family: Family, levels: list[Any], what: str) -> None:
    count, wanted = len(levels), len(family.support.points)
    if family._on_codes is None and count != wanted:
        raise InputError(
            f"{what} has {count} categories ({_shown(levels)}), but {family.name} is written for {wanted}."
        )
    if count < 2:
        raise InputError(f"{family.name} needs at least two categories, but {what} has only {_shown(levels) or 'NaN'}.")
    if count > MOST_POINTS or (count > 50 and any(isinstance(level, float) for level in levels)):
        raise InputError(f"{what} has {count:,} different values, too many for categories. Group them first.")
