"""Draws a fitted distribution over the observed one: survival curves, and a rootogram."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from glmjax.display.figures import axes_or_new, legend_above


class Survival(NamedTuple):
    """One group's survival function, fitted along a grid and estimated from the data alone."""

    label: str | None
    grid: np.ndarray
    fitted: np.ndarray
    times: np.ndarray
    estimate: np.ndarray  # just after each of the times
    censored: np.ndarray  # the times at which a row was last seen


def draw_survival(curves: Sequence[Survival], estimator: str, steps: bool, xlabel: str, by: str | None, ax: Any) -> Any:
    """Draw fitted survival over the estimate, with a tick where a row was censored. With `steps` y is discrete."""
    ax = axes_or_new(ax)
    for index, curve in enumerate(curves):
        colour, own = f"C{index}", f"C{index}" if by else "0.2"
        times, estimate = np.append(curve.grid[0], curve.times), np.append(1, curve.estimate)
        to_the_end = np.append(times, curve.grid[-1]), np.append(estimate, estimate[-1])
        ax.step(*to_the_end, where="post", color=own, linewidth=1, label=None if by else estimator)
        ax.plot(curve.censored, estimate[np.searchsorted(curve.times, curve.censored, "right")], "|", color=own)
        style = {"linestyle": "--", "drawstyle": "steps-post" if steps else "default"}
        ax.plot(curve.grid, curve.fitted, color=colour, label=curve.label or "Fitted", **style)
    ax.set(xlabel=xlabel, ylabel="Survival", ylim=(-0.02, 1.02))
    return legend_above(ax, by and f"{by}: fitted (dashed) and {estimator} (solid)")


def with_categories(ax: Any, names: Mapping[int, str]) -> Any:
    """Write the names of categories, if there are any, where the horizontal axis has their codes."""
    low, high = ax.get_xlim()
    if shown := [code for code in names if low <= code <= high]:
        ax.set_xticks(shown, [names[code] for code in shown])
    return ax


def draw_rootogram(counts: np.ndarray, observed: np.ndarray, expected: np.ndarray, xlabel: str, ax: Any) -> Any:
    """Hang the roots of the observed frequencies from those of the expected, so that a good fit ends at the axis."""
    ax, top, length = axes_or_new(ax), np.sqrt(expected), np.sqrt(observed)
    ax.bar(counts, length, bottom=top - length, color="0.8", label="Observed")
    ax.plot(counts, top, "o-", color="C0", markersize=min(5, 200 / len(counts)), label="Expected")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.locator_params("x", integer=True)
    ax.set(xlabel=xlabel, ylabel="Square root of the frequency")
    return legend_above(ax)
