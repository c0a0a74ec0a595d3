"""What the plots of a fit show: diagnostics, distributions, coefficients and effects. `display` draws them."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from glmjax.display.fit_plots import (
    POINTS,
    Survival,
    draw_bands,
    draw_diagnostics,
    draw_intervals,
    draw_rootogram,
    draw_survival,
    with_categories,
)
from glmjax.errors import InputError
from glmjax.inference.empirical import kaplan_meier, local_line, normal_scores, turnbull
from glmjax.inference.influence import concerned
from glmjax.model.censoring import is_censored
from glmjax.model.counts import as_counts
from glmjax.model.inputs.arrays import refuse_other_processes
from glmjax.results.covariance import Uncertainty
from glmjax.results.curves import groups
from glmjax.results.distribution import FittedDistribution, fitted_distributions, no_distribution
from glmjax.results.effects import marginal_effects
from glmjax.results.prediction import Predictions
from glmjax.results.record import Record
from glmjax.results.residuals import Residuals

_MOST_CURVES = 200  # that are averaged; from more, a systematic sample is taken
_MOST_COUNTS = 100
_PROBABILITIES_AT_ONCE = 2**17
_LIMITS = ["estimate", "lower", "upper"]
_FEWEST_FOR_A_CURVE = 5


def _residuals(record: Record, leverage: np.ndarray) -> tuple[np.ndarray, str]:
    """Return residuals that are about standard normal if the model holds, and their name."""
    shapes = record.shapes
    smooth_glm = shapes.is_classical and shapes.profiled and not record.metadata.family.support.discrete
    if not (no_distribution(record) or smooth_glm):
        is_random = record.metadata.family.support.discrete or is_censored(shapes.likelihood)
        label = "Randomised quantile residual" if is_random else "Quantile residual"
        return np.asarray(Residuals(record).residuals("quantile")), label
    deviances = np.asarray(Residuals(record).residuals("deviance"))
    with np.errstate(all="ignore"):
        scaled = deviances / np.sqrt(float(record.dispersion) * (1 - leverage))
    return scaled, "Standardised deviance residual"


def plot_diagnostics(record: Record, axes: Any) -> Any:
    """Draw the four diagnostic plots."""
    record.require_single("plot")
    shapes, rows, kept = record.shapes, record.present_rows, record.metadata.labels.rows
    fit = Residuals(record)
    leverage, cook = np.asarray(fit.leverage()), np.asarray(fit.cooks_distance())
    residuals, label = _residuals(record, leverage)
    primary = record.predictor_names[shapes.layout.primary]
    rank = int(np.sum(~record.aliased & ~record.is_held & concerned(shapes)))
    # The contours hold for the residual that Cook's distance is made of, which is Pearson's in a GLM.
    with np.errstate(all="ignore"):
        scores = np.sign(np.asarray(fit.residuals("deviance"))) * np.sqrt(cook * rank * (1 / leverage - 1))
    kind = "Pearson" if shapes.is_classical and shapes.traits.linear else "score"
    counts = as_counts(record.frequencies, len(rows))
    return draw_diagnostics(
        axes,
        names=rows if kept is None else kept[rows],
        predictor=np.asarray(Predictions(record).predict(kind=f"link:{primary}"))[rows],
        residuals=residuals[rows],
        label=label,
        leverage=leverage[rows],
        cook=cook[rows],
        rank=rank,
        scores=scores[rows],
        scores_label=f"Standardised {kind} residual",
        normal_scores=normal_scores(residuals[rows], counts),
        smooth=partial(local_line, counts=counts),
    )


def _rows(record: Record, what: str) -> tuple[dict[str, Any], Any, Any, np.ndarray]:
    """The present rows' arguments, the two ends of their responses, and how much each counts."""
    record.require_single(what)
    refuse_other_processes(record.problem.y)
    fitted = fitted_distributions(record, f"{what} needs")
    rows, counts, (lower, upper) = record.present_rows, record.frequencies, fitted.limits
    if record.metadata.family.dispersion is None:
        counts = counts * np.asarray(record.problem.weights)[rows]
    return {name: x[rows] for name, x in fitted.arguments.items()}, lower[rows], upper[rows], counts


