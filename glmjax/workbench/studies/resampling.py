"""The bootstrap of a fit."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import ConvergenceWarning, InputError, unknown_choice, warn
from glmjax.estimation.engine import estimate_traced
from glmjax.linalg.basis import confounded
from glmjax.model.counts import as_counts, draw_positions, resample
from glmjax.model.inputs.arrays import refuse_other_processes
from glmjax.model.inputs.building import build_problem, in_floats
from glmjax.model.problem import Problem
from glmjax.results.covariance import check_level
from glmjax.results.distribution import no_distribution
from glmjax.results.fit import Fit, record_of
from glmjax.results.record import Record
from glmjax.solvers.status import Status
from glmjax.workbench.studies.drawing import replicate_key
from glmjax.workbench.studies.mixtures import is_mixture
from glmjax.workbench.studies.responses import draw_responses
from glmjax.workbench.studies.result import Estimates, Study, losses_of
from glmjax.workbench.studies.running import study
from glmjax.workbench.studies.scenarios import Scenario

_INTERVALS = ("percentile", "basic", "studentized")


class Bootstrap(Study):
    """A `Bootstrap` is a study whose truth is a fit's own estimate.

    Each coefficient uses the refits that determine it.

    Examples:
        >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
        >>> boot.reps
        99
    """

    _lost: np.ndarray | None = None  # by refit and coefficient; earlier pickles have none

    def __init__(self, refits: Study, fit: Fit, lost: np.ndarray) -> None:
        vars(self).update(vars(refits))
        self._centre, self._unit, self._lost = np.asarray(fit.coef), np.asarray(fit.se), lost

    def _confounded(self, estimates: Estimates) -> np.ndarray:
        return super()._confounded(estimates) if self._lost is None else self._lost

    def _usable(self, estimates: Estimates, include: Iterable[Status] = ()) -> np.ndarray:
        usable = super()._usable(estimates, include)
        if self._lost is None or estimates.se is None:
            return usable
        # Where a rare level's coefficient runs off, the others have finite limits, and standard errors.
        return usable | (super()._usable(estimates, [Status.NO_MLE]) & np.isfinite(estimates.se))

    @property
    def coef(self) -> np.ndarray:
        """The refitted coefficients, of shape (reps, p), with NaN where a refit does not determine one.

        Examples:
            >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
            >>> boot.coef.shape
            (99, 1)
        """
        estimates = self.estimates()
        return np.where(self._usable(estimates), estimates.coef, np.nan)

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the refitted coefficients.

        Examples:
            >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
            >>> print(boot.cov.round(2))
            [[0.09]]
        """
        import pandas as pd

        return pd.DataFrame(self.coef).cov().to_numpy()

    @property
    def se(self) -> np.ndarray:
        """The standard deviations of the refitted coefficients.

        Examples:
            >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
            >>> print(boot.se.round(2))
            [0.29]
        """
        return np.sqrt(np.diagonal(self.cov))

    def confint(self, level: float = 0.95, method: str = "percentile") -> np.ndarray:
        """Compute a bootstrap interval for each coefficient.

        Args:
            level: the confidence level.
            method: "percentile" for the quantiles of the refits, "basic" for those reflected about the estimate, or
                "studentized" for the same on the scale of each refit's standard error.

        Returns:
            The lower and upper limits, of shape (p, 2).

        Examples:
            >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
            >>> print(np.exp(boot.confint(0.9)).round(2))
            [[1.75 4.  ]]
        """
        check_level(level)
        if method not in _INTERVALS:
            raise unknown_choice("method", method, _INTERVALS)
        if method == "percentile":
            return _tails(self.coef, level)
        unit, units = (self._unit, self.estimates().se) if method == "studentized" else (1, 1)
        with np.errstate(all="ignore"):
            return (self._centre - unit * _tails((self.coef - self._centre) / units, level).T[::-1]).T


def _tails(values: np.ndarray, level: float) -> np.ndarray:
    """Return each column's order statistics (R + 1)α and (R + 1)(1 - α), interpolated."""
    columns, shares = [column[np.isfinite(column)] for column in values.T], [(1 - level) / 2, (1 + level) / 2]
    return np.array([np.quantile(x, shares, method="weibull") if len(x) else [np.nan, np.nan] for x in columns])


def _present_rows(record: Record) -> Problem:
    refuse_other_processes(record.problem.y)
    problem = jax.tree.map(np.asarray, record.problem.data_only).densified()
    present = record.present_rows
    problem = replace(problem.map_rows(lambda values: values[present]), masked=False)
    ones = [name for name in ("weights", "frequencies") if np.all(getattr(problem, name) == 1)]
    return replace(problem, **dict.fromkeys(ones))


