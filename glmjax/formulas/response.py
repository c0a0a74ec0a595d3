"""Reads the left side of a formula: numbers, Booleans, two levels of text, or successes and failures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmjax.errors import InputError
from glmjax.formulas.checks import lookalikes, missing_marks, numbers_as_text
from glmjax.formulas.design import as_numbers
from glmjax.formulas.expression import Values
from glmjax.formulas.factors import is_factor, levels_of, listed
from glmjax.formulas.table import TEXT, Table


@dataclass(frozen=True)
class Response:
    """The response as numbers, the totals if it had two columns, and what the summary should say."""

    y: Any  # an array, or for categories also a `pd.Categorical`
    trials: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def read_response(
    label: str, values: Values, rows: np.ndarray, table: Table, binary: bool, categorical: bool = False
) -> Response:
    """Read the response in `rows`. `binary` tells whether the family describes successes and failures."""
    data = values.data.iloc[rows]
    if categorical:
        return Response(_categories(label, data, values))
    if data.ndim == 2:
        counts = as_numbers(label, data, table)
        if counts.shape[1] > 2:
            raise InputError(f"The response {label} has {counts.shape[1]} columns. Write cbind(successes, failures).")
        return Response(counts[:, 0], counts.sum(axis=1) if counts.shape[1] == 2 else None)
    if data.dtype.kind == "b":
        return Response(as_numbers(label, data, table), notes=(f"Success is {label} = True.",))
    if not (is_factor(data) or values.declared):
        return Response(as_numbers(label, data, table))

    levels = levels_of(data)
    if not any(isinstance(level, str) for level in levels) and not (binary and len(levels) == 2 and values.declared):
        return Response(as_numbers(label, data, table))
    if cause := numbers_as_text(label, data.astype(TEXT), table) if not values.declared else None:
        raise InputError(f"The response {cause}")
    if not binary:
        raise InputError(
            f"The response {label!r} is text ({listed(levels)}), but this family needs numbers. "
            "Two levels of text suit a family of successes and failures, such as the binomial."
        )
    failure, success = _two_levels(label, data, levels, values)
    y = (data == success).to_numpy(dtype=float)
    return Response(y, notes=(f"Success is {label} = {success!r}, and failure is {failure!r}.",))


def _categories(label: str, data: Any, values: Values) -> Any:
    """Keep a response in categories as it is, but for any order that the formula gives its levels."""
    if data.ndim == 2:
        raise InputError(
            f"The response {label} has several columns, but must be one category for each row. For a table of counts, "
            "give each count a row, and pass them as frequencies=."
        )
    levels, declared = levels_of(data), values.declared
    if is_factor(data):
        _check_spelling(label, levels)
    if not declared or (declared.levels is None and declared.reference is None):
        return data.array if data.dtype == "category" else data.to_numpy()
    return pd.Categorical(data.astype(object), _in_order(label, data, levels, values))


def _two_levels(label: str, data: pd.Series, levels: list, values: Values) -> list:
    """Order a binary response's levels as failure, then success."""
    _check_spelling(label, levels)
    if len(levels := _in_order(label, data, levels, values)) != 2:
        raise InputError(
            f"A text response needs two levels, but {label!r} has {len(levels)}: {listed(levels)}. "
            f'Say which is the success, as in "{label} == {levels[-1]!r} ~ ...",'
            " or use the ordinal or the categorical family."
        )
    return levels


def _check_spelling(label: str, levels: list) -> None:
    if group := lookalikes(levels):
        raise InputError(
            f"The response {label!r} has the levels {listed(group)}, which differ only in spaces, capitals or "
            f"punctuation. Clean the column, as with .replace({group[1]!r}, {group[0]!r})."
        )
    if marks := missing_marks(levels):
        raise InputError(
            f"The response {label!r} has the level {marks[0]!r}, which looks like a missing value. "
            f"Read the file with na_values=[{marks[0]!r}]."
        )


def _in_order(label: str, data: pd.Series, levels: list, values: Values) -> list:
    declared = values.declared
    if declared and declared.levels is not None and set(levels) <= set(declared.levels):
        levels = list(declared.levels)
    elif declared and declared.levels is not None:
        raise InputError(f"The response {label} has levels that it does not list: {listed(levels)}.")
    elif data.dtype == "category" and len(data.cat.categories) == 2:
        levels = list(data.cat.categories)
    if declared and declared.reference is not None:
        if declared.reference not in levels:
            raise InputError(f"The response {label} has no level {declared.reference!r}, only {listed(levels)}.")
        levels.sort(key=lambda level: level != declared.reference)
    return levels
