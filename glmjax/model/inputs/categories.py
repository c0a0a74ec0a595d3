"""Reads a response in categories, and fits a family's size to it."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from glmjax.errors import DataWarning, InputError, warn
from glmjax.jaxtools.values import float_type, is_traced, numpy_for
from glmjax.likelihood.family import Family
from glmjax.likelihood.supports import MOST_POINTS, Unordered, are_numbers, are_recoded, codes_of, plain_level

Levels = tuple[Any, ...] | None


def takes_categories(family: Family) -> bool:
    """Whether the family's response may be given as levels."""
    return bool(family._vectors and family.support.points)


def on_levels(family: Family, levels: Levels) -> Family:
    """The family of the codes of these levels."""
    return family if levels is None else family._on_codes(codes_of(levels))


def as_levels(levels: Levels, codes: range, y: ArrayLike) -> ArrayLike:
    """Turn codes into their levels, if those are numbers. Labels cannot stand in an array, and stay codes."""
    return _translated(y, codes, levels or ()) if are_recoded(levels, codes) else y


def _translated(y: ArrayLike, old: Sequence[float], new: Sequence[float]) -> ArrayLike:
    """Replace each old value by its new one, and any other by NaN."""
    numpy, order = numpy_for(y), np.argsort(old)
    keys, values = (numpy.asarray(np.asarray(x, float_type())[order]) for x in (old, new))
    y = numpy.asarray(y, float_type())
    places = numpy.minimum(numpy.searchsorted(keys, y), len(keys) - 1)
    return numpy.where(keys[places] == y, values[places], np.nan)


def _holds_codes(y: ArrayLike, levels: Sequence[float], codes: range) -> ArrayLike:
    """Whether numbers can only be codes, as a family's own draws are: some are no level, and none is only a level."""
    numpy = numpy_for(y)
    is_level, is_code = (numpy.isin(y, np.asarray(x, float_type())) for x in (levels, codes))
    return (is_code & ~is_level).any() & ~(is_level & ~is_code).any()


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
    if not takes_categories(family):
        return y, levels
    if is_traced(y):
        if levels is not None and are_recoded(levels, points):
            y = jnp.asarray(y, float_type())
            y = jnp.where(_holds_codes(y, levels, points), y, _translated(y, levels, points))
        return y, levels
    if not family._awaits_categories and (isinstance(y, jax.Array) or np.asarray(y).dtype.kind in "biuf"):
        # Numbers are codes already, unless a categorical declares them to be something else.
        declared_levels = getattr(getattr(y, "cat", y), "categories", ())
        if levels is None and len(declared_levels) != len(points):
            return y, None
        # The end of an interval may lie beyond the categories.
        if levels is not None and family._censoring == "interval":
            return y, levels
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
    codes = codes_of(levels) if family._awaits_categories else points
    # Codes may stand for levels, as they do in draws from the family.
    if not are_numbers(levels):
        code_of = dict(zip(codes, codes)) | dict(zip(levels, codes))
    elif are_numbers(found) and len(found) == len(codes) and _holds_codes(np.array(found), levels, codes):
        code_of = dict(zip(codes, codes))
    else:
        code_of = dict(zip(levels, codes))
    table = np.array([*(code_of.get(level, np.inf) for level in found), np.nan])
    if (unknown := np.isinf(coded := table[places])).any():
        level = found[places[unknown][0]]
        raise InputError(f"{what} has the level {level!r}, which is not among the categories {_shown(levels)}.")
    return coded, levels


def _check_levels(family: Family, levels: list[Any], what: str) -> None:
    count, wanted = len(levels), len(family.support.points)
    if not family._awaits_categories and count != wanted:
        raise InputError(
            f"{what} has {count} categories ({_shown(levels)}), but {family.name} is written for {wanted}."
        )
    if count < 2:
        raise InputError(f"{family.name} needs at least two categories, but {what} has only {_shown(levels) or 'NaN'}.")
    if count > MOST_POINTS or (count > 50 and any(isinstance(level, float) for level in levels)):
        raise InputError(f"{what} has {count:,} different values, too many for categories. Group them first.")
