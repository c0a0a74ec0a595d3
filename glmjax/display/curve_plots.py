"""The fitted curve with its band, and the profile likelihood."""

from typing import Any, NamedTuple

import numpy as np

from glmjax.display.diagnostic_plots import point_style, present_rows
from glmjax.display.figures import own_axes_unless
from glmjax.errors import InputError, unknown_choice
from glmjax.fitting.profiles import Profile
from glmjax.fitting.result import Fit
from glmjax.fitting.uncertainty import values_by_row
from glmjax.fitting.verdicts import require_single
from glmjax.inference.wald import critical_value
from glmjax.model.censoring import censored_rows

_POINTS = 128


class Sweep(NamedTuple):
    """One predictor in the fitted rows and along a grid, with the arguments of `predict` for the grid."""

    name: str
    observed: np.ndarray
    grid: np.ndarray
    arguments: dict[str, Any]
    holds_others: bool


def _chosen(x: str | None, varying: list[str]) -> str:
    if x is None and len(varying) != 1:
        raise InputError(f"Say which predictor to draw against: one of {varying}, or one number a row.")
    if x is not None and x not in varying:
        raise unknown_choice("predictor", x, varying)
    return x or varying[0]


def _typical(values: np.ndarray) -> Any:
    """A value that occurs: the median of numbers, and otherwise the commonest."""
    if values.dtype.kind == "f":
        return np.sort(values)[len(values) // 2]
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts.argmax()]


def _grid(values: np.ndarray, is_factor: bool) -> np.ndarray:
    return np.unique(values) if is_factor else np.linspace(values.min(), values.max(), _POINTS)


def _typical_known(fit: Fit, rows: np.ndarray) -> dict[str, Any]:
    return {name: _typical(np.asarray(x)[rows]) for name, x in fit._problem.known.items() if np.ndim(x)}


def _sweep_frame(fit: Fit, x: str | None, rows: np.ndarray) -> Sweep:
    encoder: Any = fit._about.labels.encoder
    recipe = encoder.recipe
    columns = {c: values_by_row(fit, c, "x")[rows] for each in recipe.expressions() for c in each.columns}
    predictors = dict.fromkeys(c for variable in recipe.variables.values() for c in variable.columns)
    name = _chosen(x, list(predictors))
    in_factor = any(name in recipe.variables[label].columns for label in encoder.factors)
    grid = _grid(columns[name], in_factor or columns[name].dtype.kind != "f")
    new = {column: np.full(len(grid), _typical(values)) for column, values in columns.items()} | {name: grid}
    return Sweep(name, columns[name], grid, {"new": new, "known": _typical_known(fit, rows)}, len(predictors) > 1)


def _sweep_designs(fit: Fit, x: str | None, rows: np.ndarray) -> Sweep:
    problem = fit._problem
    parts = {p: (d, part) for p, d, part in zip(problem.row.free, problem.designs, problem.slices) if d is not None}
    columns = {n: c for d, part in parts.values() for n, c in zip(fit.names[part], np.asarray(d)[rows].T)}
    # A column that two parameters share is one predictor.
    distinct = {values.tobytes(): name for name, values in reversed(columns.items()) if np.ptp(values) > 0}
    name = _chosen(x, [name for name in columns if name in distinct.values()])
    grid = _grid(columns[name], len(np.unique(columns[name])) == 2)
    swept = {n: grid if (c == columns[name]).all() else np.full(len(grid), _typical(c)) for n, c in columns.items()}
    arguments = {
        "new": {p: np.column_stack([swept[n] for n in fit.names[part]]) for p, (_, part) in parts.items()},
        "offset": {
            p: _typical(np.asarray(o)[rows]) for p, o in zip(problem.row.free, problem.offsets) if o is not None
        },
        "known": _typical_known(fit, rows),
    }
    return Sweep(name, columns[name], grid, arguments, len(distinct) > 1)


def plot_curve(fit: Fit, x: Any, level: float, ax: Any) -> Any:
    require_single(fit, "plot_curve")
    problem, rows, labels = fit._problem, present_rows(fit), fit._about.labels
    trials = np.broadcast_to(problem.known.get(fit.family.support.high, 1.0), problem.rows)[rows]  # type: ignore[arg-type]
    if x is None or isinstance(x, str):
        sweep = (_sweep_designs if labels.table is None else _sweep_frame)(fit, x, rows)
        band = np.asarray(fit.predict(**sweep.arguments, level=level)) / _typical(trials)
        held = sweep.holds_others or any(o is not None and np.ptp(np.asarray(o)[rows]) > 0 for o in problem.offsets)
    else:
        observed = values_by_row(fit, x, "x")[rows].astype(float)
        order = np.argsort(observed)
        sweep, held = Sweep(str(getattr(x, "name", None) or "x"), observed, observed[order], {}, False), False
        band = (np.asarray(fit.predict(level=level))[rows] / trials[:, None])[order]
    ax, band = own_axes_unless(ax), np.where(np.isfinite(band), band, np.nan)
    by_level = bool(sweep.arguments) and (len(sweep.grid) != _POINTS or sweep.grid.dtype.kind != "f")
    _draw_band(ax, sweep.grid, band, f"{100 * level:g}% confidence", by_level)
    places = np.searchsorted(sweep.grid, sweep.observed) - 0.1 if by_level else sweep.observed
    with np.errstate(invalid="ignore"):
        y, censored = np.asarray(problem.y)[rows] / trials, np.asarray(censored_rows(problem))[rows]
    style = point_style(len(rows)) | {"color": "0.2"}
    ax.scatter(places[~censored], y[~censored], label="Observed", **style)
    if censored.any():
        ax.scatter(places[censored], y[censored], label="Censored", **style | {"marker": "^", "color": "C1"})
    ax.set_xlabel(sweep.name + (" (all else held at typical values)" if held else ""))
    ax.set_ylabel(labels.response + ("" if (trials == 1).all() else ", as a proportion"))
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


def plot_profile(profile: Profile, ax: Any) -> Any:
    ax, drop = own_axes_unless(ax), critical_value(profile.level, None) ** 2 / 2
    ax.plot(profile.values, -profile.statistic / 2, color="C0", label="Profile")
    if np.isfinite(profile.se):
        z = np.linspace(-1.3, 1.3, _POINTS) * np.sqrt(2 * drop)
        ax.plot(profile.estimate + profile.se * z, -(z**2) / 2, "--", color="C1", label="Quadratic (Wald)")
    ax.axhline(-drop, color="0.5", linewidth=0.8, label=f"{100 * profile.level:g}% cutoff")
    ax.vlines([end for end in profile.interval if np.isfinite(end)], -2 * drop, -drop, color="C0", linestyle=":")
    ax.set(xlabel=profile.name, ylabel="Log-likelihood, less its maximum", ylim=(-2 * drop, 0.1 * drop))
    ax.legend(loc="lower center")
    return ax
