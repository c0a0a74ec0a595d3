"""Draws a fitted curve with its confidence band, and a profile likelihood."""

from typing import Any

import numpy as np

from glmjax.display.figures import axes_or_new, point_style

POINTS = 128


def draw_curve(
    x: np.ndarray,
    y: np.ndarray,
    censored: np.ndarray,
    grid: Any,
    band: np.ndarray,
    level: float,
    by_level: bool,
    xlabel: str,
    ylabel: str,
    ax: Any,
) -> Any:
    """Draw the data, and along `grid` the columns of `band`: the fitted mean, and its lower and upper limits.

    If `by_level`, the grid holds a factor's levels, and `x` the place of each row's level among them.
    """
    ax, band = axes_or_new(ax), np.where(np.isfinite(band), band, np.nan)
    _draw_band(ax, grid, band, f"{100 * level:g}% confidence", by_level)
    x, style = x - 0.1 * by_level, point_style(len(x)) | {"color": "0.2"}
    ax.scatter(x[~censored], y[~censored], label="Observed", **style)
    if censored.any():
        ax.scatter(x[censored], y[censored], label="Censored", **style | {"marker": "^", "color": "C1"})
    ax.set(xlabel=xlabel, ylabel=ylabel)
    # Above the axes, since data and band may fill every corner.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small", columnspacing=1)
    return ax


def _draw_band(ax: Any, grid: np.ndarray, band: np.ndarray, label: str, by_level: bool) -> None:
    centre, lower, upper = band.T
    if by_level:
        places = np.arange(len(grid))
        ax.plot(places, centre, "o", color="C0", label="Fitted mean")
        ax.vlines(places, lower, upper, color="C0", label=label)
        ax.set_xticks(places, [f"{level:g}" if isinstance(level, float) else str(level) for level in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    else:
        ax.plot(grid, centre, color="C0", label="Fitted mean")
        ax.fill_between(grid, lower, upper, color="C0", alpha=0.2, linewidth=0, label=label)


def draw_profile(
    name: str, values: Any, statistic: Any, estimate: float, se: float, level: float, cutoff: float, ends: Any, ax: Any
) -> Any:
    """Draw a profile log-likelihood beside its quadratic approximation, with the interval's cutoff and ends."""
    ax, drop = axes_or_new(ax), cutoff / 2
    ax.plot(values, -statistic / 2, color="C0", label="Profile")
    if np.isfinite(se):
        z = np.linspace(-1.3, 1.3, POINTS) * np.sqrt(cutoff)
        ax.plot(estimate + se * z, -(z**2) / 2, "--", color="C1", label="Quadratic (Wald)")
    ax.axhline(-drop, color="0.5", linewidth=0.8, label=f"{100 * level:g}% cutoff")
    ax.vlines([end for end in ends if np.isfinite(end)], -2 * drop, -drop, color="C0", linestyle=":")
    ax.set(xlabel=name, ylabel="Log-likelihood, less its maximum", ylim=(-2 * drop, 0.1 * drop))
    ax.legend(loc="lower center")
    return ax
