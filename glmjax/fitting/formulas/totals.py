"""Finds the rows of totals, subtotals or averages that a spreadsheet left among the data."""

import re
from collections.abc import Iterable

import numpy as np

from glmjax.fitting.formulas.table import Table
from glmjax.model.inputs.totals import ADVICE, summed_columns

_TOTAL = re.compile(r"\b((sub)?tota(l[es]?|al|ux)|sum(me|a)?|overall|(ins)?gesamt)\b|^\W*(all|both)\b|合计|合計", re.I)
_AVERAGE = re.compile(r"\W*(mean|average|avg)\W*", re.I)
_ROUNDING = 0.01  # a label makes the case, so the numbers need only be near


def totals_warning(names: Iterable[str], used: np.ndarray, table: Table) -> str | None:
    """Word a warning if one of the rows `used` sums up others in the columns `names`, the response's first."""
    numeric = [name for name in names if table[name].ndim == 1 and table[name].dtype == float]
    columns = {name: np.asarray(table[name]) for name in numeric}
    if not columns or table.rows < 3:
        return None
    largest = int(np.nan_to_num(columns[numeric[0]]).argmax())
    for row in dict.fromkeys([table.rows - 1, largest, *used[-1:], 0]):
        if row in used and (found := _by_label(columns, row, table) or summed_columns(columns, row)):
            return (
                f"The data's {table.row(row)} looks like a row of totals: it sums up other rows in "
                f"{', '.join(map(repr, found))}. {ADVICE}"
            )
    return None


def _by_label(columns: dict[str, np.ndarray], row: int, table: Table) -> list[str]:
    """List the columns that bear out a label such as "Total" in this row. By itself it may be a factor's level."""
    for text, labels in table.texts_in(row):
        if pattern := _AVERAGE if _AVERAGE.fullmatch(text) else _TOTAL.search(text) and _TOTAL:
            marked = np.array([isinstance(label, str) and bool(pattern.search(label)) for label in labels])
            # With several such rows only the response counts, since a balanced design repeats its predictors' sums.
            tried = list(columns) if marked.sum() == 1 else list(columns)[:1]
            if found := [name for name in tried if _sums_up(columns[name], marked, pattern is _AVERAGE)]:
                return found
    return []


def _sums_up(values: np.ndarray, marked: np.ndarray, average: bool) -> bool:
    totals, others = (values[rows & np.isfinite(values)] for rows in (marked, ~marked))
    if not 0 < len(totals) < np.count_nonzero(others) or not others.sum():
        return False
    if average:
        return len(totals) == 1 and bool(np.isclose(totals[0], others.mean(), rtol=_ROUNDING, atol=0))
    ratio = totals.sum() / others.sum()
    if len(totals) == 1:  # it exceeds the sum if rows were filtered out above it
        return bool(abs(ratio - 1) < _ROUNDING or (ratio > 1 and others.min() >= 0))
    # Subtotals count each row once, a grand total again, and the margins of a two-way table three times.
    return bool(totals.max() > others.max() and np.isclose(ratio, [1, 2, 3], rtol=_ROUNDING / 10).any())
