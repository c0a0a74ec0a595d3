"""Intervals for the coefficients, and the profile likelihoods that give the more accurate ones."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from jax import Array

from glmjax.display.progress import progress_bar
from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.habits import explains_keywords
from glmjax.inference.profiles import Crest, Lost, Surface
from glmjax.inference.wald import critical_value
from glmjax.jaxtools.values import as_array
from glmjax.results.covariance import check_level, standard_errors, wald_intervals
from glmjax.results.record import Record, Topic
from glmjax.results.verdicts import verdict

_POINTS_A_SIDE = 30
_PLATEAU_ROOT = 0.1  # of the statistic


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """A `Profile` is the likelihood as a function of one coefficient, maximised over the others.

    Attributes:
        name: the coefficient's name.
        values: the values at which it was held.
        statistic: twice the log-likelihood lost at each, divided by a Pearson or given dispersion.
        coef: a row of all coefficients for each value.
        estimate, se: the fit's own.
        level: the confidence level.
        interval: the limits within which the statistic is below the chi-squared cutoff for `level`.

    Examples:
        >>> profile = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).profile(0)
        >>> print(np.exp(profile.interval).round(3))
        [1.606 5.031]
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
        """Draw the profile beside its quadratic approximation.

        Args:
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> ax = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).profile(0).plot()
        """
        from glmjax.display.fit_plots import draw_profile

        curve, cutoff = (self.values, self.statistic), critical_value(self.level, None) ** 2
        return draw_profile(self.name, *curve, self.estimate, self.se, self.level, cutoff, self.interval, ax)

    def __repr__(self) -> str:
        lower, upper = self.interval
        return f"Profile({self.name} = {self.estimate:.6g}, {100 * self.level:g}% interval {lower:.6g} to {upper:.6g})"


class Intervals(Topic):
    """The confidence intervals of a fit's coefficients, and their profile likelihoods."""

    @explains_keywords
    def confint(
        self, level: float = 0.95, method: str = "wald", *, covariance: str | None = None, cluster: Any = None
    ) -> Array:
        """Compute a confidence interval for each coefficient.

        Args:
            level: the confidence level.
            method: "wald" for the estimate ± a multiple of its standard error, or "profile" for the values that a
                likelihood-ratio test does not reject.
            covariance, cluster: the covariance behind a Wald interval, as in `covariance`.

        Returns:
            The lower and upper limits, of shape (p, 2). Those of a profile interval may be infinite.

        Examples:
            >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [0, 0, 1, 1])
            >>> print(np.exp(fit.confint()).round(2))
            [[0.13 2.  ]]
            >>> print(np.exp(fit.confint(method="profile")).round(2))
            [[0.08 1.54]]
        """
        if method == "wald":
            se = standard_errors(self._record, covariance, cluster)
            return as_array(wald_intervals(self._record, level, se))
        if method != "profile":
            raise unknown_choice("method", method, ["wald", "profile"])
        if covariance is not None or cluster is not None:
            raise InputError("A profile interval uses no covariance. Leave it out, or use method='wald'.")
        return as_array(_profile_intervals(self._record, level))

    def profile(self, name: str | int, level: float = 0.95) -> Profile:
        """Trace the profile likelihood of one coefficient, which is the likelihood maximised over all the others.

        Args:
            name: the coefficient's name or position.
            level: the confidence level of the interval that the curve is to span.

        Returns:
            A `Profile`, which can be plotted.

        Examples:
            >>> fit = gj.glm("y ~ x", {"x": [0, 0, 1, 1], "y": [1, 3, 5, 7]}, gj.families.poisson())
            >>> fit.profile("x")
            Profile(x = 1.09861, 95% interval 0.0440353 to 2.37313)
        """
        record = self._record
        record.require_no_selection("A profile")
        record.require_single("profile")
        check_level(level)
        index, aliased = record.position_of(name), record.aliased
        if aliased[index]:
            raise InputError(f"{record.names[index]} is aliased, so the likelihood does not depend on it.")
        if record.is_held[index]:
            raise InputError(f"{record.names[index]} is held by fixed=, so it has no profile. Fit again with it free.")
        if obstacle := _obstacle(record):
            raise InputError(obstacle)
        if float(record.estimate.dispersion) == 0:
            raise InputError("The fit is perfect, so its profile is a single point.")
        doubts: set[str] = set()
        se = float(record.se[index])
        crest = _crest(record, index)
        interval = _limits(record, crest, index, level, doubts)
        if doubts:
            warn(" ".join(sorted(doubts)), AccuracyWarning)
        runaway = int(record.infinite[index])
        points = {} if runaway else {crest.estimate: (0.0, record.coef)}
        for side, limit in zip((-1, 1), interval):
            # The curve ends early at the edge of the range.
            with suppress(Lost):
                for value in _grid(crest, side, limit, runaway):
                    points[value] = crest.at(value)
        points = points or {crest.estimate: (0.0, record.coef)}
        values = np.array(sorted(points))
        statistic, coef = map(np.array, zip(*(points[value] for value in values)))
        coef = np.where(aliased, np.nan, coef)
        return Profile(record.names[index], values, statistic, coef, crest.estimate, se, level, interval)


