"""The maximum of the likelihood with one coefficient held at a value.

The objective stays that of the full model, so a penalty keeps its meaning and one compiled function serves every
coefficient. The search is short and irregular, so NumPy steers it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import maximised_loglik
from glmjax.inference.state import working_state
from glmjax.jaxtools.values import epsilon
from glmjax.model.inputs import in_floats
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.linalg import robust_inverse
from glmjax.solvers.start import start_values
from glmjax.solvers.status import Status

_STEPS, _SHORTENINGS = 200, 60
_WIDEST_SOFTENING, _NARROWING = 1e-2, 0.1
_LARGEST_DROP = 30  # of the log-likelihood at a start, beyond which the way is taken in stages

Parts = tuple[Problem, Array, Array]  # an objective's problem, basis and aliased


class Solution(NamedTuple):
    """A point in working coefficients, with the objective and its derivatives there, divided by the dispersion."""

    coef: np.ndarray
    value: float
    score: np.ndarray
    information: np.ndarray
    rounding: float


def _prepare(problem: Problem, estimate: Estimate) -> tuple[Parts, Array, Array]:
    """The working objective and estimate, and for each coefficient a change that moves the predictor by at most 1."""
    problem = in_floats(problem)
    if problem.penalty is not None and problem.has_jeffreys_penalty and problem.profiled:
        problem = replace(problem, penalty=replace(problem.penalty, scale=estimate.dispersion))
    objective, coef = working_state(problem, estimate)
    assert objective.basis is not None and objective.aliased is not None
    columns = Objective(problem).rows.whole().scaled_designs([jnp.ones(())] * len(problem.designs))
    return (objective.problem, objective.basis, objective.aliased), coef, 1 / abs(columns).max(0)


def _evaluate(parts: Parts, coef: Array, softening: Array | None) -> Any:
    return Objective(*parts).evaluate(coef, softening, exact_magnitude=True)


def _interior(parts: Parts) -> Array:
    return start_values(Objective(*parts), robust_inverse, thorough=True).coef


def _over_dispersion(parts: Parts, estimate: Estimate, coef: Array) -> Array:
    return maximised_loglik(parts[0], estimate._replace(coef=coef), False)[0]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(robust_inverse(matrix).matrix) if matrix.size else matrix


class Surface:
    """One fit's penalised log-likelihood. A kink or an edge is softened while moving, and sharpened to measure."""

    def __init__(self, problem: Problem, estimate: Estimate, ml_dispersion: bool) -> None:
        self._effort = devices.effort_for(problem.rows * problem.size, repeated=True)
        self._estimate, self._scale = estimate._replace(trace=None), float(estimate.dispersion)
        self._ml_dispersion = ml_dispersion and problem.penalty is None
        self._parts, coef, units = self._call(_prepare, problem, self._estimate)
        self.basis, self.units = np.asarray(self._parts[1], float), np.asarray(units, float)
        self._dtype, self.has_edges = coef.dtype, bool(np.isfinite(problem.traits.ranges).any())
        stages = int(np.log(epsilon() ** 0.7 / _WIDEST_SOFTENING) / np.log(_NARROWING)) + 1
        softened = self.has_edges or problem.traits.kinked
        self._widths = [_WIDEST_SOFTENING * _NARROWING**stage for stage in range(stages)] if softened else [None]
        if self.has_edges and int(estimate.status) == Status.BOUNDARY:
            coef = 0.99 * np.asarray(coef) + 0.01 * np.asarray(self._call(_interior, self._parts))
        start = self._at(np.asarray(coef, float), self._widths[0])
        self.top = start and (self._climb(start, None, self._widths[0]) if softened else start)
        self.highest = np.nan if self.top is None else self.measure(self.top, None)[0]

    def _call(self, function: Any, *arguments: Any) -> Any:
        with jax.core.eval_context():
            return devices.compiled(function, self._effort)(*arguments)

    def _at(self, coef: np.ndarray, width: float | None) -> Solution | None:
        """None outside the parameters' range."""
        softening = None if width is None else self._dtype.type(width * self._scale)
        point = self._call(_evaluate, self._parts, coef.astype(self._dtype), softening)
        value, score, information, size = (np.asarray(x, float) / self._scale for x in point[:4])
        if not (np.isfinite(value) and np.isfinite(score).all() and np.isfinite(information).all()):
            return None
        return Solution(coef, float(value), score, information, 4 * epsilon() * float(size))

    def _directions(self, held: int | None, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns that span the moves which keep the held coefficient, and a move that raises it by 1."""
        identity = np.eye(len(self.basis))
        if held is None:
            return identity, identity[0]
        row = self.basis[held]
        pivot = np.argmax(np.abs(row) / np.sqrt(np.abs(np.diagonal(information)) + 1e-200))
        raising = identity[pivot] / row[pivot]
        return np.delete(identity - np.outer(raising, row), pivot, axis=1), raising

    def _climb(self, at: Solution, held: int | None, width: float | None) -> Solution | None:
        """Newton's method, with steps shortened until they gain. None if it does not settle."""
        for _ in range(_STEPS):
            free = self._directions(held, at.information)[0]
            step = free @ _inverse(free.T @ at.information @ free) @ (at.score @ free)
            promised = step @ at.score
            if promised <= max(epsilon() ** 0.7, at.rounding):
                return at
            for share in 0.3 ** np.arange(_SHORTENINGS):
                trial = self._at(at.coef + share * step, width)
                if trial and trial.value > at.value + 0.01 * min(share * promised, 1):
                    at = trial
                    break
                if share * promised < at.rounding:
                    return at if promised < 1e-6 + 1e3 * at.rounding else None
            else:
                return None
        return None

    def approach(self, at: Solution, held: int, target: float) -> tuple[Solution, bool] | None:
        """The maximum at the target, or as far toward it as is safe in one move, and whether it got there."""
        free, raising = self._directions(held, at.information)
        tangent = raising - free @ _inverse(free.T @ at.information @ free) @ (free.T @ at.information @ raising)
        distance, width = target - self.basis[held] @ at.coef, self._widths[0]
        for share in 0.5 ** np.arange(_SHORTENINGS):
            trials = (self._at(at.coef + share * distance * move, width) for move in (tangent, raising))
            start = next((trial for trial in trials if trial and trial.value > at.value - _LARGEST_DROP), None)
            if start and (found := self._climb(start, held, width)):
                return found, share == 1
            if start and share < 0.01:
                break
        return None

    def measure(self, at: Solution, held: int | None) -> tuple[float, np.ndarray]:
        """The log-likelihood once the softening is gone, and the user's coefficients there."""
        for width in self._widths[1:]:
            sharper = self._at(at.coef, width)
            sharper = sharper and self._climb(sharper, held, width)
            if sharper is None:
                # Rounding may stop the last stages, where what softening is left no longer matters.
                if width > epsilon() ** 0.45:
                    return np.nan, self.basis @ at.coef
                break
            at = sharper
        if self._ml_dispersion:
            value = self._call(_over_dispersion, self._parts, self._estimate, at.coef.astype(self._dtype))
            return float(value), self.basis @ at.coef
        return at.value, self.basis @ at.coef
