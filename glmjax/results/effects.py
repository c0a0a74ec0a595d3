"""Marginal effects: how predictions change with a column of the data, averaged over the fitted rows.

An effect is a slope of the prediction, or a difference of two for copies of the data in which that column is changed.
So it passes through every term, offset and parameter, and serves every kind of prediction.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmjax.backend.memory import require_memory
from glmjax.errors import InputError, unknown_choice
from glmjax.formulas.factors import is_factor, levels_of, listed
from glmjax.formulas.slopes import encoded_slopes
from glmjax.formulas.table import Table
from glmjax.inference.prediction import Quantity
from glmjax.inference.sensitivities import Sensitivity, of_prediction, of_slope
from glmjax.model.problem import Problem
from glmjax.results.covariance import check_level, choose
from glmjax.results.delta import Linearised, delta_table
from glmjax.results.new_rows import new_problem, warn_unless_estimable
from glmjax.results.prediction import needs_weights, read_kind, support_points
from glmjax.results.record import Record

_MOST_LEVELS = 200  # of a factor that the user did not name, since each level takes a prediction of all rows
_COPIES_OF_GRADIENTS = 6


class FittedFrame:
    """The fitted rows of a data frame, which can be predicted with some columns changed."""

    def __init__(self, record: Record) -> None:
        self.record, self.encoder = record, record.metadata.labels.encoder
        labels: Any = record.metadata.labels
        self.table, self.kept = labels.table, labels.rows[record.present_rows]
        self.expressions = [*self.encoder.recipe.expressions(), *(self.encoder.totals or ())[1:]]
        self.columns = {name: self.column(name) for each in self.expressions for name in each.columns}

    def column(self, name: str) -> Any:
        """Take a column in the fitted rows."""
        values = self.table[name]
        return values[self.kept] if values.ndim > 1 else values.iloc[self.kept].reset_index(drop=True)

    def require_changeable(self, name: str) -> None:
        """Raise an error unless the model uses this column, and each row's value bears on that row alone."""
        if name not in self.columns:
            raise unknown_choice("column of the model", name, self.columns)
        if self.columns[name].ndim > 1:
            raise InputError(f"{name!r} has several columns. Give each its own name in the data.")
        for each in self.expressions:
            if name in each.columns and (each.label in self.encoder.not_rowwise or each.is_sequential):
                raise InputError(
                    f"{each.label} depends on other rows, so {name!r} cannot be changed in one row alone. Use center() "
                    "or scale(), which remember, or make it a column."
                )

    def _changed(self, setting: Mapping[str, Any]) -> dict[str, Any]:
        return self.columns | {name: pd.Series(value, range(len(self.kept))) for name, value in setting.items()}

    def _problem(self, setting: Mapping[str, Any], quantity: Quantity) -> Problem:
        problem = new_problem(self.record, self._changed(setting), None, None, quantity.is_of_response)
        warn_unless_estimable(self.record, problem)
        if needs_weights(self.record, quantity):
            return replace(problem, weights=np.asarray(self.record.problem.weights)[self.record.present_rows])
        return problem

    def prediction(self, setting: Mapping[str, Any], quantity: Quantity) -> Sensitivity:
        """Predict the rows, with other values in some columns."""
        return of_prediction(self.record.problem, self.record.estimate, self._problem(setting, quantity), quantity)

    def slope(self, name: str, setting: Mapping[str, Any], quantity: Quantity) -> Sensitivity:
        """Differentiate those predictions in one column."""
        table = Table(self._changed(setting))
        if table[name].dtype.kind not in "fb":
            raise InputError(f"{name!r} holds numbers, but at= gives it {setting[name]!r}.")
        new = self._problem(setting, quantity)
        slopes = encoded_slopes(self.encoder, name, table, Table(self.columns))
        return of_slope(self.record.problem, self.record.estimate, new, quantity, *slopes)

    def compared(self, name: str, between: Any) -> Sequence[Any] | None:
        """List the values of a column to compare with the first of them, or return None if it has a slope."""
        column, variables = self.columns[name], self.encoder.recipe.variables
        factors = {label: each for label, each in self.encoder.factors.items() if name in variables[label].columns}
        if between is None and not factors and column.dtype.kind == "f":
            return None
        if between is None:
            own = levels_of(column.dropna())
            # The order is the fit's, which relevel or levels= may have changed.
            orders = [[x for x in each.levels if x in own] for each in factors.values() if set(own) <= set(each.levels)]
            if not (orders or is_factor(column)):
                cause = f"enters the factor {next(iter(factors))}" if factors else f"holds {column.dtype}"
                raise InputError(
                    f"{name!r} has no slope, since it {cause}. Say which values to compare, as in "
                    f"variables={{{name!r}: [low, high]}}, or choose other variables."
                )
            between = orders[0] if orders else own
        if np.ndim(between) != 1 or len(between) < 2:
            raise InputError(
                f"Give at least two values of {name!r} to compare, not {listed(np.ravel(between).tolist())}."
            )
        return list(between)


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _groups(rows: FittedFrame, by: Sequence[str]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Return each row's group, and each group's levels."""
    levels, codes = [], np.zeros((len(rows.kept), len(by)), int)
    for j, name in enumerate(by):
        if not isinstance(name, str):
            raise InputError("by takes the name of a column of the data, or a list of names.")
        if pd.isna(column := rows.column(name)).any():
            raise InputError(f"by={name!r} is missing in {rows.table.row(rows.kept[pd.isna(column).argmax()])}.")
        levels.append(levels_of(column))
        codes[:, j] = pd.Index(levels[j]).get_indexer(pd.Index(column.tolist()))
    found, groups = np.unique(codes, axis=0, return_inverse=True) if by else ([()], np.zeros(len(codes), int))
    return groups.ravel(), [tuple(own[code] for own, code in zip(levels, group)) for group in found]


def _effects(
    rows: FittedFrame, variables: Mapping[str, Any], at: Mapping[str, Any], by: Sequence[str], kind: str
) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """Yield each effect's labels, and its value followed by its gradient."""
    record, (groups, labels) = rows.record, _groups(rows, by)
    quantity, counts = read_kind(record, kind), record.frequencies
    if isinstance(quantity, list):
        first = record.predictor_names[quantity[0].position]
        raise InputError(f"{kind!r} is a vector. Name one element, as in kind={first!r}.")
    if quantity.scale == "probabilities":
        quantity = quantity._replace(points=support_points(record))
    categories = record.metadata.labels.levels or quantity.points
    shares = counts / np.bincount(groups, counts)[groups]
    averaging = sparse.csr_array((shares, (groups, np.arange(len(groups)))))
    settings = [dict(zip(at, values)) for values in product(*at.values())]

    def average(name: str, setting: dict[str, Any], value: Any) -> np.ndarray:
        return rows.prediction(setting | {name: value}, quantity).averaged(averaging)

    def changes(name: str, values: Sequence[Any] | None) -> Iterator[tuple[str, list[np.ndarray]]]:
        """Name each effect of a column, and give its averages at each setting."""
        if values is None:
            yield name, [rows.slope(name, setting, quantity).averaged(averaging) for setting in settings]
            return
        first, *others = values
        at_settings = [partial(average, name, setting) for setting in settings]
        before = [at_setting(first) for at_setting in at_settings]
        for other in others:
            yield f"{name}[{other} - {first}]", [after(other) - base for after, base in zip(at_settings, before)]

    count = 0
    for name, between in variables.items():
        values = rows.compared(name, between)
        count += (len(values) - 1 if values else 1) * len(settings) * len(labels) * max(len(quantity.points), 1)
        what = f"A table of {count:,} effects of {len(record.names):,} coefficients"
        require_memory(_COPIES_OF_GRADIENTS * count * len(record.names), what, "Ask for fewer at a time.")
        for effect, by_setting in changes(name, values):
            for setting, means in zip(settings, by_setting):
                for label, mean in zip(labels, means):
                    key = (effect, *setting.values(), *label)
                    yield from zip([(*key, each) for each in categories] if quantity.points else [key], mean)


def _all_predictors(encoder: Any) -> list[str]:
    for label, factor in encoder.factors.items():
        if len(factor.levels) > _MOST_LEVELS:
            raise InputError(
                f"{label} has {len(factor.levels):,} levels, and the effect of each takes a prediction of all rows. "
                "Name the columns that you want, as in marginal_effects(['x']). This factor may be among them."
            )
    return [name for each in encoder.recipe.variables.values() for name in each.columns]


def marginal_effects(
    record: Record, variables: Any, at: Any, by: Any, kind: str, level: float, covariance: str | None, cluster: Any
) -> pd.DataFrame:
    """Tabulate the effects, as `Fit.marginal_effects` describes."""
    record.require_frame("marginal_effects")
    encoder = record.metadata.labels.encoder
    record.require_single("marginal_effects")
    check_level(level)
    choose(record, covariance, cluster)
    if variables is None:
        variables = _all_predictors(encoder)
    variables = dict(variables) if isinstance(variables, Mapping) else dict.fromkeys(_listed(variables))
    if not isinstance(at, Mapping | None):
        raise InputError(f"at maps columns to values, as in at={{'age': [20, 40]}}, and cannot be {at!r}.")
    at, by, rows = {name: _listed(values) for name, values in (at or {}).items()}, _listed(by), FittedFrame(record)
    for name in [*variables, *at]:
        rows.require_changeable(name)
    if not (effects := list(_effects(rows, variables, at, by, kind))):
        raise InputError("There is no effect to compute: the model has no predictor, or variables= or at= is empty.")
    keys, numbers = [key for key, _ in effects], np.array([each for _, each in effects])
    names = ["effect", *at, *by, "category"][: len(keys[0])]
    index = pd.MultiIndex.from_tuples(keys, names=names)
    # As in a prediction, an aliased coefficient counts as 0.
    linearised = Linearised(numbers[:, 0], np.where(record.aliased, 0, numbers[:, 1:]))
    index = index if names[1:] else index.get_level_values(0)
    return delta_table(record, linearised, index, level, covariance, cluster, of_averages=True)
