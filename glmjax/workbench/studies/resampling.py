"""The bootstrap of a fit."""

from dataclasses import replace
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import InputError, unknown_choice
from glmjax.fitting.engine import estimate_traced
from glmjax.fitting.result import Fit
from glmjax.fitting.simulation import no_distribution
from glmjax.fitting.uncertainty import check_level
from glmjax.model.inputs import build_problem, in_floats
from glmjax.model.problem import Problem
from glmjax.solvers.status import Status
from glmjax.workbench.studies.models import draw_responses
from glmjax.workbench.studies.result import Study, usable
from glmjax.workbench.studies.running import study

_INTERVALS = ("percentile", "basic", "studentized")


class Bootstrap(Study):
    """A study whose truth is a fit's own estimate. Refits that did not converge are counted, and not used."""

    def __init__(self, refits: Study, fit: Fit) -> None:
        vars(self).update(vars(refits))
        self._centre, self._unit = np.asarray(fit.coef), np.asarray(fit.se)

    @property
    def coef(self) -> np.ndarray:
        """The refitted coefficients, of shape (reps, p), with NaN where a refit failed."""
        estimates = self.estimates()
        return np.where(usable(estimates), estimates.coef, np.nan)

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the refitted coefficients."""
        import pandas as pd

        return pd.DataFrame(self.coef).cov().to_numpy()

    @property
    def se(self) -> np.ndarray:
        """Their standard deviations."""
        return np.sqrt(np.diagonal(self.cov))

    def confint(self, level: float = 0.95, method: str = "percentile") -> np.ndarray:
        """Intervals of shape (p, 2): "percentile", "basic" or "studentized"."""
        check_level(level)
        if method not in _INTERVALS:
            raise unknown_choice("method", method, _INTERVALS)
        if method == "percentile":
            return _tails(self.coef, level)
        unit, units = (self._unit, self.estimates().se) if method == "studentized" else (1, 1)
        with np.errstate(all="ignore"):
            return (self._centre - unit * _tails((self.coef - self._centre) / units, level).T[::-1]).T


def _tails(values: np.ndarray, level: float) -> np.ndarray:
    """Each column's order statistics (R + 1)α and (R + 1)(1 - α), interpolated."""
    columns, shares = [column[np.isfinite(column)] for column in values.T], [(1 - level) / 2, (1 + level) / 2]
    return np.array([np.quantile(x, shares, method="weibull") if len(x) else [np.nan, np.nan] for x in columns])


def _present_rows(fit: Fit) -> Problem:
    problem = jax.tree.map(np.asarray, replace(fit._problem, penalty=None))
    present = np.flatnonzero(np.ones(problem.rows) if problem.weights is None else problem.weights)
    problem = replace(problem.map_rows(lambda values: values[present]), masked=False)
    return replace(problem, weights=None) if np.all(problem.weights == 1) else problem


def _as_arguments(problem: Problem) -> dict[str, Any]:
    designs, offsets = (
        {name: values for name, values in zip(problem.row.free, each) if values is not None}
        for each in (problem.designs, problem.offsets)
    )
    return {"X": designs, "y": problem.y, "weights": problem.weights, "offset": offsets, "known": problem.known}


def bootstrap(
    fit: Fit, kind: str = "cases", *, reps: int = 1999, seed: int = 0, checkpoint: str | PathLike | None = None
) -> Bootstrap:
    """Refit the model, with the same options, to `reps` data sets made from the fit.

    "cases" draws the rows with replacement, each with its weight, offset and known values. "parametric" keeps the
    rows and draws responses from the fitted model. The result is a study with `coef`, `se`, `cov` and `confint`.
    """
    if kind not in ("cases", "parametric"):
        raise unknown_choice("kind of bootstrap", kind, ["cases", "parametric"])
    if not isinstance(fit, Fit) or fit._is_batch or fit._is_traced:
        raise InputError("bootstrap takes one fit, from gj.fit or gj.glm, outside any JAX transformation.")
    if fit.status not in (Status.CONVERGED, Status.BOUNDARY):
        raise InputError(f"The fit has the status {fit.status.name}, so there is no estimate to bootstrap.")
    if kind == "parametric" and (reason := no_distribution(fit)):
        raise InputError(f"The parametric bootstrap needs a distribution, but {reason}, or use kind='cases'.")
    original, estimate = _present_rows(fit), jax.tree.map(np.asarray, fit._estimate)
    settings = replace(fit._about.settings, trace_rows=0)

    def generate(key: Array) -> dict[str, Any]:
        if kind == "parametric":
            y = draw_responses(key, fit.family, original, estimate.effective_coef, estimate.dispersion)
            return _as_arguments(replace(original, y=y))
        # Counts as weights would be cheaper, but a weight divides a dispersion and adds no degree of freedom.
        rows = jax.random.randint(key, (original.rows,), 0, original.rows)
        return _as_arguments(original.map_rows(lambda values: jnp.asarray(values)[rows]))

    def refit(data: dict[str, Any]) -> Fit:
        problem = in_floats(replace(build_problem(fit.family, **data)[0], penalty=fit._problem.penalty))
        about = replace(fit._about, settings=settings, rows=problem.rows)
        return Fit(problem, estimate_traced(settings, problem, fit._controls), fit._controls, about)

    return Bootstrap(study(generate, refit, truth=estimate.coef, reps=reps, seed=seed, checkpoint=checkpoint), fit)
