"""Marginal effects: how predictions change with a column of the data, averaged over the fitted rows.

Each effect is a weighted sum of predictions for copies of the data in which that column is changed. So it passes
through every term, offset and parameter, and serves every kind of prediction.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmjax import devices, tolerances
from glmjax.backend.execution import run
from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.fitting.analysis.delta import Linearised, delta_table
from glmjax.fitting.analysis.terms import encoder_of
from glmjax.fitting.formulas.factors import is_factor, levels_of, listed
from glmjax.fitting.results.fitted_values import read_kind, support_points
from glmjax.fitting.results.new_rows import new_problem, warn_unless_estimable
from glmjax.fitting.results.record import Record
from glmjax.fitting.results.uncertainty import check_level, choose
from glmjax.inference.prediction import Target, with_gradients
from glmjax.linalg.sparse import concrete_matrix
from glmjax.model.inputs.building import padded
from glmjax.model.problem import Problem

_JUMP = 1e-3  # a second difference of a design's column, as a share of its range, that no smooth transform gives
_MOST_LEVELS = 200  # of a factor that the user did not name, since each level takes a prediction of all rows
_COPIES_OF_GRADIENTS = 6


class Change(NamedTuple):
    """An effect, as the values to give a column and the multiples of the predictions there. Each may differ by row."""

    name: str
    values: Sequence[Any]
    multiples: Sequence[Any]


class Rows:
    """The fitted rows of a data frame, which can be predicted with some columns changed."""

    def __init__(self, record: Record) -> None:
        self.record, self.encoder = record, encoder_of(record, "marginal_effects", with_data=True)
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

    def problem(self, changed: Mapping[str, Any], needs_known: bool) -> Problem:
        """Encode the rows, with other values in some columns."""
        data = {name: pd.Series(values, range(len(self.kept))) for name, values in changed.items()}
        return new_problem(self.record, self.columns | data, None, None, needs_known)

    def changes(self, name: str, between: Any, at: Mapping[str, Any]) -> list[Change]:
        """List a column's effects: its slope, or each level against the first."""
        column, variables = self.columns[name], self.encoder.recipe.variables
        factors = {label: each for label, each in self.encoder.factors.items() if name in variables[label].columns}
        if between is None and not factors and column.dtype.kind == "f":
            return [_slope(name, column.to_numpy(), at.get(name, column))]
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
        first, *others = between
        return [Change(f"{name}[{other} - {first}]", (first, other), (-1, 1)) for other in others]


def _slope(name: str, fitted: np.ndarray, values: Any) -> Change:
    """Differentiate by three points, since a formula's transforms are NumPy's and beyond the reach of autodiff."""
    try:
        x = np.broadcast_to(np.asarray(values, float), fitted.shape)
    except ValueError:
        raise InputError(f"{name!r} holds numbers, but at= gives it {values!r}.") from None
    unit, share = np.nanstd(fitted) or 1.0, 3 * tolerances.difference_step()
    # Near zero the step shrinks, as a logarithm needs.
    step = share * np.where(x == 0, unit, np.clip(16 * abs(x), share * unit, unit))
    step = (x + step) - x
    # The points stay within the data's range, beyond which a spline or a root may not be defined.
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    shift = 1.0 * ((x >= low) & (x - step < low)) - ((x <= high) & (x + step > high))
    multiples = np.array([-0.5 - shift, 2 * shift, 0.5 - shift]) / step
    return Change(name, [x + (shift + k) * step for k in (-1, 0, 1)], list(np.nan_to_num(multiples)))


def _as_array(values: Any) -> np.ndarray:
    return values.toarray() if sparse.issparse(values) else values


def _warn_of_jumps(record: Record, name: str, three: Sequence[Problem]) -> None:
    for j, fitted in enumerate(record.problem.designs):
        before, centre, after = (concrete_matrix(each.designs[j], each.rows) for each in three)
        own = concrete_matrix(fitted, record.problem.rows)[record.present_rows]
        bends = abs(before - 2 * centre + after)
        jump = bends.nanmax(0).toarray() if sparse.issparse(bends) else np.fmax.reduce(bends, 0)
        span = _as_array(own.max(0) - own.min(0))
        if ((jump > _JUMP * span) & (span > 0)).any():
            warn(
                f"The model jumps or is vertical at some values of {name!r}, so its slope means nothing there. "
                f"Compare values instead, as in variables={{{name!r}: [low, high]}}.",
                AccuracyWarning,
            )


