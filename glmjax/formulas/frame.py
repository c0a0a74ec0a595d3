"""Turns formulas and a data frame into the arrays of a model, in NumPy alone."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmjax.errors import DataWarning, InputError, warn
from glmjax.formulas.checks import totals_warning
from glmjax.formulas.encoder import (
    Arrays,
    Encoder,
    Recipe,
    Source,
    column_of,
    complete_rows,
    designs_of,
    offsets_and_known,
    without_first_column,
)
from glmjax.formulas.expression import Expression, Values
from glmjax.formulas.factors import Factor, find_factor, is_factor
from glmjax.formulas.response import read_response
from glmjax.formulas.syntax import as_python, mask, parse_right, split, unmask
from glmjax.formulas.table import Table
from glmjax.model.counts import as_counts
from glmjax.model.inputs.checks import OPEN_ENDS
from glmjax.model.inputs.labels import Labels

Products = tuple[tuple[str, ...], ...]
_DOT = re.compile(r"(?<![\w)\]`'\"])\.(?!\w)")


@dataclass(frozen=True)
class ModelFrame:
    """A model frame holds a model's arrays, for the rows of the data that `labels` names. Dicts are by parameter."""

    designs: Arrays
    y: Any
    weights: np.ndarray | None
    frequencies: np.ndarray | None
    offsets: Arrays
    known: Arrays
    labels: Labels

    def without_intercept(self, parameter: str) -> "ModelFrame":
        """Take the intercept out of a design. Its factors stay coded against a reference level."""
        recipe = self.labels.encoder.recipe
        return self._with(
            replace(recipe, without_intercept=(*recipe.without_intercept, parameter)),
            self.designs | {parameter: without_first_column(self.designs[parameter])},
            {**self.labels.columns, parameter: self.labels.columns[parameter][1:]},
        )

    def handed_over(self, parameter: str, heir: str) -> "ModelFrame":
        """Take a parameter's design away, and give it to another unless that has its own."""

        def moved(parts: Mapping[str, Any]) -> dict[str, Any]:
            return {heir: parts[parameter]} | {name: part for name, part in parts.items() if name != parameter}

        recipe = self.labels.encoder.recipe
        return self._with(replace(recipe, terms=moved(recipe.terms)), moved(self.designs), moved(self.labels.columns))

    def _with(self, recipe: Recipe, designs: Arrays, columns: Mapping[str, Any]) -> "ModelFrame":
        encoder = replace(self.labels.encoder, recipe=recipe, widths={name: len(own) for name, own in columns.items()})
        return replace(self, designs=designs, labels=replace(self.labels, columns=columns, encoder=encoder))


