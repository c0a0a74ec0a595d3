"""Pictures of coefficients and of marginal effects, from their tables."""

from typing import Any

import numpy as np
import pandas as pd

from glmjax.display.interval_plots import draw_bands, draw_intervals
from glmjax.fitting.analysis.effects import marginal_effects
from glmjax.fitting.reporting.table import coefficient_table
from glmjax.fitting.results.record import Record

_LIMITS = ["estimate", "lower", "upper"]
_FEWEST_FOR_A_CURVE = 5


def plot_coefficients(record: Record, names: Any, level: float, covariance: str | None, cluster: Any, ax: Any) -> Any:
    """Draw coefficients with their intervals. Intercepts are left out unless they are named, or are all there is."""
    record.require_single("plot_coefficients")
    layout, limits = record.shapes.layout, coefficient_table(record, level, covariance, cluster)[_LIMITS].to_numpy()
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
