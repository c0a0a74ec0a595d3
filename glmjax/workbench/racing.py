"""Runs several methods on one model, from one start."""

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from glmjax.backend import compiling
from glmjax.backend.execution import execution
from glmjax.display.race_plots import draw_gaps, draw_paths
from glmjax.errors import ConvergenceWarning, InputError, unknown_choice
from glmjax.fitting.model import Model, problem_of, require_concrete_model
from glmjax.results.fit import Fit, record_of
from glmjax.solvers.methods import as_method

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_OPTIONS = ("method", "tol", "max_iter", "safeguards")
_GRID = 70


@dataclass(frozen=True, repr=False)
class Race:
    """A `Race` holds the fits of one model by several methods. It prints as its table.

    Attributes:
        model: the model that was fitted.
        fits: each method's fit, with its trace.
        seconds: the time that each took, without compiling.
        best: the fit that stands for the maximum.

    Examples:
        >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
        >>> race = gj.race(model, ["newton", "fisher"])
        >>> race.fits["fisher"].converged
        True
    """

    model: Model
    fits: dict[str, Fit]
    seconds: dict[str, float]
    best: Fit

    @property
    def gaps(self) -> dict[str, np.ndarray]:
        """For each method, how far each iterate's log-likelihood lies below the highest that any reached.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> race = gj.race(model, ["newton", "fisher"])
            >>> bool(race.gaps["newton"][-1] < 1e-9)
            True
        """
        paths = {label: _logliks(fit) for label, fit in self.fits.items()}
        top = max(np.nanmax(path) for path in (_logliks(self.best), *paths.values()))
        return {label: top - path for label, path in paths.items()}

    def table(self) -> "pd.DataFrame":
        """Tabulate how each method fared.

        Returns:
            A pandas frame with each method's status, iterations, last gap, and seconds without compiling.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> race = gj.race(model, ["newton", "fisher"])
            >>> list(race.table()["status"])
            ['CONVERGED', 'CONVERGED']
        """
        import pandas as pd

        gaps = self.gaps
        rows = {
            label: (fit.status.name, fit.iterations, gaps[label][fit.iterations], self.seconds[label])
            for label, fit in self.fits.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["status", "iterations", "gap", "seconds"])

    def plot_gaps(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the gap to the maximum by iteration, on a log scale.

        Args:
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> race = gj.race(model, ["newton", "fisher"])
            >>> ax = race.plot_gaps()
        """
        top = _logliks(self.best)[self.best.iterations]
        return draw_gaps(self.gaps, 4 * np.finfo(top.dtype).eps * max(abs(top), 1), ax)

    def plot_paths(self, coefficients: Sequence[str | int] | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the paths of two coefficients over the log-likelihood's contours.

        Any other coefficients follow those two along the ridge of the quadratic approximation. With one
        coefficient, the paths are drawn on the log-likelihood's curve.

        Args:
            coefficients: one or two names or positions, by default the first two.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
            >>> race = gj.race(model, ["newton", "fisher"])
            >>> ax = race.plot_paths()
        """
        chosen = self.model.names[:2] if coefficients is None else coefficients
        columns = list(map(record_of(self.best).position_of, [chosen] if isinstance(chosen, str) else chosen))
        if len(set(columns)) != len(columns) or len(columns) not in (1, 2):
            raise InputError(f"plot_paths draws one coefficient or two different ones, not {coefficients!r}.")
        return _plot_paths(self, columns, ax)

    def __repr__(self) -> str:
        return self.table().to_string(formatters={"gap": "{:.1e}".format, "seconds": "{:.4f}".format})


def _logliks(fit: Fit) -> np.ndarray:
    assert fit.trace is not None
    return np.asarray(fit.trace.loglik)


def _plot_paths(race: Race, columns: list[int], ax: Any) -> Any:
    traces: dict[str, Any] = {label: fit.trace for label, fit in race.fits.items()}
    paths = {label: np.nan_to_num(np.asarray(trace.coef))[:, columns] for label, trace in traces.items()}
    centre, gaps = np.nan_to_num(np.asarray(race.best.coef)), race.gaps
    # The frame holds the iterates that have not run away.
    near = np.vstack([centre[columns], *(path[gaps[label] <= 3 * gaps[label][0] + 1] for label, path in paths.items())])
    margin = np.fmax(0.15 * np.ptp(near, axis=0), np.fmax(np.asarray(race.best.se)[columns], 1e-9))
    ticks = np.linspace(near.min(0) - margin, near.max(0) + margin, _GRID).T
    heights = _heights(race, centre, columns, np.stack(np.meshgrid(*ticks), axis=-1))
    if len(columns) == 1:
        paths = {label: np.column_stack([path, traces[label].loglik]) for label, path in paths.items()}
    names, top = [race.model.names[column] for column in columns], float(race.model.loglik(centre))
    return draw_paths(names, paths, ticks, heights, centre[columns], top, ax)


def _heights(race: Race, centre: np.ndarray, columns: list[int], grid: np.ndarray) -> np.ndarray:
    """Evaluate the log-likelihood on the grid, with the other coefficients at their regression on the drawn ones."""
    cov = np.nan_to_num(np.asarray(race.best.cov))
    scale = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
    correlation = cov / np.outer(scale, scale)
    slopes = np.linalg.lstsq(correlation[np.ix_(columns, columns)], correlation[columns])[0]
    points = centre + (grid - centre[columns]) / scale[columns] @ slopes * scale
    points[..., columns] = grid
    options = compiling.compiler_options(compiling.Effort.SOME)
    run = jax.jit(lambda rows: jax.lax.map(race.model.loglik, rows), compiler_options=options)
    heights = np.asarray(run(points.reshape(-1, len(centre)))).reshape(grid.shape[:-1])
    return np.where(np.isfinite(heights), heights, np.nan)


def race(
    model: Model,
    methods: Sequence[Any] | Mapping[str, Any] = ("newton", "fisher", "lbfgs"),
    *,
    start: Any = None,
    **options: Any,
) -> Race:
    """Fit a model by each of several methods, from the same start.

    A method that fails does not warn, since the table shows its status. If one of the methods has to be compiled, all
    are, so that their times can be compared.

    Args:
        model: a `Model` of concrete data.
        methods: a list of what `method=` takes, or a dict of them by label. One may be a dict with options of its own:
            `{"plain": {"method": "newton", "safeguards": False}}`.
        start: the common start values. None derives them.
        options: `tol`, `max_iter` and `safeguards`, for all methods.

    Returns:
        A `Race`. Print it, or call `plot_gaps` and `plot_paths`.

    Examples:
        >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
        >>> race = gj.race(model, ["newton", "fisher"])
        >>> list(race.fits)
        ['newton', 'fisher']
    """
    require_concrete_model(model, "race")
    if problem_of(model).traits.kinked:
        raise InputError(f"{model.family.name} has a kink, so every method takes the same smoothed Newton steps.")
    entries = _entries(methods, options)
    alike = all(as_method(entry.get("method", "auto")).runs_eagerly for entry in entries.values())
    fits, seconds = {}, dict.fromkeys(entries, np.inf)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if start is None:
            start = np.asarray(model.fit(trace=True).trace.coef)[0]  # type: ignore[union-attr]
        best = model.fit(start=start, trace=True)
        with nullcontext() if alike else execution("compiled"):
            # One of a method's two runs may compile.
            for label in 2 * list(entries):
                began = time.perf_counter()
                fits[label] = model.fit(start=start, trace=True, **entries[label])
                seconds[label] = min(seconds[label], time.perf_counter() - began)
    if not best.converged:
        best = max((best, *fits.values()), key=lambda fit: _logliks(fit)[fit.iterations])
    return Race(model, fits, seconds, best)


def _entries(methods: Any, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the options of each fit, by label."""
    if isinstance(methods, str) or hasattr(methods, "update") and hasattr(methods, "init"):
        methods = [methods]
    if not isinstance(methods, Mapping | Sequence) or not methods:
        raise InputError("methods must be a list, such as ['newton', 'fisher'], or a dict of methods by label.")
    entries: dict[str, dict[str, Any]] = {}
    for label, method in methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods):
        entry = {**shared, **(method if isinstance(method, Mapping) else {"method": method})}
        for name in entry:
            if name not in _OPTIONS:
                raise unknown_choice("option of a race", name, _OPTIONS)
        name = as_method(entry.get("method", "auto")).rule.name
        label = str(label or (method if isinstance(method, str) else name))
        entries[f"{label} {len(entries) + 1}" if label in entries else label] = entry
    return entries