def model_frame(
    formulas: Mapping[str, str],
    data: Any,
    *,
    weights: Any = None,
    frequencies: Any = None,
    offsets: Mapping[str, Any] | None = None,
    known: Mapping[str, Any] | None = None,
    trials: str | None = None,
    binary: bool = False,
    intervals: bool = False,
    categorical: bool = False,
    scope: Mapping[str, Any] | None = None,
) -> ModelFrame:
    """Evaluate a formula for each parameter, the first with the response, and drop incomplete rows from all.

    `trials` is the known argument that takes the totals of cbind(successes, failures), `binary` allows a
    response of two levels and `categorical` one of any number, `intervals` makes it the lower end to the known
    `upper`, and `scope` holds the caller's variables.
    """
    table, scope = Table(data), scope or {}
    if table.rows == 0:
        raise InputError("The data have no rows.")
    response, recipe = _read(formulas, offsets or {}, known or {}, table, scope)
    given = {"weights": weights, "frequencies": frequencies}
    sources = {name: _source(name, each, table, scope) for name, each in given.items() if each is not None}
    expressions = [
        response,
        *recipe.expressions(),
        *(each for each in sources.values() if isinstance(each, Expression)),
    ]
    values: dict[Expression, Values] = {}
    if (counts := sources.get("frequencies")) is not None:
        if isinstance(counts, Expression):
            values[counts] = counts.evaluate(table)
        table.counts = as_counts(column_of(counts, values, np.arange(table.rows), table), table.rows)
    values = {each: values.get(each) or each.evaluate(table) for each in expressions}
    rows, notes = _drop_incomplete(values, table)
    upper = recipe.known.get("upper") if intervals else None
    if isinstance(upper, Expression) and (count := (values[response].missing != values[upper].missing).sum()):
        warn(f"{count} rows lack one end, and were dropped. {OPEN_ENDS}", DataWarning)

    by_row = {name: column_of(source, values, rows, table) * np.ones(len(rows)) for name, source in sources.items()}
    counted = rows[np.all(list(by_row.values()), axis=0)] if by_row else rows
    closed = [] if intervals else [response]
    for expression in [*closed, *recipe.variables.values(), *(s for o in recipe.offsets.values() for s in o)]:
        if isinstance(expression, Expression):
            _require_finite(expression, values[expression], counted, table)

    outcome = read_response(response.label, values[response], rows, table, binary, categorical)
    totals, known_values = offsets_and_known(recipe, values, rows, table)
    if outcome.trials is not None:
        known_values[_trials_argument(response, values[response], trials, recipe, counted, table)] = outcome.trials

    factors, cautions = {}, []
    for label, variable in recipe.variables.items():
        value = values[variable]
        if value.declared or is_factor(value.data):
            factors[label], found = find_factor(label, value.data.iloc[rows], value.declared, table)
            cautions += found
    used = dict.fromkeys(name for each in expressions for name in each.columns)
    if totals_row := totals_warning(used, counted, table):
        cautions.append(totals_row)
    for caution in cautions:
        warn(caution, DataWarning)

    designs = designs_of(recipe, factors, values, rows, table)
    encoder = Encoder(
        recipe,
        factors,
        widths={parameter: len(names) for parameter, (_, names) in designs.items()},
        totals=(trials, response) if trials and outcome.trials is not None else None,
        not_rowwise=tuple(each.label for each in recipe.expressions() if not each.is_rowwise(table, values[each])),
        response=response,
        weights=sources.get("weights"),
    )
    columns = {parameter: names for parameter, (_, names) in designs.items()}
    of_frame: dict[str, Any] = {"rows": rows, "table": table, "frame_rows": table.rows, "index": table.index}
    labels = Labels(columns, response.label, notes=(*outcome.notes, *notes, *cautions), encoder=encoder, **of_frame)
    matrices = {parameter: matrix for parameter, (matrix, _) in designs.items()}
    weights, frequencies = by_row.get("weights"), by_row.get("frequencies")
    return ModelFrame(matrices, outcome.y, weights, frequencies, totals, known_values, labels)


def wider_design(
    encoder: Encoder, terms: Products, text: str, table: Table, rows: np.ndarray, scope: Mapping[str, Any]
) -> tuple[np.ndarray, tuple[str, ...], Products, dict[str, Factor]]:
    """Build in a fit's rows the design of some of its terms and those of `text`, in which a dot stands for the first.

    Return it with the names of its columns, its terms and the factors.
    """
    dot = " + ".join(":".join(map(mask, term)) for term in terms if term) or "1"
    side = parse_right(split(_DOT.sub(f"({dot})", text), table.names)[1], [])
    if side.offsets:
        raise InputError("An offset has no coefficient to test. Fit both models, and compare their aic.")
    labels = {code: unmask(code, "`") for term in side.terms for code in term}
    variables, factors = dict(encoder.recipe.variables), dict(encoder.factors)
    new = {label: Expression(code, table, scope) for code, label in labels.items() if label not in variables}
    values = {variable: variable.evaluate(table) for variable in (variables | new).values()}
    for label, variable in new.items():
        value = values[variable]
        if (gaps := value.missing[rows]).any():
            raise InputError(
                f"{label} is missing in {gaps.sum()} of the fitted rows, first in {table.row(rows[gaps.argmax()])}. "
                "Both models need the same rows: drop those from the data, and fit again."
            )
        _require_finite(variable, value, rows, table)
        if value.declared or is_factor(value.data):
            factors[label], cautions = find_factor(label, value.data.iloc[rows], value.declared, table)
            for caution in cautions:
                warn(caution, DataWarning)
    wider = {frozenset(term): term for term in terms}
    for term in filter(None, side.terms):
        wider.setdefault(frozenset(labels[code] for code in term), tuple(labels[code] for code in term))
    products = tuple(sorted(wider.values(), key=len))
    matrix, names = designs_of(Recipe(variables | new, {"": products}, {}, {}), factors, values, rows, table)[""]
    return matrix, names, products, factors


