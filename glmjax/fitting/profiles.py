"""Profile likelihoods of a fit, and the intervals that they give."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.fitting.uncertainty import check_level
from glmjax.fitting.verdicts import require_concrete, require_single, verdict
from glmjax.inference.profiles.path import Lost, Path
from glmjax.inference.profiles.surface import Surface
from glmjax.inference.wald import critical_value
from glmjax.jaxtools.values import as_array
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    from glmjax.fitting.result import Fit

_POINTS_A_SIDE = 30
_PLATEAU_ROOT = 0.1  # of the statistic
_AT_A_SUPREMUM = (Status.CONVERGED, Status.NO_MLE, Status.BOUNDARY)


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The likelihood, maximised over the other coefficients, with the one called `name` at each of `values`.

    `statistic` is twice the log-likelihood lost there, divided by a Pearson or given dispersion. `coef` has a row of
    all coefficients for each value. `interval` is where the statistic is within the chi-squared cutoff for `level`.
    """

    name: str
    values: np.ndarray
    statistic: np.ndarray
    coef: np.ndarray
    estimate: float
    se: float
    level: float
    interval: tuple[float, float]

    def plot(self, ax: Any = None) -> Any:
        """Draw it beside its quadratic approximation, on Matplotlib axes or a new figure, and return the axes."""
        from glmjax.display.curve_plots import draw_profile

        curve, cutoff = (self.values, self.statistic), critical_value(self.level, None) ** 2
        return draw_profile(self.name, *curve, self.estimate, self.se, self.level, cutoff, self.interval, ax)

    def __repr__(self) -> str:
        lower, upper = self.interval
        return f"Profile({self.name} = {self.estimate:.6g}, {100 * self.level:g}% interval {lower:.6g} to {upper:.6g})"


def _obstacle(fit: Fit) -> str | None:
    if fit.status not in _AT_A_SUPREMUM:
        return f"A profile starts from the maximum, which this fit did not reach. {verdict(fit)}"
    if not 0 <= float(fit._estimate.dispersion) < np.inf:
        return "A profile is scaled by the dispersion, which this fit could not estimate."
    return None


def _surface(fit: Fit) -> Surface:
    return Surface(fit._problem, fit._estimate, fit._about.settings.dispersion == "ml")


def _path(fit: Fit, surface: Surface, index: int) -> Path:
    return Path(surface, index, float(np.asarray(fit.coef)[index]), float(np.asarray(fit.se)[index]))


def _limits(fit: Fit, path: Path, index: int, level: float, doubts: set[str]) -> tuple[float, float]:
    def limit(side: int) -> float:
        if np.asarray(fit.infinite)[index] == side:
            return side * np.inf
        try:
            return path.limit(side, float(critical_value(level, None)))
        except Lost:
            doubts.add(f"The profile of {fit.names[index]} could not be followed to a limit, which is left NaN.")
            return np.nan

    limits = limit(-1), limit(1)
    if path.lowest < -1e-3:
        doubts.add(
            f"The profile of {fit.names[index]} found a higher likelihood than the fit's, which is then only a local "
            "maximum. The interval is not to be trusted. Fit again from another start=."
        )
    return limits


def _intervals(fit: Fit, level: float, doubts: set[str]) -> np.ndarray:
    if fit._is_batch:
        return np.stack([_intervals(each, level, doubts) for each in fit])
    limits = np.full((len(fit.names), 2), np.nan)
    if _obstacle(fit):
        return limits
    if float(fit._estimate.dispersion) == 0:
        return np.stack([fit.coef, fit.coef], axis=1)
    surface = _surface(fit)
    for index in np.flatnonzero(~np.asarray(fit.aliased)).tolist():
        limits[index] = _limits(fit, _path(fit, surface, index), index, level, doubts)
    return limits


def profile_intervals(fit: Fit, level: float) -> Array:
    require_concrete(fit, "A profile interval")
    check_level(level)
    if not fit._is_batch and (obstacle := _obstacle(fit)):
        raise InputError(obstacle)
    doubts: set[str] = set()
    limits = _intervals(fit, level, doubts)
    if doubts:
        warn(" ".join(sorted(doubts)), AccuracyWarning)
    return as_array(limits)


def _index(fit: Fit, name: str | int) -> int:
    if isinstance(name, Integral) and -len(fit.names) <= int(name) < len(fit.names):
        return int(name) % len(fit.names)
    if name not in fit.names:
        raise unknown_choice("coefficient", name, fit.names)
    return fit.names.index(name)


def _grid(path: Path, side: int, limit: float, runaway: int) -> np.ndarray:
    """Values on one side, to a little past the limit. A runaway's start where its plateau ends."""
    if runaway == side:
        return np.empty(0)
    if not np.isfinite(limit):
        return path.estimate + np.linspace(0, 4 * side * path.unit, _POINTS_A_SIDE + 1)[1:]
    start = path.limit(side, _PLATEAU_ROOT) if runaway else path.estimate
    return start + np.linspace(0, 1.3 * (limit - start), _POINTS_A_SIDE * (2 if runaway else 1) + 1)[1:]


def profile(fit: Fit, name: str | int, level: float) -> Profile:
    require_single(fit, "profile")
    check_level(level)
    index, aliased = _index(fit, name), np.asarray(fit.aliased)
    if aliased[index]:
        raise InputError(f"{fit.names[index]} is aliased, so the likelihood does not depend on it.")
    if obstacle := _obstacle(fit):
        raise InputError(obstacle)
    if float(fit._estimate.dispersion) == 0:
        raise InputError("The fit is perfect, so its profile is a single point.")
    doubts: set[str] = set()
    path, se = _path(fit, _surface(fit), index), float(np.asarray(fit.se)[index])
    interval = _limits(fit, path, index, level, doubts)
    if doubts:
        warn(" ".join(sorted(doubts)), AccuracyWarning)
    runaway = int(np.asarray(fit.infinite)[index])
    points = {} if runaway else {path.estimate: (0.0, np.asarray(fit.coef))}
    for side, limit in zip((-1, 1), interval):
        # The curve ends early at the edge of the range.
        with suppress(Lost):
            for value in _grid(path, side, limit, runaway):
                points[value] = path.at(value)
    points = points or {path.estimate: (0.0, np.asarray(fit.coef))}
    values = np.array(sorted(points))
    statistic, coef = (np.array([points[value][part] for value in values]) for part in range(2))
    coef = np.where(aliased, np.nan, coef)
    return Profile(fit.names[index], values, statistic, coef, path.estimate, se, level, interval)
