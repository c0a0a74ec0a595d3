"""Keeps what a formula learnt from the data, to encode new data in the same way."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmjax.errors import DataWarning, InputError, warn
from glmjax.formulas.design import as_numbers, coded, design_matrix
from glmjax.formulas.expression import Expression, Values
from glmjax.formulas.factors import Factor
from glmjax.formulas.table import Table

Arrays = dict[str, np.ndarray]
Source = Expression | float
_STAND_INS = (0.0, 1.0, 1000.0)
_MISCOUNT = 1e-3  # above the rounding of a total, and far below one trial


@dataclass(frozen=True)
class Recipe:
    """A recipe gives a model's inputs as expressions. Terms are products of the labels of `variables`."""

    variables: dict[str, Expression]
    terms: dict[str, tuple[tuple[str, ...], ...]]
    offsets: dict[str, list[Source]]
    known: dict[str, Source]
    without_intercept: tuple[str, ...] = ()  # parameters that are coded as if they had one, which another holds

    def expressions(self) -> list[Expression]:
        """List everything that is computed from the data, the response and weights aside."""
        offsets = [source for sources in self.offsets.values() for source in sources]
        sources = [*self.variables.values(), *offsets, *self.known.values()]
        return [source for source in sources if isinstance(source, Expression)]


def column_of(source: Source, values: Mapping[Expression, Values], rows: np.ndarray, table: Table) -> np.ndarray:
    """Take a weight, offset or known value in `rows`. A constant stays a scalar."""
    if not isinstance(source, Expression):
        return np.asarray(source)
    numbers = as_numbers(source.label, values[source].data.iloc[rows], table)
    if numbers.ndim == 2 and numbers.shape[1] != 1:
        raise InputError(f"{source.label} must give one number for each row, but gives {numbers.shape[1]}.")
    return numbers.reshape(len(rows))


def complete_rows(values: Iterable[Values], table: Table) -> np.ndarray:
    """Find the positions of the rows in which nothing is missing."""
    missing = np.zeros(table.rows, dtype=bool)
    for value in values:
        missing |= value.missing
    return np.flatnonzero(~missing)


@dataclass(frozen=True, eq=False)
class Encoder:
    """An encoder turns new data into designs, offsets and known values, with the fit's levels and constants."""

    recipe: Recipe
    factors: dict[str, Factor]
    widths: dict[str, int]
    totals: tuple[str, Expression] | None  # the known argument that cbind supplies, and the response
    not_rowwise: tuple[str, ...]
    # Only some predictions need these two, and an unpickled fit may lack them.
    response: Expression | None = None
    weights: Source | None = None

    def reduced(self, new: Any, offsets: Collection[str], known: Collection[str]) -> "Encoder":
        """Copy the encoder without these offsets and known values, or any known value whose columns `new` lacks."""
        table, recipe = Table(new), self.recipe
        kept = {
            name: source
            for name, source in recipe.known.items()
            if name not in known and all(column in table for column in getattr(source, "columns", ()))
        }
        remaining = {parameter: sources for parameter, sources in recipe.offsets.items() if parameter not in offsets}
        return replace(self, recipe=replace(recipe, offsets=remaining, known=kept))

    def __call__(self, new: Any) -> tuple[Arrays, Arrays, Arrays]:
        """Return the designs, offsets and known values by name. A row that lacks a predictor is NaN in every design."""
        table = Table(new)
        for expression in self.recipe.expressions():
            for name in expression.columns:
                if name not in table:
                    raise InputError(f"{table.no_column(name)} The model needs it to predict.")
        for label in self.not_rowwise:
            warn(
                f"{label} depends on the other rows, and was computed afresh from the new data, so it may not mean "
                "what it meant in the fit. Use center() or scale(), which remember, or make it a column.",
                DataWarning,
            )
        values = {expression: expression.evaluate(table) for expression in self.recipe.expressions()}
        rows = complete_rows((values[variable] for variable in self.recipe.variables.values()), table)
        found = designs_of(self.recipe, self.factors, values, rows, table) if len(rows) else {}
        designs = {
            parameter: _filled_up(found[parameter][0] if found else np.empty((0, width)), rows, table.rows)
            for parameter, width in self.widths.items()
        }
        offsets, known = offsets_and_known(self.recipe, values, np.arange(table.rows), table)
        if self.totals is not None:
            name, response = self.totals
            if (totals := _totals(response, table)) is not None:
                known[name] = totals
        return designs, offsets, known