def _read(
    formulas: Mapping[str, str],
    offsets: Mapping[str, Any],
    known: Mapping[str, Any],
    table: Table,
    scope: Mapping[str, Any],
) -> tuple[Expression, Recipe]:
    """Read the response, and everything else that the formulas and arguments ask of the data."""
    primary = next(iter(formulas))
    sides = {parameter: split(formula, table.names) for parameter, formula in formulas.items()}
    if not sides[primary][0]:
        raise InputError(f"The formula {formulas[primary]!r} has no response. Write it as 'y ~ x'.")
    response = Expression(sides[primary][0], table, scope)
    others = [name for name in table.names if name not in response.columns]

    variables, terms = {}, {}
    codes: dict[str, str] = {}
    summands: dict[str, list[Source]] = defaultdict(list)
    for parameter, (left, right) in sides.items():
        if parameter != primary and left not in ("", parameter):
            raise InputError(f"The formula for {parameter!r} takes no response. Write '~{unmask(right, '`')}'.")
        side = parse_right(right, others)
        if (sides[primary][0],) in side.terms:
            raise InputError(f"The response {response.label!r} is also a predictor. Take it off the right side.")
        for code in dict.fromkeys(code for term in side.terms for code in term):
            label = unmask(code, "`")
            if codes.setdefault(label, code) != code and label in table and not label.isidentifier():
                raise InputError(f"{label} is both a column and an expression in the formula. Rename the column.")
            variables[label] = Expression(code, table, scope)
        terms[parameter] = tuple(tuple(unmask(code, "`") for code in term) for term in side.terms)
        for code in side.offsets:
            summands[parameter].append(Expression(code, table, scope))
    for parameter, given in offsets.items():
        name = "offset" if parameter == primary else f"offset_{parameter}"
        summands[parameter].append(_source(name, given, table, scope))
    sources = {name: _source(name, given, table, scope) for name, given in known.items()}
    return response, Recipe(variables, terms, dict(summands), sources)


def _source(name: str, given: Any, table: Table, scope: Mapping[str, Any]) -> Source:
    """Read an argument that is a column's name, an expression, a constant or an array."""
    if isinstance(given, str):
        if given in table:
            return Expression.of_column(given, table)
        return Expression(as_python(given, table.names), table, scope)
    if np.ndim(given) == 0:
        try:
            return float(given)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a column's name, a number or an array, not {given!r}.") from error
    # An array becomes a column, so that it loses the same rows. New data must then have that column.
    while name in table:
        name += "_"
    table.add(name, given)
    return Expression.of_column(name, table)


def _drop_incomplete(values: Mapping[Expression, Values], table: Table) -> tuple[np.ndarray, list[str]]:
    rows = complete_rows(values.values(), table)
    if len(rows) == table.rows:
        return rows, []
    counts = {expression.label: value.missing.sum() for expression, value in values.items() if value.missing.any()}
    where = ", ".join(f"{count} in {label}" for label, count in counts.items())
    for expression, value in values.items():
        if value.undefined.any():
            fault = (
                f"{expression.label} is not defined in {value.undefined.sum()} of {table.rows} rows, "
                f"first in {_describe(expression, int(np.argmax(value.undefined)), table)}."
            )
            if not len(rows):
                raise InputError(f"No row is left to fit: {fault}")
            warn(f"{fault} They were dropped.", DataWarning)
    if not len(rows):
        raise InputError(f"No row is left to fit: each of the {table.rows} has a missing value ({where}).")
    return rows, [f"{table.rows - len(rows)} of {table.rows} rows dropped for missing values ({where})."]


def _describe(expression: Expression, row: int, table: Table) -> str:
    inputs = [f"{name} = {table[name][row]}" for name in expression.columns if name != expression.label]
    return table.row(row) + (f", where {', '.join(inputs)}" if inputs else "")


def _require_finite(expression: Expression, value: Values, rows: np.ndarray, table: Table) -> None:
    if value.data.ndim == 2 or value.data.dtype.kind == "f":
        infinite = np.isinf(value.data.to_numpy()).reshape(table.rows, -1).any(axis=1)[rows]
        if infinite.any():
            raise InputError(
                f"{expression.label} is infinite in {_describe(expression, rows[np.argmax(infinite)], table)}. "
                "Correct the value, change the transform or leave the row out."
            )


def _trials_argument(
    response: Expression, value: Values, trials: str | None, recipe: Recipe, rows: np.ndarray, table: Table
) -> str:
    """Name the known argument that takes the totals of a response of two columns, if that is a sound use."""
    if trials is None:
        raise InputError(
            f"The response {response.label} needs a family whose support ends at a known total, as the binomial's "
            "does: support=Integers(0, 'trials')."
        )
    if trials in recipe.known:
        raise InputError(f"The response {response.label} already gives {trials!r}. Take it out of known=.")
    negative = (value.data.to_numpy()[rows] < 0).any(axis=1)
    if negative.any():
        raise InputError(
            f"{response.label} has a negative count in {_describe(response, rows[np.argmax(negative)], table)}. "
            "Its columns are the successes and the failures."
        )
    return trials
