"""The two pictures of a race between solvers."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from glmjax import devices
from glmjax.display.figures import marker, own_axes_unless
from glmjax.workbench.racing import Race

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 70


def _style(index: int, length: int) -> dict[str, Any]:
    return {
        "marker": marker(index),
        "markersize": 5,
        "fillstyle": "none",
        "linewidth": 1.2,
        "markevery": slice(min(length, 30)),
    }


def plot_gaps(race: Race, ax: "Axes | None") -> "Axes":
    ax, gaps = own_axes_unless(ax), race.gaps
    top = np.asarray(race.best.trace.loglik)[race.best.iterations]  # type: ignore[union-attr]
    rounding = 4 * np.finfo(top.dtype).eps * max(abs(top), 1)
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
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(loc="upper right" if longest <= 40 else "lower left", fontsize="small")
    return ax


def plot_paths(race: Race, columns: list[int], ax: "Axes | None") -> "Axes":
    ax, names, gaps = own_axes_unless(ax), race.model.names, race.gaps
    traces: dict[str, Any] = {label: fit.trace for label, fit in race.fits.items()}
    paths = {label: np.nan_to_num(np.asarray(trace.coef))[:, columns] for label, trace in traces.items()}
    centre = np.nan_to_num(np.asarray(race.best.coef))
    # The frame holds the iterates that have not run away.
    near = np.vstack([centre[columns], *(path[gaps[label] <= 3 * gaps[label][0] + 1] for label, path in paths.items())])
    margin = np.fmax(0.15 * np.ptp(near, axis=0), np.fmax(np.asarray(race.best.se)[columns], 1e-9))
    ticks = np.linspace(near.min(0) - margin, near.max(0) + margin, _GRID).T
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    heights = _heights(race, centre, columns, grid)

    if len(columns) == 1:
        ax.plot(ticks[0], heights, color="0.6")
        paths = {label: np.column_stack([path, traces[label].loglik]) for label, path in paths.items()}
        ax.set(ylabel="log-likelihood", ylim=ax.get_ylim())
    else:
        drop = np.nanmax(np.append(heights, race.model.loglik(centre))) - heights
        levels = 0.5 * 4.0 ** np.arange(-1, 12)
        levels *= max(1, 4 ** np.ceil(np.log(np.nanmedian(drop) / levels[-4] + 1e-9) / np.log(4)))
        ax.clabel(ax.contour(*ticks, drop, levels, colors="0.7", linewidths=0.7), fmt="-%g", fontsize=7)
        ax.plot(*centre[columns], "k+", markersize=12, zorder=3)
        ax.set(ylabel=names[columns[1]], ylim=ticks[1, [0, -1]])
    for index, (label, path) in enumerate(paths.items()):
        ax.plot(*path.T, label=label, **_style(index, len(path)))
    ax.set(xlabel=names[columns[0]], xlim=ticks[0, [0, -1]])
    ax.legend()
    return ax


def _heights(race: Race, centre: np.ndarray, columns: list[int], grid: np.ndarray) -> np.ndarray:
    """The log-likelihood on the grid, the other coefficients at their regression on the drawn ones."""
    cov = np.nan_to_num(np.asarray(race.best.cov))
    scale = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
    correlation = cov / np.outer(scale, scale)
    slopes = np.linalg.lstsq(correlation[np.ix_(columns, columns)], correlation[columns])[0]
    points = centre + (grid - centre[columns]) / scale[columns] @ slopes * scale
    points[..., columns] = grid
    options = devices.compiler_options(devices.Effort.SOME)
    run = jax.jit(lambda rows: jax.lax.map(race.model.loglik, rows), compiler_options=options)
    heights = np.asarray(run(points.reshape(-1, len(centre)))).reshape(grid.shape[:-1])
    return np.where(np.isfinite(heights), heights, np.nan)
