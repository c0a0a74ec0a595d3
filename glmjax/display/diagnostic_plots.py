"""Draws the four diagnostic plots of a regression."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glmjax.display.figures import point_style, pyplot
from glmjax.errors import InputError

Smoother = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

_LABELLED = 3
_GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}


def _trend(ax: Any, x: np.ndarray, y: np.ndarray, smooth: Smoother) -> None:
    if (curve := smooth(x, y)) is not None:
        ax.plot(*curve, color="C3", linewidth=1.2)


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray, names: np.ndarray, interest: np.ndarray) -> None:
    """Draw the points, with the row numbers of those of most interest."""
    ax.scatter(x, y, **point_style(len(x)))
    for row in np.argsort(-np.nan_to_num(interest))[:_LABELLED]:
        if np.isfinite([x[row], y[row]]).all():
            ax.annotate(str(names[row]), (x[row], y[row]), xytext=(3, 3), textcoords="offset points", fontsize="small")
    ax.margins(0.07)


def _cook_contours(ax: Any, rank: int) -> None:
    (_, right), limits = ax.get_xlim(), ax.get_ylim()
    leverage = np.linspace(1e-4, min(right, 0.999), 200)
    for distance, style in ((0.5, ":"), (1, "-.")):
        height = np.sqrt(distance * rank * (1 - leverage) / leverage)
        if height.min() < 0.9 * max(map(abs, limits)):
            ax.plot(leverage, height, style, color="0.4", linewidth=0.8, label=f"Cook's distance {distance:g}")
            ax.plot(leverage, -height, style, color="0.4", linewidth=0.8)
    ax.set(xlim=(0, right), ylim=limits)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False)


def draw_diagnostics(
    axes: Any,
    *,
    names: Any,
    predictor: Any,
    residuals: Any,
    label: str,
    leverage: Any,
    cook: Any,
    rank: int,
    scores: Any,
    scores_label: str,
    normal_scores: np.ndarray,
    smooth: Smoother,
) -> Any:
    """Draw the four plots from arrays with one value a row. `scores` are the residuals behind Cook's distance."""
    if axes is None:
        axes = pyplot().subplots(2, 2, figsize=(9, 7), layout="constrained")[1]
    if np.size(axes) != 4:
        raise InputError(f"plot draws on four axes, as from plt.subplots(2, 2), but was given {np.size(axes)}.")
    against_fit, normal, spread, against_leverage = np.ravel(axes)
    size = np.abs(residuals)

    _scatter(against_fit, predictor, residuals, names, size)
    _trend(against_fit, predictor, residuals, smooth)
    against_fit.axhline(0, **_GUIDE)
    against_fit.set(title="Residuals against fit", xlabel="Linear predictor", ylabel=label)

    order = np.argsort(residuals)[: np.sum(~np.isnan(residuals))]
    _scatter(normal, normal_scores[order], residuals[order], names[order], size[order])
    normal.axline((0, 0), slope=1, **_GUIDE)
    normal.set(title="Normal Q-Q", xlabel="Standard normal quantile", ylabel=label)

    _scatter(spread, predictor, np.sqrt(size), names, size)
    _trend(spread, predictor, np.sqrt(size), smooth)
    spread.set(title="Scale and location", xlabel="Linear predictor", ylabel="√|residual|", ylim=(0, None))

    _scatter(against_leverage, leverage, scores, names, cook)
    against_leverage.axhline(0, **_GUIDE)
    _cook_contours(against_leverage, rank)
    against_leverage.set(title="Residuals against leverage", xlabel="Leverage", ylabel=scores_label)
    return axes