def _names_of_codes(record: Record) -> dict[int, str]:
    """The level that each code stands for, where the two differ."""
    levels, codes = record.metadata.labels.levels, record.metadata.family.support.points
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
    support, (name, members) = record.metadata.family.support, groups(record, by)
    low, high = (
        np.broadcast_to(end, lower.shape) for end in support.ends({**record.metadata.family.arguments, **values})
    )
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
    if not record.metadata.family.support.discrete:
        raise InputError(f"A rootogram is for counts, and {record.family_name} is continuous. Use fit.plot().")
    values, y, upper, counts = _rows(record, "plot_rootogram")
    if (y != upper).any():
        raise InputError("A rootogram needs every count, but some are censored. Use fit.plot().")
    if largest is not None and (levels := record.numeric_levels):
        if largest not in levels:
            raise InputError(f"largest must be one of the categories {levels}, not {largest!r}.")
        largest = record.metadata.family.support.points[levels.index(largest)]
    least = min(y.min(), low if isinstance(low := record.metadata.family.support.low, float) else np.inf)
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


def plot_coefficients(record: Record, names: Any, level: float, covariance: str | None, cluster: Any, ax: Any) -> Any:
    """Draw coefficients with their intervals. Intercepts are left out unless they are named, or are all there is."""
    record.require_single("plot_coefficients")
    table = Uncertainty(record).table(level, covariance=covariance, cluster=cluster)
    layout, limits = record.shapes.layout, table[_LIMITS].to_numpy()
    if names is None:
        constant = np.array(layout.constant)[layout.owners]
        names = [j for j, name in enumerate(record.names) if not (constant[j] or name.split(":")[-1] == "Intercept")]
    places = [record.position_of(name) for name in ([names] if np.ndim(names) == 0 else names)] or range(len(limits))
    printed = record.printed_names
    series = {"": {printed[j]: np.where(record.infinite[j], np.nan, limits[j]) for j in places}}
    return draw_intervals(series, f"Coefficient, with {100 * level:g}% confidence interval", ax)


def _words(names: Any, values: Any) -> str:
    return ", ".join(f"{name} = {f'{x:g}' if isinstance(x, float) else x}" for name, x in zip(names, values))


def plot_effects(
    record: Record, variables: Any, at: Any, by: Any, kind: str, level: float, covariance: Any, cluster: Any, ax: Any
) -> Any:
    """Draw effects with their intervals or, along many values of one column, as curves with bands."""
    table = marginal_effects(record, variables, at, by, kind, level, covariance, cluster)
    keys, names = pd.DataFrame(list(table.index)), list(table.index.names)
    what = f"the mean of {record.metadata.labels.response}" if kind == "mean" else kind
    what = f"on {what}, with {100 * level:g}% confidence"
    rows = list(zip(map(list, keys.itertuples(index=False)), table[_LIMITS].to_numpy()))
    series: dict[str, dict[Any, np.ndarray]] = {}
    for j, column in enumerate(keys.iloc[:, j] for j in range(len(at or ()) + 1)):
        if j and pd.api.types.is_numeric_dtype(column) and column.nunique() >= _FEWEST_FOR_A_CURVE:
            is_alone, along = keys.iloc[:, 0].nunique() == 1, names.pop(j)
            for key, limits in rows:
                x, parts = key.pop(j), ["" if is_alone else key[0], _words(names[1:], key[1:])]
                series.setdefault(", ".join(filter(None, parts)), {})[x] = limits
            return draw_bands(series, along, f"Effect {f'of {keys.iloc[0, 0]} ' * is_alone}{what}", ax)
    for key, limits in rows:
        series.setdefault(_words(names[1:], key[1:]), {})[key[0]] = limits
    return draw_intervals(series, f"Effect {what}", ax)
