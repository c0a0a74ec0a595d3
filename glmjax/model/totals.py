"""Recognises a spreadsheet's row of totals by its numbers."""

from collections.abc import Mapping

import numpy as np

_ROUNDING = 1e-3  # a sheet saves fractions as it shows them, so their total is a little off
ADVICE = "It was fitted as an observation. If it is none, drop it."


def _is_sum(values: np.ndarray, row: int) -> bool:
    others = np.delete(values, row)
    others = others[np.isfinite(others) & (others != 0)]
    if len(others) < 3 or not abs(values[row]) > np.abs(others).max():
        return False
    return bool(abs(values[row] - others.sum()) <= _ROUNDING * abs(others.sum()) * (others % 1 != 0).any())


def summed_columns(columns: Mapping[str, np.ndarray], row: int) -> list[str]:
    """The columns in which a row holds the sum of all other rows, if that is too much for chance.

    One column is enough only where the sum dwarfs its terms: the doses 1, 1, 2, 4, 8 end in their sum too.
    """
    names = [name for name, values in columns.items() if _is_sum(values, row)]
    if len({columns[name].tobytes() for name in names}) == 1:
        values = np.abs(np.nan_to_num(columns[names[0]]))
        return names if values[row] >= 3 * np.delete(values, row).max() and np.count_nonzero(values) > 5 else []
    return names
