"""Turns evaluated expressions into numbers: design matrices, by formulaic, and single columns."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor as FormulaFactor
from formulaic.parser.types import Term
from formulaic.transforms import C
from scipy import sparse

from glmjax.backend.memory import require_memory
from glmjax.errors import InputError
from glmjax.formulas.checks import is_text, numbers_as_text
from glmjax.formulas.factors import Factor
from glmjax.formulas.table import Table, as_column
from glmjax.model.inputs.labels import term_of

_NUMBERS_A_COLUMN = 100  # its name, and its entries in a fit's vectors


def as_numbers(label: str, data: pd.Series | pd.DataFrame, table: Table) -> np.ndarray:
    """Convert to floats, with NaN where a value is missing. `data` is indexed by row of the table."""
    if data.ndim == 2:
        return data.to_numpy(dtype=float)
    if data.dtype == "category":
        data = as_column(data.astype(object)).set_axis(data.index)
    if data.dtype.kind in "biuf":
        return data.to_numpy(dtype=float, na_value=np.nan)
    if is_text(data):
        row = data.first_valid_index()
        raise InputError(
            numbers_as_text(label, data, table)
            or f"{label!r} must hold numbers, but holds text: {data[row]!r} in {table.row(row)}."
        )
    mend = " Convert it to a number of days or years." if data.dtype.kind in "mM" else ""
    raise InputError(f"{label!r} must hold real numbers, but holds {data.dtype}.{mend}")


class _KeptName:
    """A wrapper for a name that begins with two underscores, whose column formulaic would otherwise leave out."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __eq__(self, other: object) -> bool:
        return self.name == getattr(other, "name", other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return self.name


def _kept_names(names: Iterable[Any]) -> list[Any]:
    return [_KeptName(name) if isinstance(name, str) and name.startswith("__") else name for name in names]


class LongFactor(NamedTuple):
    """A factor of many levels with treatment contrasts, as each row's code, so that no level needs a dense column.

    formulaic sees three marks in place of the levels, and so decides the contrasts and the order of the columns. Every
    row has the middle mark. Its columns are then spread out over the levels by the rows' codes.
    """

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
                require_memory(_NUMBERS_A_COLUMN * count, f"The term {term}, with {count:,} columns or more,")
                new += [names[j].replace(mark, str(level)) for level in self.levels[skipped:] for j in columns]
        entries = matrix.tocoo()
        steps = self.codes[entries.row] - lowest[entries.col]
        places, kept = first[entries.col] + stride[entries.col] * steps, (steps >= 0) & (entries.data != 0)
        return sparse.coo_array(
            (entries.data[kept], (entries.row[kept], places[kept])), (len(self.codes), len(new))
        ), new


def _marks(number: int) -> list[str]:
    return [f"\0{number}{letter}\0" for letter in "abc"]


def coded(label: str, data: pd.Series | pd.DataFrame, factor: Factor | None, table: Table) -> Any:
    """Put a variable in the form in which `design_matrix` takes it."""
    if factor is not None and factor.is_long:
        return LongFactor(factor.categorical(label, data, table).cat.codes.to_numpy(), factor.levels)
    if factor is not None:
        column, levels = factor.categorical(label, data, table), _kept_names(factor.levels)
        return C(column.cat.rename_categories(levels), factor.contrasts, levels=levels)
    numbers = as_numbers(label, data, table)
    return numbers if numbers.ndim == 1 else dict(zip(_kept_names(data.columns), numbers.T))


def design_matrix(
    terms: tuple[tuple[str, ...], ...], variables: Mapping[str, Any], rows: int
) -> tuple[Any, tuple[str, ...]]:
    """Build the design matrix and its column names from terms that are products of `coded` variables.

    With a long factor the matrix is one of SciPy's sparse arrays.
    """
    used = dict.fromkeys(label for term in terms for label in term)
    long = {label: variables[label] for label in used if isinstance(variables[label], LongFactor)}
    variables = {**variables, **{label: factor.stand_in(j) for j, (label, factor) in enumerate(long.items())}}
    # formulaic tells factors apart by their text alone, and a column may be called 1.
    one = "1."
    while one in variables:
        one += "0"
    constant = [FormulaFactor(one, eval_method="literal")]
    formula = SimpleFormula(
        [Term([FormulaFactor(label, eval_method="lookup") for label in term] or constant) for term in terms]
    )
    materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context=variables)
    try:
        with np.errstate(invalid="ignore"):  # a row of weight zero may hold an infinity
            matrix: Any = materializer.get_model_matrix(
                formula, output="sparse" if long else "numpy", na_action="ignore"
            )
    except (FormulaicError, ValueError, IndexError) as error:
        raise InputError(f"Cannot code the formula's factors: {error}") from error
    names = list(matrix.model_spec.column_names)
    for j, factor in enumerate(long.values()):
        matrix, names = factor.spread(j, matrix, names)
    return matrix if long else np.asarray(matrix, dtype=float), tuple(names)