def _predicted(record: Record, new: Problem, target: Target) -> Any:
    """Predict some rows, with gradients. The many calls for one table are no sign of a user's loop."""
    warn_unless_estimable(record, new)
    arrays = record.problem, record.estimate._replace(trace=None), padded(new)
    found = run(with_gradients, (target,), *arrays, numbers=new.numbers, in_a_search=True, sparse=new.is_sparse)
    found = np.asarray(found)[: new.rows]
    if target.points or not new.is_sparse:
        return found
    designs = [sparse.csr_array(concrete_matrix(x, new.rows)) for x in new.designs]
    return sparse.hstack([found[:, :1], *(x * found[:, j, None] for j, x in enumerate(designs, 1))], "csr")


def _listed(values: Any) -> list[Any]:
    return [] if values is None else list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _groups(rows: Rows, by: Sequence[str]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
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
    rows: Rows, variables: Mapping[str, Any], at: Mapping[str, Any], by: Sequence[str], kind: str
) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """Yield each effect's labels, and its value followed by its gradient."""
    record, (groups, labels) = rows.record, _groups(rows, by)
    target, counts = read_kind(record, kind), record.frequencies
    if isinstance(target, list):
        first = record.predictor_names[target[0].position]
        raise InputError(f"{kind!r} is a vector. Name one element, as in kind={first!r}.")
    if target.scale == "probabilities":
        target = target._replace(points=support_points(record))
    categories = record.metadata.labels.levels or target.points
    shares = counts / np.bincount(groups, counts)[groups]
    averaging = sparse.csr_array((shares, (groups, np.arange(len(groups)))))
    count = 0
    for name, between in variables.items():
        settings = [dict(zip(at, values)) for values in product(*at.values())]
        by_setting = [rows.changes(name, between, setting) for setting in settings]
        count += sum(map(len, by_setting)) * len(labels) * max(len(target.points), 1)
        what = f"A table of {count:,} effects of {len(record.names):,} coefficients"
        devices.require_memory(_COPIES_OF_GRADIENTS * count * len(record.names), what, "Ask for fewer at a time.")
        for changes in zip(*by_setting):
            for change, setting in zip(changes, settings):
                needs_known = target.scale not in ("link", "parameter")
                problems = [rows.problem(setting | {name: values}, needs_known) for values in change.values]
                if len(problems) == 3:
                    _warn_of_jumps(record, name, problems)
                total: Any = 0
                for problem, multiple in zip(problems, change.multiples):
                    total = total + (_predicted(record, problem, target).T * (multiple * np.ones(len(groups)))).T
                means = _as_array(averaging @ total.reshape(len(groups), -1)).reshape(len(labels), *total.shape[1:])
                for label, mean in zip(labels, means):
                    key = (change.name, *setting.values(), *label)
                    yield from [(key, mean)] if mean.ndim == 1 else zip(((*key, c) for c in categories), mean)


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
    encoder = encoder_of(record, "marginal_effects", with_data=True)
    record.require_single("marginal_effects")
    check_level(level)
    choose(record, covariance, cluster)
    if variables is None:
        variables = _all_predictors(encoder)
    variables = dict(variables) if isinstance(variables, Mapping) else dict.fromkeys(_listed(variables))
    if not isinstance(at, Mapping | None):
        raise InputError(f"at maps columns to values, as in at={{'age': [20, 40]}}, and cannot be {at!r}.")
    at, by, rows = {name: _listed(values) for name, values in (at or {}).items()}, _listed(by), Rows(record)
    for name in [*variables, *at]:
        rows.require_changeable(name)
    if not (effects := list(_effects(rows, variables, at, by, kind))):
        raise InputError("There is no effect to compute: the model has no predictor, or variables= or at= is empty.")
    keys, numbers = [key for key, _ in effects], np.array([each for _, each in effects])
    names = ["effect", *at, *by, "category"][: len(keys[0])]
    index = pd.MultiIndex.from_tuples(keys, names=names)
    # As in a prediction, an aliased coefficient counts as 0.
    linearised = Linearised(numbers[:, 0], np.where(record.aliased, 0, numbers[:, 1:]))
    return delta_table(
        record, linearised, index if names[1:] else index.get_level_values(0), level, covariance, cluster
    )
