"""The four diagnostic plots of a fit."""

from typing import Any

import numpy as np

from glmjax.display.figures import pyplot
from glmjax.errors import InputError
from glmjax.fitting.result import Fit
from glmjax.fitting.simulation import no_distribution
from glmjax.fitting.verdicts import require_single
from glmjax.model.censoring import is_censored

_LABELLED = 3
_GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}


def present_rows(fit: Fit) -> np.ndarray:
    weights = fit._problem.weights
    return np.arange(fit._about.rows) if weights is None else np.flatnonzero(np.asarray(weights) > 0)


def point_style(count: int) -> dict[str, Any]:
    """Smaller and fainter as they get many."""
    crowding = np.clip(200 / max(count, 1), 0.01, 1)
    return {"s": 20 * crowding**0.4, "alpha": 0.75 * crowding**0.3, "linewidths": 0, "rasterized": count > 5000}


def _residuals(fit: Fit, leverage: np.ndarray) -> tuple[np.ndarray, str]:
    """Residuals that are about standard normal if the model holds."""
    layout = fit._layout
    smooth_glm = layout.is_classical and layout.profiled and not fit.family.support.discrete
    if not no_distribution(fit) and not smooth_glm:
        is_random = fit.family.support.discrete or is_censored(layout.row)
        return np.asarray(fit.residuals("quantile")), ("Randomised quantile" if is_random else "Quantile") + " residual"
    with np.errstate(all="ignore"):
        scaled = np.asarray(fit.residuals("deviance")) / np.sqrt(float(fit.dispersion) * (1 - leverage))
    return scaled, "Standardised deviance residual"


def _trend(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    """A local linear smooth, with each window holding two thirds of the points."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(x) < 10 or len(np.unique(x)) < 5:
        return
    grid, values = np.linspace(x.min(), x.max(), 50), []
    for centre in grid:
        distance = (x - centre) / np.ptp(x)
        reach = np.quantile(np.abs(distance), 2 / 3) + 1e-6
        roots = np.maximum(1 - np.abs(distance / reach) ** 3, 0) ** 1.5
        values.append(np.linalg.lstsq(np.column_stack([roots, roots * distance]), roots * y)[0][0])
    ax.plot(grid, values, color="C3", linewidth=1.2)


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray, names: np.ndarray, interest: np.ndarray) -> None:
    """The points, with the row numbers of those of most interest."""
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


def plot_diagnostics(fit: Fit, axes: Any) -> Any:
    from scipy.special import ndtri

    require_single(fit, "plot")
    if axes is None:
        axes = pyplot().subplots(2, 2, figsize=(9, 7), layout="constrained")[1]
    if np.size(axes) != 4:
        raise InputError(f"plot draws on four axes, as from plt.subplots(2, 2), but was given {np.size(axes)}.")
    against_fit, normal, spread, against_leverage = np.ravel(axes)
    rows, leverage, kept = present_rows(fit), np.asarray(fit.leverage()), fit._about.labels.rows
    residuals, label = _residuals(fit, leverage)
    residuals, leverage, names = residuals[rows], leverage[rows], rows if kept is None else kept[rows]
    predictor, size = np.asarray(fit.predict(kind="link"))[rows], np.abs(residuals)

    _scatter(against_fit, predictor, residuals, names, size)
    _trend(against_fit, predictor, residuals)
    against_fit.axhline(0, **_GUIDE)
    against_fit.set(title="Residuals against fit", xlabel="Linear predictor", ylabel=label)

    order = np.argsort(residuals)[: np.sum(~np.isnan(residuals))]
    _scatter(normal, ndtri((np.arange(len(order)) + 0.5) / len(order)), residuals[order], names[order], size[order])
    normal.axline((0, 0), slope=1, **_GUIDE)
    normal.set(title="Normal Q-Q", xlabel="Standard normal quantile", ylabel=label)

    _scatter(spread, predictor, np.sqrt(size), names, size)
    _trend(spread, predictor, np.sqrt(size))
    spread.set(title="Scale and location", xlabel="Linear predictor", ylabel="√|residual|", ylim=(0, None))

    # The contours hold for the residual that Cook's distance is made of, which is Pearson's in a GLM.
    cook, rank = (
        np.asarray(fit.cooks_distance())[rows],
        np.isfinite(fit.coef_of(fit._layout.row.free[fit._layout.main])),
    )
    with np.errstate(all="ignore"):
        scores = np.sign(np.asarray(fit.residuals("deviance"))[rows]) * np.sqrt(cook * rank.sum() * (1 / leverage - 1))
    _scatter(against_leverage, leverage, scores, names, cook)
    against_leverage.axhline(0, **_GUIDE)
    _cook_contours(against_leverage, int(rank.sum()))
    kind = "Pearson" if fit._layout.is_classical and fit._layout.traits.linear else "score"
    against_leverage.set(title="Residuals against leverage", xlabel="Leverage", ylabel=f"Standardised {kind} residual")
    return axes