def _as_arguments(problem: Problem) -> dict[str, Any]:
    offsets = {name: values for name, values in zip(problem.likelihood.free, problem.offsets) if values is not None}
    arrays = {name: getattr(problem, name) for name in ("y", "weights", "known")}
    if problem.frequencies is not None:
        arrays["frequencies"] = problem.frequencies
    return {"X": problem.matrices, "offset": offsets, **arrays}


def _resampled(key: Array, problem: Problem) -> Problem:
    """Draw as many observations with replacement. A table keeps its rows, and gets new counts."""
    if problem.frequencies is not None:
        return replace(problem, frequencies=resample(key, as_counts(problem.frequencies, problem.rows)))
    rows = draw_positions(key, problem.rows)
    return problem.map_rows(lambda values: jnp.asarray(values)[rows])


def _lost_by_resampling(problem: Problem, always: np.ndarray, aliased: np.ndarray, stream: Any) -> np.ndarray:
    """Find the coefficients that each resample of cases lacks or confounds. The fit itself lacks `always`."""
    lost = aliased.copy()
    for replicate in np.flatnonzero((aliased & ~always).any(1)):
        drawn = _resampled(replicate_key(stream, replicate), problem)
        rows = np.flatnonzero(as_counts(drawn.frequencies, problem.rows))
        for design, part in zip(drawn.designs, problem.layout.slices):
            if not design.is_constant:
                own = np.flatnonzero(~always[part])
                lost[replicate, part.start + own] = confounded(
                    np.asarray(design.dense(problem.rows))[rows][:, own], aliased[replicate, part][own]
                )
    return lost


def bootstrap(
    fit: Fit, kind: str = "cases", *, reps: int = 1999, seed: int = 0, checkpoint: str | PathLike | None = None
) -> Bootstrap:
    """Refit a model, with the same options, to data sets made from its fit.

    A mixture's refits start from the fit, so that its components keep their places.

    Args:
        fit: a single fit.
        kind: "cases" draws the observations with replacement, each with its weight, offset and known values.
            "parametric" keeps them, and draws their responses from the fitted model.
        reps, seed, checkpoint: as in `study`.

    Returns:
        A `Bootstrap`, which is a study with `coef`, `se`, `cov` and `confint`.

    Examples:
        >>> boot = gj.bootstrap(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]), reps=99)
        >>> print(boot.se.round(2))
        [0.29]
    """
    if kind not in ("cases", "parametric"):
        raise unknown_choice("kind of bootstrap", kind, ["cases", "parametric"])
    if not isinstance(fit, Fit) or (record := record_of(fit)).is_batch or record.is_traced:
        raise InputError("bootstrap takes one fit, from gj.fit or gj.glm, outside any JAX transformation.")
    if fit.status not in (Status.CONVERGED, Status.BOUNDARY):
        raise InputError(f"The fit has the status {fit.status.name}, so there is no estimate to bootstrap.")
    if kind == "parametric" and (reason := no_distribution(record)):
        raise InputError(f"The parametric bootstrap needs a distribution, but {reason}, or use kind='cases'.")
    original, estimate = _present_rows(record), jax.tree.map(np.asarray, record.estimate)
    settings = replace(record.metadata.settings, trace_rows=0)
    controls = record.controls
    if is_mixture(original, estimate.effective_coef):
        # From any other start the components might change places. A coefficient that ran off would never come back.
        start = np.where(estimate.infinite, estimate.infinite, np.nan_to_num(estimate.coef))
        controls = controls._replace(start=start)

    def generate(key: Array) -> dict[str, Any]:
        if kind == "cases":
            return _as_arguments(_resampled(key, original))
        drawn = draw_responses(key, record.family, original, estimate.effective_coef, estimate.dispersion)
        repeated = original.map_rows(lambda values: values[drawn.rows])
        return _as_arguments(replace(repeated, y=drawn.y, frequencies=drawn.frequencies))

    def refit(data: dict[str, Any]) -> Fit:
        problem = in_floats(record.problem.with_data(build_problem(record.family, **data)[0]))
        metadata = replace(record.metadata, settings=settings, rows=problem.rows)
        return Fit(Record(problem, estimate_traced(settings, problem, controls), controls, metadata))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        refits = study(generate, refit, truth=estimate.coef, reps=reps, seed=seed, checkpoint=checkpoint)
    lost = np.asarray(refits.estimates().aliased)
    if kind == "cases":
        lost = _lost_by_resampling(original, estimate.aliased, lost, Scenario({}).stream(int(seed)))
    result = Bootstrap(refits, fit, lost)
    if losses := losses_of(result):
        used = np.isfinite(result.coef).sum(0)[~estimate.aliased]
        counts = f"Each coefficient uses the refits that determine it: from {used.min():,} to {used.max():,}."
        warn(" ".join([*losses, counts, "summary() counts them."]), ConvergenceWarning)
    return result
