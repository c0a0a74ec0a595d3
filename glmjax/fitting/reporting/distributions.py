"""A fit's distribution beside that of its data, for `Fit.plot_survival` and `Fit.plot_rootogram`."""

from numbers import Integral
from typing import Any

import numpy as np

from glmjax.display.curve_plots import POINTS
from glmjax.display.distribution_plots import Survival, draw_rootogram, draw_survival, with_categories
from glmjax.errors import InputError
from glmjax.fitting.reporting.curve import groups
from glmjax.fitting.results.distribution import FittedDistribution
from glmjax.fitting.results.record import Record
from glmjax.fitting.results.simulation import fitted_distributions
from glmjax.inference.diagnostics.empirical import kaplan_meier, turnbull
from glmjax.model.inputs.arrays import refuse_other_processes

_MOST_CURVES = 200  # that are averaged; from more, a systematic sample is taken
_MOST_COUNTS = 100
_PROBABILITIES_AT_ONCE = 2**17


def _rows(record: Record, what: str) -> tuple[dict[str, Any], Any, Any, np.ndarray]:
    """The present rows' arguments, the two ends of their responses, and how much each counts."""
    record.require_single(what)
    refuse_other_processes(record.problem.y)
    fitted = fitted_distributions(record, f"{what} needs")
    rows, counts, (lower, upper) = record.present_rows, record.frequencies, fitted.limits
    if record.family.dispersion is None:
        counts = counts * np.asarray(record.problem.weights)[rows]
    return {name: x[rows] for name, x in fitted.arguments.items()}, lower[rows], upper[rows], counts


def _names_of_codes(record: Record) -> dict[int, str]:
    """The level that each code stands for, where the two differ."""
    levels, codes = record.metadata.labels.levels, record.family.support.points
    return {} if levels in (None, tuple(codes)) else dict(zip(codes, map(str, levels or ())))


def _distinct(record: Record, values: dict[str, Any], counts: np.ndarray, most: int) -> tuple[Any, np.ndarray]:
    """The distribution of the distinct rows, or of `most` that stand for them, and the count of each."""
    table = np.column_stack(list(values.values()))
    _, first, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(places.ravel(), counts)
    if len(first) > most:
        share = totals.sum() / most
        first, totals = first[np.searchsorted(totals.cumsum(), (np.arange(most) + 0.5) * share)], np.full(most, share)
    chosen = {name: x[first] for name, x in values.items()}
    return FittedDistribution(record.family, chosen, np.ones(len(first), bool)), totals


def plot_survival(record: Record, by: Any, ax: Any) -> Any:
    """Draw each group's average fitted survival over the estimate from its data alone."""
    values, lower, upper, counts = _rows(record, "plot_survival")
    support, (name, members) = record.family.support, groups(record, by)
    low, high = (np.broadcast_to(end, lower.shape) for end in support.ends({**record.family.arguments, **values}))
    one_sided = ((lower == upper) | (upper == np.inf)).all()
    if ((low != low[0]).any() and not one_sided) or ((high != high[0]).any() and not support.discrete):
        raise InputError(
            "plot_survival allows for truncation that differs by row only as delayed entry, with right censoring. "
            "Use fit.plot(), whose quantile residuals allow for any."
        )
    curves = []
    for label, rows in members.items():
        own, first, last = {key: x[rows] for key, x in values.items()}, lower[rows], upper[rows]
        ends = np.concatenate([low[rows], first, last])
        grid = np.linspace(max(ends[np.isfinite(ends)].min(), low[rows].min()), ends[np.isfinite(ends)].max(), POINTS)
        grid = np.unique(np.floor(grid)) if support.discrete else grid
        if isinstance(support.low, str):
            # The estimate is of survival from the first entry, so the fitted curves must start there too.
            own[support.low] = np.full(len(first), low[rows].min())
        if one_sided:
            times, estimate = kaplan_meier(first, first == last, counts[rows], low[rows] - support.discrete)
        else:
            times, estimate = turnbull(first, last, counts[rows])
        fitted, totals = _distinct(record, own, counts[rows], _MOST_CURVES)
        average = np.asarray(fitted.sf(grid[:, None])) @ totals / totals.sum()
        curves.append(Survival(label, grid, average, times, estimate, first[(last == np.inf) & one_sided]))
    estimator, response = ("Kaplan–Meier", record.metadata.labels.response) if one_sided else ("Turnbull", "Response")
    return with_categories(
        draw_survival(curves, estimator, support.discrete, response, name, ax), _names_of_codes(record)
    )


def plot_rootogram(record: Record, largest: int | None, ax: Any) -> Any:
    """Draw the observed and the expected frequency of each count."""
    if not record.family.support.discrete:
        raise InputError(f"A rootogram is for counts, and {record.family.name} is continuous. Use fit.plot().")
    values, y, upper, counts = _rows(record, "plot_rootogram")
    if (y != upper).any():
        raise InputError("A rootogram needs every count, but some are censored. Use fit.plot().")
    if largest is not None and (levels := record.numeric_levels):
        if largest not in levels:
            raise InputError(f"largest must be one of the categories {levels}, not {largest!r}.")
        largest = record.family.support.points[levels.index(largest)]
    least = min(y.min(), low if isinstance(low := record.family.support.low, float) else np.inf)
    least = least if y.min() - least < _MOST_COUNTS / 2 else y.min()
    if largest is not None and not (isinstance(largest, Integral) and largest >= least):
        raise InputError(f"largest must be a whole number, at least {least:g}, not {largest!r}.")
    shown = np.arange(least, (min(y.max(), least + _MOST_COUNTS) if largest is None else largest) + 1)
    fitted, totals = _distinct(record, values, counts, len(y))
    pieces = np.array_split(shown, min(len(shown), 1 + len(shown) * len(totals) // _PROBABILITIES_AT_ONCE))
    expected = np.concatenate([np.asarray(fitted.pdf(piece[:, None])) @ totals for piece in pieces])
    observed = np.bincount((np.minimum(y, shown[-1] + 1) - least).round().astype(int), counts, len(shown))
    beyond = counts[y > shown[-1]].sum()
    xlabel = record.metadata.labels.response + f" ({beyond:,g} larger counts are not shown)" * bool(beyond)
    return with_categories(draw_rootogram(shown, observed[: len(shown)], expected, xlabel, ax), _names_of_codes(record))
