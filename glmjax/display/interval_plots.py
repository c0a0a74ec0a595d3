"""Draws estimates with their confidence limits: one to a line, or along a variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmjax.display.figures import axes_or_new, marker

Series = Mapping[str, Mapping[Any, np.ndarray]]  # by label and place: the estimate, and its lower and upper limits


def draw_intervals(series: Series, xlabel: str, ax: Any) -> Any:
    """Draw a line for each name, from the top down, with the series side by side in it."""
    names, is_new, ax = list(next(iter(series.values()))), ax is None, axes_or_new(ax)
    if is_new:
        ax.figure.set_figheight(min(1.3 + len(names) * (0.2 + 0.13 * len(series)), 20))
    ax.axvline(0, color="0.5", linewidth=0.8)
    for i, (label, rows) in enumerate(series.items()):
        centre, lower, upper = np.array(list(rows.values())).T
        places = np.arange(len(names)) + 0.7 * (i - (len(series) - 1) / 2) / len(series)
        ax.hlines(places, lower, upper, color=f"C{i}")
        ax.plot(centre, places, marker(i), color=f"C{i}", label=label, markersize=5)
        for place in places[np.isnan(centre)]:
            ax.text(0, place, " no finite estimate", color="0.4", fontsize="small", va="center")
    ax.set_yticks(range(len(names)), names)
    if len(series) == 1:
        # Among quantities of different units, an interval can be too short to see.
        right = ax.secondary_yaxis("right")
        right.set_yticks(
            places, ["" if np.isnan(x[0]) else "{:.3g} [{:.3g}, {:.3g}]".format(*x) for x in rows.values()]
        )
        right.tick_params(length=0, labelsize="small", labelcolor="0.3")
    ax.set(xlabel=xlabel, ylim=(len(names) - 0.5, -0.5))
    return _with_legend(ax, series)


def draw_bands(series: Series, xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw each series as a curve with its band."""
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.5", linewidth=0.8)
    for i, (label, rows) in enumerate(series.items()):
        x = sorted(rows)
        centre, lower, upper = np.array([rows[each] for each in x]).T
        ax.plot(x, centre, color=f"C{i}", label=label)
        ax.fill_between(x, lower, upper, color=f"C{i}", alpha=0.2, linewidth=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return _with_legend(ax, series)


def _with_legend(ax: Any, series: Series) -> Any:
    if any(series):
        columns = max(1, 70 // (8 + max(map(len, series))))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small")
    return ax
