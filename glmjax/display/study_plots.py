"""Draws the measures of a simulation study, and the distributions of its estimates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmjax.display.figures import marker, pyplot
from glmjax.errors import InputError, unknown_choice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_A_ROW = 3
_BAND = 1.96


class Sample(NamedTuple):
    """A sample holds one coefficient's usable estimates, its truth, their standard errors and a count of the rest."""

    values: np.ndarray
    truth: float
    se: np.ndarray | None
    failed: int

    @property
    def scale(self) -> float:
        """The scale of the normal curve: the median standard error, or else the estimates' standard deviation."""
        if self.se is None:
            return self.values.std() if len(self.values) else np.nan
        return np.median(self.se[np.isfinite(self.se)]) if np.isfinite(self.se).any() else np.nan


def _panels(names: Sequence[str], coefficient: str | None, ax: "Axes | None") -> dict[str, Any]:
    """Make axes for each coefficient that is to be shown."""
    names = list(dict.fromkeys(names))
    if coefficient is not None and coefficient not in names:
        raise unknown_choice("coefficient", coefficient, names)
    names = names if coefficient is None else [coefficient]
    if ax is not None:
        if len(names) > 1:
            raise InputError(f"One set of axes shows one coefficient. Name it: {', '.join(names)}.")
        return {names[0]: ax}
    columns = min(len(names), _PANELS_A_ROW)
    rows = -(-len(names) // columns)
    figure = pyplot().figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    return {name: figure.add_subplot(rows, columns, position + 1) for position, name in enumerate(names)}


def draw_measure(
    summary: "pd.DataFrame",
    grid: list[str],
    measure: str,
    x: str | None,
    coefficient: str | None,
    level: float,
    ax: "Axes | None",
) -> "Figure":
    """Draw one measure of a study's summary against the variable `x` of its grid, with Monte Carlo bands."""
    if x is not None and x not in grid:
        raise unknown_choice("name in the grid", x, grid)
    summary = summary[summary[measure].notna()]
    if summary.empty:
        raise InputError(f"The study has no {measure} to plot. It needs usable fits, and for some measures a truth.")
    varied = [name for name in (*grid, "analysis") if summary[name].nunique(dropna=False) > 1]
    x = x or next(iter(varied), "analysis")
    others, numeric = [name for name in varied if name != x], summary[x].dtype.kind in "fiu"
    curves = [
        ", ".join(str(row[n]) if n == "analysis" else f"{n}={row[n]}" for n in others) for _, row in summary.iterrows()
    ]
    summary, styles = summary.assign(_curve=curves), list(dict.fromkeys(curves))
    categories = list(dict.fromkeys(map(str, summary[x])))
    panels = _panels(summary["coefficient"], coefficient, ax)
    for name, axes in panels.items():
        if (reference := {"bias": 0, "coverage": level, "power": 1 - level}.get(measure)) is not None:
            axes.axhline(reference, color="0.5", linewidth=0.8, linestyle="--")
        for curve, rows in summary[summary["coefficient"] == name].groupby("_curve", sort=False):
            index = styles.index(curve)
            style = {"color": f"C{index}", "marker": marker(index), "markersize": 4, "label": curve}
            rows = rows.sort_values(x) if numeric else rows
            values, band = rows[measure].to_numpy(), _BAND * rows[f"{measure}_mcse"].to_numpy()
            if numeric and len(rows) > 1:
                axes.plot(rows[x], values, **style)
                axes.fill_between(rows[x], values - band, values + band, color=style["color"], alpha=0.2, linewidth=0)
            else:
                shift = 0.5 * ((index + 0.5) / len(styles) - 0.5)
                places = rows[x] if numeric else [categories.index(str(value)) + shift for value in rows[x]]
                axes.errorbar(places, values, band, linestyle="none", capsize=3, **style)
        if not numeric:
            axes.set(xticks=range(len(categories)), xticklabels=categories, xlim=(-0.5, len(categories) - 0.5))
        elif 0 < 8 * summary[x].min() <= summary[x].max() and _is_geometric(np.unique(summary[x])):
            axes.set_xscale("log")
            axes.set_xticks(np.unique(summary[x]), [f"{value:g}" for value in np.unique(summary[x])])
            axes.minorticks_off()
        axes.set(title=name, xlabel=x, ylabel=measure.replace("_se", " standard error"))
        if others:
            axes.legend(fontsize="small")
    return axes.get_figure(root=True)


def _is_geometric(values: np.ndarray) -> bool:
    """Tell whether the values are more evenly spaced on a log scale."""
    plain, logged = np.diff(values), np.diff(np.log(values))
    return bool(logged.min() / logged.max() > plain.min() / plain.max())


def draw_distributions(
    analyses: Mapping[str, Mapping[str, Sample]], scenario: str, coefficient: str | None, ax: "Axes | None"
) -> "Figure":
    """Draw histograms of the samples, given by analysis and coefficient, each with its normal curve."""
    panels = _panels([name for by_name in analyses.values() for name in by_name], coefficient, ax)
    for name, axes in panels.items():
        samples = {label: by_name[name] for label, by_name in analyses.items() if name in by_name}
        pooled = np.concatenate([sample.values for sample in samples.values()])
        # A few wild estimates must not squeeze the rest into one bar.
        ends = np.quantile(pooled, [0.002, 0.998]) if len(pooled) else np.zeros(2)
        bars = int(np.clip(np.sqrt(len(pooled) / len(samples)) / 2, 10, 60))
        margin = 0.15 * (np.ptp(ends) or 1)
        edges = np.linspace(ends[0] - margin, ends[1] + margin, bars + 1)
        points = np.linspace(edges[0], edges[-1], 200)
        for label, sample in samples.items():
            values, truth, scale, failed = sample.values, sample.truth, sample.scale, sample.failed
            colour = f"C{list(analyses).index(label)}"
            heights = np.histogram(values, edges)[0] / max(len(values), 1) / (edges[1] - edges[0])
            text = f"{label} ({failed:,} failed)" if failed else label
            axes.stairs(heights, edges, fill=True, color=colour, alpha=0.3, label=text)
            if np.isfinite(truth):
                axes.axvline(truth, color="0.3", linewidth=0.8, linestyle="--")
            if scale > 0:
                z = (points - (truth if np.isfinite(truth) else values.mean())) / scale
                axes.plot(points, np.exp(-(z**2) / 2) / (scale * np.sqrt(2 * np.pi)), color=colour)
        axes.set(title=f"{name} at {scenario}" if scenario else name, xlabel="estimate", ylabel="density")
        axes.legend(fontsize="small")
    return axes.get_figure(root=True)
