"""Codes factors of many levels without a column for each level.

formulaic sees three marks in place of the levels, and so decides the contrasts and the order of the columns. Every row
has the middle mark. Its columns are then spread out over the levels by the rows' codes.
"""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import C
from scipy import sparse

from glmjax import devices
from glmjax.model.inputs.labels import term_of

_NUMBERS_A_COLUMN = 100  # its name, and its entries in a fit's vectors


class LongFactor(NamedTuple):
    """A factor with treatment contrasts, as each row's code and the levels."""

    codes: np.ndarray
    levels: tuple[Any, ...]

    def stand_in(self, number: int) -> Any:
        """The variable that formulaic codes in its place. `number` tells it from the other long factors."""
        marks = _marks(number)
        return C(pd.Series(pd.Categorical.from_codes(np.ones(len(self.codes), np.int8), marks)), None, levels=marks)

    def spread(self, number: int, matrix: Any, names: list[str]) -> tuple[Any, list[str]]:
        """A design and its names, with the columns of the marks replaced by those of the levels."""
        marks, new = _marks(number), list[str]()
        first, stride, lowest = (np.zeros(len(names), int) for _ in range(3))
        for mark, run in groupby(range(len(names)), lambda j: next((x for x in marks if x in names[j]), None)):
            columns = list(run)
            first[columns] = len(new) + np.arange(len(columns))
            if mark is None:
                new += [names[j] for j in columns]
            elif mark == marks[1]:
                skipped = int(f"[T.{mark}]" in names[columns[0]])
                stride[columns], lowest[columns] = len(columns), skipped
                count, term = len(columns) * len(self.levels), term_of(names[columns[0]])
                devices.require_memory(_NUMBERS_A_COLUMN * count, f"The term {term}, with {count:,} columns or more,")
                new += [names[j].replace(mark, str(level)) for level in self.levels[skipped:] for j in columns]
        entries = matrix.tocoo()
        steps = self.codes[entries.row] - lowest[entries.col]
        places, kept = first[entries.col] + stride[entries.col] * steps, (steps >= 0) & (entries.data != 0)
        return sparse.coo_array(
            (entries.data[kept], (entries.row[kept], places[kept])), (len(self.codes), len(new))
        ), new


def _marks(number: int) -> list[str]:
    return [f"\0{number}{letter}\0" for letter in "abc"]
