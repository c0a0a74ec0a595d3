"""The maximum of the likelihood with one coefficient held at a value.

The objective stays that of the full model, so a penalty keeps its meaning. It is restricted to the directions that keep
the coefficient, and the usual loop maximises it there.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.backend.execution import run
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import maximised_loglik
from glmjax.inference.state import working_state
from glmjax.jaxtools.values import epsilon, float_type
from glmjax.linalg.information import Information
from glmjax.model.blocks import Blocks
from glmjax.model.inputs.building import in_floats
from glmjax.model.objective import Objective, Point
from glmjax.model.problem import Problem
from glmjax.solvers.loop import Care, Solver, maximise
from glmjax.solvers.methods import NEWTON
from glmjax.solvers.start.values import start_values
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Limits, Reference

_MOST_STEPS, _MOST_HALVINGS = 200, 60
_WIDEST_SMOOTHING, _NARROWING = 1e-2, 0.1
_LARGEST_DROP = 30  # of the log-likelihood at a start, beyond which the way is taken in stages
# A last step that is taken unseen could cross a barrier this narrow.
_SOLVER = Solver(replace(NEWTON, quadratic=False), Care.STAGE)
_MOVES = 80
_FAR = 100  # on the scale of the linear predictor: beyond this, a level profile stays level
_LEVEL = 1e-7


class Solution(NamedTuple):
    """A point in working coefficients, with the objective's value, information and rounding error there.

    They are divided by the dispersion.
    """

    coef: np.ndarray
    value: float
    information: np.ndarray
    rounding: float


class _Working(NamedTuple):
    """What an objective in working coefficients is made from."""

    problem: Problem
    basis: Array
    aliased: Array


class _Restricted(Objective):
    """The objective as a function of z, at the coefficients anchor + directions @ z."""

    def __init__(self, working: _Working, anchor: Array, directions: Array) -> None:
        super().__init__(*working)
        self._anchor, self._directions = anchor, directions

    def evaluate(self, coef: Array, exact_magnitude: bool = False) -> Point:
        moves = self._directions
        point = super().evaluate(self._anchor + moves @ coef, exact_magnitude)
        return point._replace(score=point.score @ moves, information=moves.T @ point.information @ moves)


def _prepare(problem: Problem, estimate: Estimate) -> tuple[_Working, Array, Array]:
    """The working objective and estimate, and for each coefficient a change that moves the predictor by at most 1."""
    problem = in_floats(problem).densified()
    if problem.penalises_information and problem.profiled:
        problem = problem.with_penalty_scale(estimate.dispersion)
    objective, coef = working_state(problem, estimate)
    assert objective.basis is not None and objective.aliased is not None
    ones = [1.0] * len(problem.designs)
    largest = Blocks(problem).maximum(lambda block: abs(block.scaled_designs(ones)), coef.shape)
    return _Working(objective.problem, objective.basis, objective.aliased), coef, 1 / largest


def _evaluate(working: _Working, coef: Array, width: Array | None) -> Point:
    return Objective(*working).smoothed(width).evaluate(coef, exact_magnitude=True)


def _maximise(working: _Working, anchor: Array, directions: Array, width: Array | None, least_gain: Array) -> Any:
    """The best coefficients along the directions, and the gain that a further step would promise."""
    objective, size = _Restricted(working, anchor, directions).smoothed(width), directions.shape[1]
    unused = Reference(xp.zeros((size, size)), xp.zeros(()))
    at = maximise(objective, _SOLVER, xp.zeros(size), unused, Limits(0.0, _MOST_STEPS, least_gain)).at
    return anchor + directions @ at.ray.coef, at.progress.decrement


def _interior(working: _Working) -> Array:
    return start_values(Objective(*working), Information.robust, thorough=True).coef


def _over_dispersion(working: _Working, estimate: Estimate, coef: Array) -> Array:
    return maximised_loglik(working.problem, estimate._replace(coef=coef), False)[0]


def _tangent(information: Array, directions: Array, raising: Array) -> Array:
    """The move that raises the held coefficient by 1, with the others following their maximum."""
    others = Information.robust(directions.T @ information @ directions)
    return raising - directions @ others.solve(raising @ information @ directions)


class Surface:
    """One fit's penalised log-likelihood. A kink or an edge is smoothed while moving, and sharpened to measure."""

    def __init__(self, problem: Problem, estimate: Estimate, ml_dispersion: bool) -> None:
        self._run = partial(run, numbers=problem.numbers, eager=problem.runs_eagerly, in_a_search=True)
        self._estimate, self._scale = estimate._replace(trace=None), float(estimate.dispersion)
        self._ml_dispersion = ml_dispersion and problem.penalty is None
        self._working, coef, units = self._call(_prepare, problem, self._estimate)
        self.basis, self.units = np.asarray(self._working.basis, float), np.asarray(units, float)
        self.has_edges = bool(np.isfinite(problem.traits.ranges).any())
        stages = int(np.log(tolerances.rounding() / _WIDEST_SMOOTHING) / np.log(_NARROWING)) + 1
        smoothed = self.has_edges or problem.traits.kinked
        self._widths = [_WIDEST_SMOOTHING * _NARROWING**stage for stage in range(stages)] if smoothed else [None]
        if self.has_edges and int(estimate.status) == Status.BOUNDARY:
            coef = 0.99 * np.asarray(coef) + 0.01 * np.asarray(self._call(_interior, self._working))
        start = self._at(np.asarray(coef, float), self._widths[0])
        self.top = start and (self._maximum(start, None, self._widths[0]) if smoothed else start)
        self.highest = np.nan if self.top is None else self.measure(self.top, None)[0]

    def _call(self, function: Any, *arguments: Any) -> Any:
        def in_precision(value: Any) -> Any:
            return np.asarray(value, float_type()) if isinstance(value, float | np.ndarray) else value

        return self._run(function, (), *map(in_precision, arguments))

    def _at(self, coef: np.ndarray, width: float | None) -> Solution | None:
        """The objective at coef, or None outside the parameters' range."""
        point = self._call(_evaluate, self._working, coef, width and width * self._scale)
        point = jax.tree.map(lambda part: np.asarray(part, float) / self._scale, point)
        if not (np.isfinite(point.value) and np.isfinite(point.score).all() and np.isfinite(point.information).all()):
            return None
        return Solution(coef, float(point.value), point.information, 4 * epsilon() * float(point.magnitude))

    def _directions(self, held: int | None, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns that span the moves which keep the held coefficient, and a move that raises it by 1."""
        identity = np.eye(len(self.basis))
        if held is None:
            return identity, identity[0]
        row = self.basis[held]
        pivot = np.argmax(np.abs(row) / np.sqrt(np.abs(np.diagonal(information)) + 1e-200))
        raising = identity[pivot] / row[pivot]
        return np.delete(identity - np.outer(raising, row), pivot, axis=1), raising

    def _maximum(self, at: Solution, held: int | None, width: float | None) -> Solution | None:
        """The maximum with one coefficient, or none, held where it is. It is None if the loop does not settle."""
        directions = self._directions(held, at.information)[0]
        if not directions.size:
            return at
        least_gain = max(tolerances.rounding(), at.rounding) * self._scale
        coef, left = self._call(
            _maximise, self._working, at.coef, directions, width and width * self._scale, least_gain
        )
        settled = float(left) / self._scale < 1e-6 + 1e3 * at.rounding
        return self._at(np.asarray(coef, float), width) if settled else None

    def approach(self, at: Solution, held: int, target: float) -> tuple[Solution, bool] | None:
        """The maximum at the target, or as far toward it as is safe in one move, and whether it got there."""
        free, raising = self._directions(held, at.information)
        tangent = np.asarray(self._call(_tangent, at.information, free, raising)) if free.size else raising
        distance, width = target - self.basis[held] @ at.coef, self._widths[0]
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            trials = (self._at(at.coef + share * distance * move, width) for move in (tangent, raising))
            start = next((trial for trial in trials if trial and trial.value > at.value - _LARGEST_DROP), None)
            if start and (found := self._maximum(start, held, width)):
                return found, share == 1
            if start and share < 0.01:
                break
        return None

    def measure(self, at: Solution, held: int | None) -> tuple[float, np.ndarray]:
        """The log-likelihood once the smoothing is gone, and the user's coefficients there."""
        for width in self._widths[1:]:
            sharper = self._at(at.coef, width)
            sharper = sharper and self._maximum(sharper, held, width)
            if sharper is None:
                # Rounding may stop the last stages, where what smoothing is left no longer matters.
                if width is None or width > tolerances.slight():
                    return np.nan, self.basis @ at.coef
                break
            at = sharper
        if self._ml_dispersion:
            value = self._call(_over_dispersion, self._working, self._estimate, at.coef)
            return float(value), self.basis @ at.coef
        return at.value, self.basis @ at.coef


class Lost(Exception):
    """The likelihood could not be maximised at a value of the coefficient."""


class Path:
    """The maxima along one coefficient. Each is found from the nearest that is known."""

    def __init__(self, surface: Surface, index: int, estimate: float, se: float) -> None:
        self._surface, self._index, self.estimate = surface, index, estimate
        self.unit = se if 0 < se < np.inf else float(surface.units[index])
        self._solved = [] if surface.top is None else [surface.top]
        self.lowest = 0.0  # of the statistics met: below zero, the fit was not the highest maximum

    def _position(self, solution: Solution) -> float:
        return float(self._surface.basis[self._index] @ solution.coef)

    def _move(self, value: float) -> tuple[Solution, bool]:
        nearest = min(self._solved, key=lambda solution: abs(self._position(solution) - value), default=None)
        found = nearest and self._surface.approach(nearest, self._index, value)
        if not found:
            raise Lost
        self._solved.append(found[0])
        return found

    def _measured(self, solution: Solution) -> tuple[float, np.ndarray]:
        loglik, coef = self._surface.measure(solution, self._index)
        statistic = 2 * (self._surface.highest - loglik)
        if np.isnan(statistic):
            raise Lost
        self.lowest = min(self.lowest, statistic + 4 * solution.rounding)
        return max(statistic, 0.0), coef

    def at(self, value: float) -> tuple[float, np.ndarray]:
        """The likelihood-ratio statistic for this value, and all coefficients there."""
        for _ in range(_MOVES):
            solution, arrived = self._move(value)
            if arrived:
                return self._measured(solution)
        raise Lost

    def limit(self, side: int, root: float) -> float:
        """Where the statistic reaches root² on one side: infinite if it levels off below, or the range's edge."""
        from scipy.optimize import brentq

        inner, before, reach = self.estimate, 0.0, max(root, 0.1) * self.unit
        for _ in range(4 * _MOVES):
            solution, arrived = self._move(self.estimate + side * reach)
            outer, statistic = self._position(solution), self._measured(solution)[0]
            if statistic >= root**2:
                break
            far = abs(outer - self.estimate) > _FAR * self._surface.units[self._index] + 2 * abs(self.estimate)
            if arrived and far and abs(statistic - before) < _LEVEL * min(1, root**2):
                return side * np.inf
            if not arrived and abs(outer - inner) < 1e-9 * self.unit:
                if self._surface.has_edges:
                    return outer
                raise Lost
            inner, before, reach = outer, statistic, reach * (2 if arrived else 1)
        else:
            raise Lost

        def excess(value: float) -> float:
            return (0.0 if value == self.estimate else self.at(value)[0] ** 0.5) - root

        return float(brentq(excess, inner, outer, xtol=1e-9 * abs(outer - inner)))