def _totals(response: Expression, table: Table) -> np.ndarray | None:
    """Add up a response's columns in new rows, or return None if the data do not tell their totals.

    They may do so without the outcome: the total of cbind(s, n - s) is the same whatever stands in for s.
    """
    given = {name: table[name] for name in response.columns if name in table}
    if not given:
        return None

    def with_stand_in(number: float) -> np.ndarray:
        columns = {}
        for multiple, name in enumerate(response.columns, 1):
            column = given.get(name, pd.Series(np.nan, range(table.rows)))
            is_numeric = column.ndim == 1 and column.dtype.kind == "f"
            columns[name] = column.fillna(multiple * number) if is_numeric else column
        counts = as_numbers(response.label, response.evaluate(Table(columns)).data, table)
        return counts.reshape(table.rows, -1).sum(axis=1)

    is_whole = len(given) == len(response.columns)
    if is_whole and not any(np.any(pd.isna(column)) for column in given.values()):
        return with_stand_in(np.nan)
    try:
        first, *others = map(with_stand_in, _STAND_INS)
    except InputError:
        if is_whole:
            raise
        return None
    determined = np.isclose(others, first, rtol=0, atol=_MISCOUNT).all(axis=0)
    return np.where(determined, first, np.nan) if is_whole or determined.any() else None


def _filled_up(matrix: Any, rows: np.ndarray, count: int) -> Any:
    """Put a design's rows in their places among `count`. The others are NaN, if it is sparse in one column."""
    if isinstance(matrix, np.ndarray):
        design = np.full((count, matrix.shape[1]), np.nan)
        design[rows] = matrix
        return design
    gaps = np.setdiff1d(np.arange(count), rows)
    places = np.append(rows[matrix.row], gaps), np.append(matrix.col, 0 * gaps)
    return sparse.coo_array((np.append(matrix.data, np.nan * gaps), places), (count, matrix.shape[1]))


def without_first_column(matrix: Any) -> Any:
    """Drop the first column of a dense or sparse matrix. Older versions of SciPy cannot slice every sparse format."""
    return matrix.tocsr()[:, 1:].tocoo() if sparse.issparse(matrix) else matrix[:, 1:]


def designs_of(
    recipe: Recipe, factors: Mapping[str, Factor], values: Mapping[Expression, Values], rows: np.ndarray, table: Table
) -> dict[str, tuple[Any, tuple[str, ...]]]:
    """Build each parameter's design in `rows`, with its column names."""
    variables = {
        label: coded(label, values[variable].data.iloc[rows], factors.get(label), table)
        for label, variable in recipe.variables.items()
    }
    designs = {parameter: design_matrix(terms, variables, len(rows)) for parameter, terms in recipe.terms.items()}
    for parameter in recipe.without_intercept:
        matrix, names = designs[parameter]
        designs[parameter] = without_first_column(matrix), names[1:]
    return designs


def offsets_and_known(
    recipe: Recipe, values: Mapping[Expression, Values], rows: np.ndarray, table: Table
) -> tuple[Arrays, Arrays]:
    """Compute each parameter's total offset, and the known values, in `rows`."""
    offsets = {
        parameter: sum((column_of(source, values, rows, table) for source in sources), np.zeros(len(rows)))
        for parameter, sources in recipe.offsets.items()
    }
    return offsets, {name: column_of(source, values, rows, table) for name, source in recipe.known.items()}
