"""Draws the two pictures of a race between solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glmjax.display.figures import axes_or_new, marker


def _style(index: int, length: int) -> dict[str, Any]:
    return {
        "marker": marker(index),
        "markersize": 5,
        "fillstyle": "none",
        "linewidth": 1.2,
        "markevery": slice(min(length, 30)),
    }


def draw_gaps(gaps: Mapping[str, np.ndarray], rounding: float, ax: Any) -> Any:
    """Draw each method's gap to the maximum log-likelihood by iteration, down to the level of `rounding`."""
    ax = axes_or_new(ax)
    for index, (label, gap) in enumerate(gaps.items()):
        ax.plot(np.maximum(gap, rounding), label=label, **_style(index, len(gap)))
    longest, first = max(map(len, gaps.values())), max(gap[0] for gap in gaps.values())
    ax.set(yscale="log", xlabel="iteration", ylabel="gap to the maximum log-likelihood")
    # A method that diverges leaves by the top.
    ax.set_ylim(rounding / 3, min(ax.get_ylim()[1], 1e4 * max(first, 1)))
    if longest > 40:
        ax.set_xscale("symlog", linthresh=10)
        ticks = [tick for tick in (0, 2, 4, 6, 8, 10, 30, 100, 300, 1000, 3000, 10_000) if tick < longest]
        ax.set_xticks(ticks, [str(tick) for tick in ticks])
        ax.set(xlim=(0, None), xlabel="iteration (log scale beyond 10)")
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="upper right" if longest <= 40 else "lower left", fontsize="small")
    return ax


def draw_paths(
    names: Sequence[str], paths: Mapping[str, Any], ticks: Any, heights: Any, maximum: Any, top: float, ax: Any
) -> Any:
    """Draw each method's path over the log-likelihood, which is `heights` on the grid `ticks` and `top` at `maximum`.

    A path has two columns: two coefficients, or one and its log-likelihood.
    """
    ax = axes_or_new(ax)
    if len(names) == 1:
        ax.plot(ticks[0], heights, color="0.6")
        ax.set(ylabel="log-likelihood", ylim=ax.get_ylim())
    else:
        drop = np.nanmax(np.append(heights, top)) - heights
        levels = 0.5 * 4.0 ** np.arange(-1, 12)
        levels *= max(1, 4 ** np.ceil(np.log(np.nanmedian(drop) / levels[-4] + 1e-9) / np.log(4)))
        ax.clabel(ax.contour(*ticks, drop, levels, colors="0.7", linewidths=0.7), fmt="-%g", fontsize=7)
        ax.plot(*maximum, "k+", markersize=12, zorder=3)
        ax.set(ylabel=names[1], ylim=ticks[1, [0, -1]])
    for index, (label, path) in enumerate(paths.items()):
        ax.plot(*path.T, label=label, **_style(index, len(path)))
    ax.set(xlabel=names[0], xlim=ticks[0, [0, -1]])
    ax.legend()
    return ax
