"""The derivatives of a formula's designs, offsets and known values in one column of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmjax.errors import AccuracyWarning, warn
from glmjax.formulas import differences
from glmjax.formulas.dual import DUAL_FUNCTIONS, Dual
from glmjax.formulas.encoder import Arrays, Encoder, designs_of, offsets_and_known
from glmjax.formulas.expression import Expression, Values
from glmjax.formulas.table import Table


def encoded_slopes(encoder: Encoder, name: str, table: Table, fitted: Table) -> tuple[dict[str, Any], Arrays, Arrays]:
    """Differentiate what the encoder gives for a table's rows. What does not depend on the column is left out.

    `fitted` holds the same rows as they were in the fit.
    """
    recipe, rows = encoder.recipe, np.arange(table.rows)
    values = {expression: expression.evaluate(table) for expression in recipe.expressions()}
    slopes = {
        each: _like(own, _slope(each, name, table, fitted)) for each, own in values.items() if name in each.columns
    }

    # The product rule. A term is linear in each variable, so those that share none can be changed together.
    moving = [label for label, variable in recipe.variables.items() if variable in slopes]
    shared = any(len(set(term) & set(moving)) > 1 for terms in recipe.terms.values() for term in terms)
    designs: dict[str, Any] = {}
    for labels in [[label] for label in moving] if shared else [moving]:
        changed = {recipe.variables[label]: slopes[recipe.variables[label]] for label in labels}
        zeros = {variable: _like(slope, 0.0) for variable, slope in changed.items()}
        terms = {parameter: own for parameter, own in recipe.terms.items() if set().union(*own) & set(labels)}
        part = replace(recipe, terms=terms, without_intercept=tuple(terms.keys() & recipe.without_intercept))
        whole, rest = (designs_of(part, encoder.factors, values | own, rows, table) for own in (changed, zeros))
        for parameter in terms:
            designs[parameter] = whole[parameter][0] - rest[parameter][0] + designs.get(parameter, 0)

    part = replace(
        recipe,
        offsets={parameter: [each for each in own if each in slopes] for parameter, own in recipe.offsets.items()},
        known={argument: source for argument, source in recipe.known.items() if source in slopes},
    )
    offset_slopes, known_slopes = offsets_and_known(part, slopes, rows, table)
    if encoder.totals is not None and name in (response := encoder.totals[1]).columns:
        known_slopes[encoder.totals[0]] = _slope(response, name, table, fitted).sum(1)
    return designs, offset_slopes, known_slopes


def _like(values: Values, numbers: np.ndarray | float) -> Values:
    """Put numbers in the place of an expression's values."""
    data = values.data
    if data.ndim == 1:
        return replace(values, data=pd.Series(np.ravel(numbers) + np.zeros(len(data))))
    return replace(values, data=pd.DataFrame(numbers + np.zeros(data.shape), columns=data.columns))


def _numbers(data: pd.Series | pd.DataFrame) -> np.ndarray:
    return data.to_numpy(dtype=float, na_value=np.nan).reshape(len(data), -1)


@np.errstate(all="ignore")
def _slope(expression: Expression, name: str, table: Table, fitted: Table) -> np.ndarray:
    """Differentiate an expression: exactly where dual numbers pass through it, and elsewhere by differences."""
    x, values = np.asarray(table[name], float), _numbers(expression.evaluate(table).data)
    slope = np.where(np.isnan(values), np.nan, 0.0)
    # A value that the expression fills in does not move.
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(values).all(1))
    if not len(rows):
        return slope

    def function(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _numbers(expression.compute(table, rows, {name: pd.Series(x)})[0])

    slope[rows], has_cases = _exact(expression, name, table, rows, values[rows])
    left = rows[~np.isfinite(slope[rows]).all(1)]
    is_rough = (has_cases or len(left) > 0) and differences.has_jump(function, rows, x[rows], values[rows])
    if len(left):
        then, values_then = np.asarray(fitted[name], float), _numbers(expression.evaluate(fitted).data)
        finite = np.isfinite(then) & np.isfinite(values_then).all(1)
        slope[left], rough = differences.slopes(function, left, x[left], then[finite], values_then[finite])
        is_rough |= bool(rough.any())
    if is_rough:
        warn(
            f"{expression.label} jumps or is vertical at some value of {name!r}, and a slope does not show what "
            f"happens there. Compare values instead, as in variables={{{name!r}: [low, high]}}.",
            AccuracyWarning,
        )
    return slope


def _exact(
    expression: Expression, name: str, table: Table, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the slopes, with NaN where dual numbers give none, and whether the expression is defined by cases."""
    column = Dual(np.asarray(table[name], float)[rows], np.ones(len(rows)), [])
    try:
        result = expression.run(expression.inputs(table, rows) | {name: column}, DUAL_FUNCTIONS)
        if not isinstance(result, Dual):
            result = Dual(np.asarray(result, float), np.zeros(values.shape), [])
        slope = np.array(result.slope).reshape(values.shape)
        # A user's function may treat a dual in a way of its own.
        slope[~np.isclose(result.value.reshape(values.shape), values, atol=0)] = np.nan
        for ties in column.ties:
            slope[ties] = np.nan
    except Exception:  # the user's code can raise anything
        return np.full(values.shape, np.nan), True
    return slope, bool(column.ties)
