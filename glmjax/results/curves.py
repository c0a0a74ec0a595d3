"""The data of a fit and its fitted mean along one predictor, for `Fit.plot_curve`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmjax.backend.execution import probe
from glmjax.display.fit_plots import POINTS, Curve, draw_curves, level_text
from glmjax.errors import DataWarning, InputError, unknown_choice, warn
from glmjax.formulas.factors import is_factor, levels_of
from glmjax.model.censoring import response_limits, uncensored
from glmjax.model.counts import median_row, modal_row, quantile
from glmjax.model.inputs.arrays import refuse_other_processes
from glmjax.model.problem import Problem
from glmjax.results.covariance import values_by_row
from glmjax.results.prediction import Predictions
from glmjax.results.record import Record

_MOST_GROUPS = 10  # Matplotlib has no more colours


class Sweep(NamedTuple):
    """A sweep is one predictor in the fitted rows and along a grid, with the arguments of `predict` for the grid.

    For a factor the grid holds the levels, and `observed` the place of each row's level among them.
    """

    name: str
    observed: np.ndarray
    grid: Any
    arguments: dict[str, Any]
    holds_others: bool = False
    by_level: bool = False


def _chosen(x: str | None, varying: list[str]) -> str:
    if x is None and len(varying) != 1:
        raise InputError(f"Say which predictor to draw against: one of {varying}, or one number a row.")
    if x is not None and x not in varying:
        raise unknown_choice("predictor", x, varying)
    return x or varying[0]


def _typical_row(values: Any, counts: np.ndarray) -> int:
    """Find a row with the median of numbers, and otherwise with the commonest value."""
    if values.dtype.kind == "f":
        return median_row(np.asarray(values).reshape(len(values), -1)[:, 0], counts)
    return modal_row(pd.Series(values).factorize(sort=True, use_na_sentinel=False)[0], counts)


def _typical(values: np.ndarray, counts: np.ndarray) -> Any:
    return values[median_row(values, counts)]


def _typical_known(record: Record, rows: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    return {name: _typical(np.asarray(x)[rows], counts) for name, x in record.problem.known.items() if np.ndim(x)}


def _sweep_frame(record: Record, x: str | None, rows: np.ndarray, by: str | None = None, member: int = 0) -> Sweep:
    """Sweep x, with the predictor `by` as it is in the present row `member`."""
    labels: Any = record.metadata.labels
    recipe, table, kept = labels.encoder.recipe, labels.table, labels.rows[rows]
    columns = {c: getattr(table[c], "array", table[c])[kept] for each in recipe.expressions() for c in each.columns}
    predictors = dict.fromkeys(c for variable in recipe.variables.values() for c in variable.columns)
    if by is not None:
        del predictors[_chosen(by, list(predictors))]
    name = _chosen(x, list(predictors))
    if table[name].ndim > 1:
        raise InputError(f"{name!r} has several columns. Pass one number a row to draw against.")
    column = table[name].iloc[kept]
    factors = [factor for label, factor in labels.encoder.factors.items() if name in recipe.variables[label].columns]
    by_level = bool(factors) or is_factor(column) or column.dtype.kind != "f"
    if by_level:
        own = levels_of(column.dropna())
        # The order is the fit's, which relevel or levels= may have changed.
        grid: Any = next((factor.levels for factor in factors if set(factor.levels) == set(own)), own)
        places = {level: place for place, level in enumerate(grid)}
        observed = np.array([places.get(level, np.nan) for level in column])
        swept = columns[name][[np.argmax(observed == place) for place in range(len(grid))]]
    else:
        observed, grid = column.to_numpy(), np.linspace(column.min(), column.max(), POINTS)
        swept = grid
    counts = record.frequencies
    new = {c: own[[member if c == by else _typical_row(own, counts)] * len(grid)] for c, own in columns.items()}
    new[name] = swept
    arguments = {"new": new, "known": _typical_known(record, rows, counts)}
    return Sweep(name, observed, grid, arguments, len(predictors) > 1, by_level)


def _sweep_designs(record: Record, x: str | None, rows: np.ndarray) -> Sweep:
    problem = record.problem.densified()
    parts = {p: (d, problem.layout.slices[problem.layout.groups[p].start]) for p, d in problem.matrices.items()}
    columns = {n: c for d, part in parts.values() for n, c in zip(record.names[part], np.asarray(d)[rows].T)}
    # A column that two parameters share is one predictor.
    distinct = {values.tobytes(): name for name, values in reversed(columns.items()) if np.ptp(values) > 0}
    name = _chosen(x, [name for name in columns if name in distinct.values()])
    if record.metadata.labels.formula is not None and len(distinct) > 1:
        warn(
            f"The fit's data frame was lost in pickling, so the curve varies the design's column {name!r} alone, and "
            "holds each other column at its median, even one that is made from the same variable. Fit it again.",
            DataWarning,
        )
    grid, observed = np.unique(columns[name], return_inverse=True)
    if not (by_level := len(grid) == 2):
        grid, observed = np.linspace(grid[0], grid[-1], POINTS), columns[name]
    counts = record.frequencies
    held = {n: np.full(len(grid), _typical(c, counts)) for n, c in columns.items()}
    swept = {n: grid if (c == columns[name]).all() else held[n] for n, c in columns.items()}
    given = zip(problem.likelihood.free, problem.offsets)
    offsets = {p: _typical(np.asarray(o)[rows], counts) for p, o in given if o is not None}
    new = {p: np.column_stack([swept[n] for n in record.names[part]]) for p, (_, part) in parts.items()}
    arguments = {"new": new, "offset": offsets, "known": _typical_known(record, rows, counts)}
    return Sweep(name, observed, grid, arguments, len(distinct) > 1, by_level)


def groups(record: Record, by: Any) -> tuple[str | None, dict[str | None, np.ndarray]]:
    """The name of a grouping, and for each level a mask of the present rows. With no grouping they are one group."""
    rows, labels = record.present_rows, record.metadata.labels
    if by is None:
        return None, {None: np.ones(len(rows), bool)}
    column = pd.Series(values_by_row(record, by, "by")[rows])
    source = labels.table[by] if isinstance(by, str) else by
    levels = [level for level in levels_of(pd.Series(source).dropna()) if (column == level).any()]
    if len(levels) > _MOST_GROUPS:
        raise InputError(f"by has {len(levels)} different values, and at most {_MOST_GROUPS} groups can be drawn.")
    name = by if isinstance(by, str) else str(getattr(by, "name", None) or "Group")
    return name, {level_text(level): np.asarray(column == level) for level in levels}


def _responses(problem: Problem) -> tuple[Any, ...]:
    return uncensored(problem).y, *response_limits(problem)


def _by_category(record: Record, curve: Curve, by_level: bool) -> list[Curve]:
    """Split a curve of probabilities. A category's data are its shares, by level or in tenths of the rows."""
    problem, x, curves = record.problem, curve.x, []
    counts = np.asarray(problem.weights)[record.present_rows] * record.frequencies
    levels = record.metadata.labels.levels or problem.layout.points
    deciles = quantile(x, record.frequencies, np.arange(1, 10) / 10)
    _, bins = np.unique(x if by_level else deciles.searchsorted(x), return_inverse=True)
    for level, point, band in zip(levels, problem.layout.points, curve.band.swapaxes(0, 1)):
        places, shares = (np.bincount(bins, counts * own) / np.bincount(bins, counts) for own in (x, curve.y == point))
        curves.append(Curve(str(level), places, shares, np.stack([shares, shares]), curve.grid, band))
    return curves


