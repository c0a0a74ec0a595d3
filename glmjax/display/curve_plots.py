"""Draws a fitted curve with its confidence band, and a profile likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glmjax.display.figures import axes_or_new, legend_above, point_style

POINTS = 128


class Curve(NamedTuple):
    """One group's data, and along a grid its fitted mean with the lower and upper limits, as the columns of `band`."""

    label: str | None
    x: np.ndarray
    y: np.ndarray
    limits: np.ndarray  # two rows, the ends of what is known of each y
    grid: Any
    band: np.ndarray


def level_text(level: Any) -> str:
    """Write a level of a factor."""
    return f"{level:g}" if isinstance(level, float) else str(level)


def draw_curves(
    curves: Sequence[Curve], level: float, by_level: bool, xlabel: str, ylabel: str, by: str | None, ax: Any
) -> Any:
    """Draw each group's data, fitted mean and band.

    If `by_level`, the grid holds a factor's levels, and `x` the place of each row's level among them.
    """
    ax, style = axes_or_new(ax), point_style(sum(len(curve.x) for curve in curves))
    confidence, width = f"{100 * level:g}% confidence", 0.6 / len(curves) * by_level
    for index, curve in enumerate(curves):
        grid, colour, shift = curve.grid, f"C{index}", (index - (len(curves) - 1) / 2) * width
        centre, lower, upper = np.where(np.isfinite(curve.band), curve.band, np.nan).T
        line = {"color": colour, "label": curve.label or "Fitted mean"}
        band = {"color": colour, "label": None if by or np.isnan(lower).all() else confidence}
        if by_level:
            ax.plot(np.arange(len(grid)) + shift, centre, "o", **line)
            ax.vlines(np.arange(len(grid)) + shift, lower, upper, **band)
        else:
            ax.plot(grid, centre, **line)
            ax.fill_between(grid, lower, upper, alpha=0.2, linewidth=0, **band)
        _draw_data(ax, curve, curve.x + shift - width / 6, style, colour if by else None)
    if by_level:
        ax.set_xticks(np.arange(len(grid)), list(map(level_text, grid)))
        ax.set_xlim(-0.5, len(grid) - 0.5)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return legend_above(ax, by and f"{by}: fitted values, with {confidence}")


def _draw_data(ax: Any, curve: Curve, x: np.ndarray, style: dict[str, Any], colour: str | None) -> None:
    """Draw the responses. A censored one is a triangle that points to where it lies, or a line between its ends."""
    (lower, upper), y = curve.limits, curve.y
    exact, closed = lower == upper, np.isfinite(curve.limits).all(0)
    ax.scatter(x[exact], y[exact], color=colour or "0.2", label=None if colour else "Observed", **style)
    label = None if colour else "Censored"
    for rows, shape in ((upper == np.inf, "^"), (lower == -np.inf, "v"), (closed & ~exact, "|")):
        if rows.any():
            look, label = {"color": colour or "C1", "label": label}, None
            if shape == "|":
                ax.vlines(x[rows], lower[rows], upper[rows], alpha=style["alpha"] / 2, **look)
            else:
                ax.scatter(x[rows], y[rows], marker=shape, **look, **style | {"s": 1.8 * style["s"]})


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
