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


def _could_be_summary(values: np.ndarray) -> bool:
    """Whether the last value is blank, the largest or the mean, as in a row that sums up the rest."""
    others = values[:-1][np.isfinite(values[:-1])]
    return not (len(others) and values[-1] < others.max()) or bool(np.isclose(values[-1], others.mean(), _ROUNDING))


def summed_columns(columns: Mapping[str, np.ndarray], row: int) -> list[str]:
    """The columns in which a row holds the sum of all other rows, if that is too much for chance.

    One column may do so by chance, as the doses 1, 1, 2, 4, 8 do. It counts only in the last row, if the sum dwarfs
    its terms and no other column speaks against it.
    """
    names = [name for name, values in columns.items() if _is_sum(values, row)]
    if len({columns[name].tobytes() for name in names}) != 1:
        return names
    sizes = np.abs(np.nan_to_num(columns[names[0]]))
    dwarfs = row == len(sizes) - 1 and sizes[-1] >= 3 * sizes[:-1].max() and np.count_nonzero(sizes) > 5
    return names if dwarfs and all(map(_could_be_summary, columns.values())) else []