def _band(record: Record, level: float, **arguments: Any) -> np.ndarray:
    """Predict with limits, which are NaN after selection."""
    if not record.shapes.has_errors:
        return np.asarray(Predictions(record).predict(**arguments))[..., None] * [1, np.nan, np.nan]
    return np.asarray(Predictions(record).predict(**arguments, level=level))


def plot_curve(record: Record, x: Any, by: Any, level: float, ax: Any) -> Any:
    """Draw the data with the fitted mean and its band. Successes out of trials are shown as proportions.

    For categories, draw the probability of each.
    """
    record.require_single("plot_curve")
    refuse_other_processes(record.problem.y)
    problem, rows, labels = record.problem, record.present_rows, record.metadata.labels
    trials = np.broadcast_to(problem.known.get(record.metadata.family.support.high, 1.0), problem.rows)[rows]  # type: ignore[arg-type]
    with np.errstate(invalid="ignore"):
        responses = np.stack(probe(_responses, (), problem))[:, rows] / trials
    kind = "probabilities" if problem.layout.points else "mean"
    if problem.layout.points and by is not None:
        raise InputError("For categories each curve is one category's probability, so there is no room for by=.")
    (name, members), curves, held = groups(record, by), [], False
    for label, own in members.items():
        if x is None or isinstance(x, str):
            if by is not None and not isinstance(by, str):
                raise InputError("by= must name a predictor of the formula, unless x holds one number a row.")
            if labels.table is None:
                sweep = _sweep_designs(record, x, rows)
            else:
                sweep = _sweep_frame(record, x, rows, by, int(np.argmax(own)))
            weight = _typical(np.asarray(problem.weights)[rows], record.frequencies)
            band = _band(record, level, **sweep.arguments, weights=weight, kind=kind) / _typical(
                trials, record.frequencies
            )
            offsets = (np.asarray(offset)[rows] for offset in problem.offsets if offset is not None)
            held = sweep.holds_others or any(np.ptp(offset) > 0 for offset in offsets)
        else:
            observed = values_by_row(record, x, "x")[rows].astype(float)
            order = np.flatnonzero(own)[np.argsort(observed[own])]
            sweep = Sweep(str(getattr(x, "name", None) or "x"), observed, observed[order], {})
            band = (_band(record, level, kind=kind)[rows].T / trials).T[order]
        curves.append(Curve(label, sweep.observed[own], responses[0, own], responses[1:, own], sweep.grid, band))
    xlabel = sweep.name + (" (all else held at typical values)" if held else "")
    if problem.layout.points:
        curves = _by_category(record, curves[0], sweep.by_level)
        return draw_curves(curves, level, sweep.by_level, xlabel, "Probability", labels.response, ax)
    ylabel = labels.response + ("" if (trials == 1).all() else ", as a proportion")
    return draw_curves(curves, level, sweep.by_level, xlabel, ylabel, name, ax)