def _obstacle(record: Record) -> str | None:
    if not record.at_supremum:
        return f"A profile starts from the maximum, which this fit did not reach. {verdict(record)}"
    if not 0 <= float(record.estimate.dispersion) < np.inf:
        return "A profile is scaled by the dispersion, which this fit could not estimate."
    return None


def _crest(record: Record, index: int) -> Crest:
    surface = Surface(record.problem, record.estimate, index, record.metadata.settings.dispersion == "ml")
    return Crest(surface, float(record.coef[index]), float(record.se[index]))


def _limits(record: Record, crest: Crest, index: int, level: float, doubts: set[str]) -> tuple[float, float]:
    def limit(side: int) -> float:
        if record.infinite[index] == side:
            return side * np.inf
        try:
            return crest.limit(side, float(critical_value(level, None)))
        except Lost:
            doubts.add(f"The profile of {record.names[index]} could not be followed to a limit, which is left NaN.")
            return np.nan

    limits = limit(-1), limit(1)
    if crest.lowest < -1e-3:
        doubts.add(
            f"The profile of {record.names[index]} found a higher likelihood than the fit's, which is then only a "
            "local maximum. The interval is not to be trusted. Fit again from another start=."
        )
    return limits


def _intervals(record: Record, level: float, doubts: set[str]) -> np.ndarray:
    limits = np.full((len(record.names), 2), np.nan)
    if _obstacle(record):
        return limits
    if float(record.estimate.dispersion) == 0:
        return np.stack([record.coef, record.coef], axis=1)
    limits[record.is_held] = record.coef[record.is_held, None]
    for index in np.flatnonzero(record.estimated).tolist():
        limits[index] = _limits(record, _crest(record, index), index, level, doubts)
    return limits


def _profile_intervals(record: Record, level: float) -> Any:
    """Return every coefficient's profile interval, with one warning for all doubts."""
    record.require_concrete("A profile interval")
    record.require_no_selection("A profile interval")
    check_level(level)
    if not record.is_batch and (obstacle := _obstacle(record)):
        raise InputError(obstacle)
    doubts: set[str] = set()
    limits = np.empty((*record.batch_shape, len(record.names), 2))
    with progress_bar(math.prod(record.batch_shape), "fits" if record.is_batch else None) as advance:
        for place in np.ndindex(record.batch_shape):
            limits[place] = _intervals(reduce(Record.select, place, record), level, doubts)
            advance(1)
    if doubts:
        warn(" ".join(sorted(doubts)), AccuracyWarning)
    return limits


def _grid(crest: Crest, side: int, limit: float, runaway: int) -> np.ndarray:
    """Choose values on one side, to a little past the limit. A runaway's begin where its plateau ends."""
    if runaway == side:
        return np.empty(0)
    if not np.isfinite(limit):
        return crest.estimate + np.linspace(0, 4 * side * crest.unit, _POINTS_A_SIDE + 1)[1:]
    start = crest.limit(side, _PLATEAU_ROOT) if runaway else crest.estimate
    return start + np.linspace(0, 1.3 * (limit - start), _POINTS_A_SIDE * (2 if runaway else 1) + 1)[1:]
