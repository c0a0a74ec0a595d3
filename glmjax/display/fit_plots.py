"""Draws the plots of a fit: diagnostics, curves, profiles, distributions, intervals and the path of a lasso."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from glmjax.display.figures import axes_or_new, legend_above, marker, point_style, pyplot
from glmjax.errors import InputError

Smoother = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

_LABELLED = 3
_GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
POINTS = 128
Series = Mapping[str, Mapping[Any, np.ndarray]]  # by label and place: the estimate, and its lower and upper limits
_MOST_NAMED = 10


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


def draw_path(strengths: np.ndarray, coef: np.ndarray, names: Sequence[str], loss: Any, se: Any, axes: Any) -> Any:
    """Draw each column of `coef` against the strength, naming the first to enter, and below them any loss."""
    count = 1 if loss is None else 2
    axes = pyplot().subplots(count, sharex=True, layout="constrained")[1] if axes is None else axes
    if len(panels := np.ravel(axes)) != count:
        raise InputError(f"This path is drawn on {count} axes, not {len(panels)}.")
    entered = np.flatnonzero(coef.any(0))
    entered = entered[np.argsort((coef[:, entered] != 0).argmax(0), kind="stable")]
    panels[0].plot(strengths, coef[:, entered[_MOST_NAMED:]], color="0.8", linewidth=0.7)
    for j in entered[:_MOST_NAMED]:
        panels[0].plot(strengths, coef[:, j], label=names[j])
    if len(entered):
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    panels[0].set(ylabel="coefficient")
    if loss is not None:
        loss = np.where(np.isfinite(loss), loss, np.nan)
        panels[1].fill_between(strengths, loss - se, loss + se, alpha=0.25, linewidth=0)
        panels[1].plot(strengths, loss)
        panels[1].set(ylabel="held-out loss ± 1 SE")
    for panel in panels:
        panel.set_xscale("log")
        panel.xaxis.set_inverted(True)
        if loss is not None and np.isfinite(loss).any():
            panel.axvline(strengths[np.nanargmin(loss)], color="0.3", linestyle=":")
    panels[-1].set(xlabel="strength")
    return axes
