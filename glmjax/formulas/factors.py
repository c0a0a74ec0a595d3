"""Finds a factor's levels in the data, checks them, and imposes them on new data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmjax.backend import tuning
from glmjax.errors import InputError, unknown_choice
from glmjax.formulas.checks import (
    is_text,
    lookalikes,
    missing_marks,
    misspelling,
    numbers_as_text,
    whole_numbers_among_bins,
)
from glmjax.formulas.functions import DeclaredFactor
from glmjax.formulas.table import Table

_FEW_LEVELS = 10
_MANY_BINS = 30  # beyond this, a top-coded number such as an age is more likely meant as a number


@dataclass(frozen=True)
class Factor:
    """A factor has its levels in order, and the contrasts that code them (None for treatment contrasts).

    One that `is_long` is kept as its codes.
    """

    levels: tuple[Any, ...]
    contrasts: Any
    is_long: bool = False

    def categorical(self, label: str, column: pd.Series, table: Table) -> pd.Series:
        """Convert a column, which is indexed by row of the table, to a categorical with exactly these levels."""
        codes, found = pd.factorize(column)
        places = {level: place for place, level in enumerate(self.levels)}
        codes = np.array([places.get(level, -1) for level in found], dtype=int)[codes]
        if (codes < 0).any():
            first = np.argmax(codes < 0)
            raise InputError(
                f"{label!r} has the level {_plain(column.iloc[first])!r} in {table.row(column.index[first])}, which "
                f"is not among the model's levels: {listed(self.levels)}. Correct the value or leave the row out."
            )
        return pd.Series(pd.Categorical.from_codes(codes, categories=list(self.levels)))


def listed(levels: Any) -> str:
    """List the first levels, for a message."""
    return ", ".join(map(repr, levels[:_FEW_LEVELS])) + (", ..." if len(levels) > _FEW_LEVELS else "")


def is_factor(column: Any) -> bool:
    """Tell whether a column is a factor, as text, categoricals and Booleans are in R."""
    return column.ndim == 1 and (is_text(column) or column.dtype == "category" or column.dtype.kind == "b")


def _plain(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def levels_of(column: pd.Series) -> list[Any]:
    """List the levels that occur, in a categorical's own order or else sorted as in a dictionary, as R sorts."""
    if column.dtype == "category":
        return [_plain(level) for level in column.cat.remove_unused_categories().cat.categories]
    levels = [_plain(level) for level in column.unique()]
    return sorted(levels, key=lambda text: (text.casefold(), text.swapcase())) if is_text(column) else sorted(levels)


def find_factor(
    label: str, column: pd.Series, declared: DeclaredFactor | None, table: Table
) -> tuple[Factor, list[str]]:
    """Find the factor of the rows that are used, and the warnings that its levels call for."""
    levels = [False, True] if column.dtype.kind == "b" else levels_of(column)
    cautions = _level_warnings(label, column, levels, declared is not None, table)
    declared = declared or DeclaredFactor(None)
    if declared.levels is not None:
        found_levels = set(levels)
        levels = [_plain(level) for level in declared.levels if level in found_levels]
        Factor(tuple(_plain(level) for level in declared.levels), None).categorical(label, column, table)
    if declared.reference is not None:
        if declared.reference not in levels:
            raise unknown_choice("reference level", declared.reference, map(str, levels))
        levels.sort(key=lambda level: level != declared.reference)
    if len(levels) < 2:
        raise InputError(f"{label!r} has the one level {listed(levels)} in the rows used. Take it out of the formula.")
    is_long = declared.contrasts is None and tuning.keeps_sparse(len(column), len(levels))
    return Factor(tuple(levels), declared.contrasts, is_long), cautions


def _are_bins(levels: list[str], mostly_distinct: bool) -> bool:
    """Tell a grouped or top-coded count from measurements with a detection limit, which are scattered."""
    numbers = whole_numbers_among_bins(levels)
    if numbers is None:
        return False
    in_a_run = bool(numbers) and max(numbers) - min(numbers) < 2 * len(numbers)
    if len(levels) <= _FEW_LEVELS:
        return in_a_run or not numbers or not mostly_distinct
    return in_a_run and not mostly_distinct


def _level_warnings(label: str, column: pd.Series, levels: list[Any], declared: bool, table: Table) -> list[str]:
    cautions = []
    if_meant = f"If it is meant as a factor, write C({label})."
    counts = pd.Series(1 if table.counts is None else table.counts[column.index], column.index)
    mostly_distinct = len(levels) > counts.sum() / 2
    if is_text(column) and not declared and _are_bins(levels, mostly_distinct):
        if len(levels) > _MANY_BINS:
            cautions.append(
                f"{label!r} holds numbers and ranges as text, and was used as a factor with {len(levels)} levels. "
                f"For a slope, give each range a number. {if_meant}"
            )
    elif is_text(column) and not declared:
        if cause := numbers_as_text(label, column, table):
            if mostly_distinct or len(levels) > _FEW_LEVELS:
                raise InputError(f"{cause} {if_meant}")
            return [f"{cause} It was used as a factor with {len(levels)} levels. {if_meant}"]
        if mostly_distinct and len(levels) > _FEW_LEVELS:
            raise InputError(
                f"{label!r} is text with {len(levels)} different values in {counts.sum()} rows ({listed(levels)}). "
                f"Convert dates and measurements to numbers. {if_meant}"
            )
    if group := lookalikes(levels, spaces_only=declared):
        cautions.append(
            f"{label!r} has the levels {listed(group)}, which differ only in spaces, capitals or punctuation and were "
            f"kept apart. To merge them, clean the column, as with .replace({group[1]!r}, {group[0]!r})."
        )
    elif not declared and (pair := misspelling(counts.groupby(column, observed=True).sum().to_dict())):
        cautions.append(
            f"{label!r} has the rare level {pair[0]!r}, which looks like a slip for {pair[1]!r} and was kept apart. "
            f"Correct it or, if it is meant, write C({label})."
        )
    if not declared and (marks := missing_marks(levels)):
        cautions.append(
            f"{label!r} has the level {marks[0]!r}, which looks like a missing value and was kept as a level. "
            f"To drop such rows, read the file with na_values=[{marks[0]!r}]. To keep them, write C({label})."
        )
    return cautions
