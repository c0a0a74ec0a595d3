"""The profile likelihood of one coefficient, and where it crosses a cutoff.

The coefficient is held at one value after another, and the usual loop maximises over the rest. Each run starts from the
nearest maximum that is known, along the tangent of the profile.
"""

from collections.abc import Callable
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
from glmjax.linalg.structured import Square, cut_loose, diagonal_in_basis, with_unit_columns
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
    """A point in working coefficients, and what the objective gives there.

    Attributes:
        coef: the working coefficients, among which the profiled one is the user's own.
        user_coef: the user's coefficients.
        value, rounding: the objective and its rounding error, divided by the dispersion.
        information: the observed information.
    """

    coef: np.ndarray
    user_coef: np.ndarray
    value: float
    rounding: float
    information: Square


class _Working(NamedTuple):
    """What an objective is made from, in a basis that mixes the `varied` coefficient with no other."""

    problem: Problem
    basis: Square
    aliased: Array
    varied: Array

    def objective(self, width: Array | None) -> Objective:
        return Objective(self.problem, self.basis, self.aliased, smoothing=width)


def _prepare(problem: Problem, estimate: Estimate, varied: Array) -> tuple[_Working, Array, Array]:
    """The working objective and estimate, and a change of the coefficient that moves no predictor by more than 1."""
    problem = in_floats(problem).with_penalty_on_data()
    if problem.penalises_information and problem.profiled:
        problem = problem.with_penalty_scale(estimate.dispersion)
    objective, coef = working_state(problem.holding(varied, estimate.effective_coef), estimate, structured=True)
    assert objective.aliased is not None
    released = replace(objective.problem, held=problem.held)
    working = _Working(released, with_unit_columns(objective.basis, varied, 1.0), objective.aliased, varied)
    largest = Blocks(problem).maximum(lambda block: abs(sum(block.changes(1.0 * varied), xp.zeros_like(block.y))))
    return working, coef, 1 / largest


def _evaluate(working: _Working, coef: Array, width: Array | None) -> tuple[Point, Array]:
    objective = working.objective(width)
    return objective.evaluate(coef, exact_magnitude=True), objective.for_user(coef)


def _maximise(working: _Working, coef: Array, held: Array, width: Array | None, least_gain: Array) -> tuple[Array, ...]:
    """The best coefficients with some held where they are, and the gain that a further step would promise."""
    objective = working._replace(problem=working.problem.holding(held, coef)).objective(width)
    unused = Reference(diagonal_in_basis(xp.zeros_like(coef), None, objective.problem.pattern), xp.zeros(()))
    at = maximise(objective, _SOLVER, coef, unused, Limits(0.0, _MOST_STEPS, least_gain)).at
    return xp.where(held, coef, at.ray.coef), at.progress.decrement


def _interior(working: _Working) -> Array:
    return start_values(working.objective(None), Information.robust, thorough=True).coef


def _over_dispersion(working: _Working, estimate: Estimate, coef: Array) -> Array:
    return maximised_loglik(working.problem, estimate._replace(coef=coef), False)[0]


def _tangent(information: Square, varied: Array) -> Array:
    """The move that raises the profiled coefficient by 1, with the others following their maximum."""
    raising = 1.0 * varied
    pull = xp.where(varied, 0, information @ raising)
    return raising - Information.robust(cut_loose(information, varied)).solve(pull)


class Surface:
    """A fit's objective along one coefficient. A kink or an edge is smoothed while moving, and sharpened to measure."""

    def __init__(self, problem: Problem, estimate: Estimate, index: int, ml_dispersion: bool) -> None:
        self._run = partial(
            run, numbers=problem.numbers, eager=problem.runs_eagerly, in_a_search=True, sparse=problem.is_sparse
        )
        self._estimate, self._scale = estimate._replace(trace=None), float(estimate.dispersion)
        self._ml_dispersion = ml_dispersion and problem.penalty is None
        self.index, self._varied = index, np.arange(problem.layout.size) == index
        self._working, coef, unit = self._call(_prepare, problem, self._estimate, self._varied)
        self.unit = float(unit)
        self.has_edges = bool(np.isfinite(problem.traits.ranges).any())
        stages = int(np.log(tolerances.rounding() / _WIDEST_SMOOTHING) / np.log(_NARROWING)) + 1
        smoothed = self.has_edges or problem.traits.kinked
        self._widths = [_WIDEST_SMOOTHING * _NARROWING**stage for stage in range(stages)] if smoothed else [None]
        if self.has_edges and int(estimate.status) == Status.BOUNDARY:
            coef = 0.99 * np.asarray(coef) + 0.01 * np.asarray(self._call(_interior, self._working))
        self.top = self._at(np.asarray(coef, float), self._widths[0])
        if self.top and smoothed:
            self.top = self._maximum(self.top, False, self._widths[0])
        self.highest = np.nan if self.top is None else self.measure(self.top, holds=False)[0]

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def in_precision(value: Any) -> Any:
            is_float = isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
            return np.asarray(value, float_type()) if is_float else value

        return self._run(function, (), *map(in_precision, arguments))

    def _at(self, coef: np.ndarray, width: float | None) -> Solution | None:
        """The objective at coef, or None outside the parameters' range."""
        point, user_coef = self._call(_evaluate, self._working, coef, width and width * self._scale)
        if not all(np.isfinite(part).all() for part in jax.tree.leaves((point.value, point.score, point.information))):
            return None
        rounding = 4 * epsilon() * float(point.magnitude) / self._scale
        return Solution(
            coef, np.asarray(user_coef, float), float(point.value) / self._scale, rounding, point.information
        )

    def _maximum(self, at: Solution, holds: bool, width: float | None) -> Solution | None:
        """The maximum, with the coefficient where it is if it `holds`. It is None if the loop does not settle."""
        least_gain = max(tolerances.rounding(), at.rounding) * self._scale
        held, scaled_width = self._varied & holds, width and width * self._scale
        coef, left = self._call(_maximise, self._working, at.coef, held, scaled_width, least_gain)
        settled = float(left) / self._scale < 1e-6 + 1e3 * at.rounding
        return self._at(np.asarray(coef, float), width) if settled else None

    def approach(self, at: Solution, target: float) -> tuple[Solution, bool] | None:
        """The maximum at the target, or as far toward it as is safe in one move, and whether it got there."""
        moves = np.asarray(self._call(_tangent, at.information, self._varied)), 1.0 * self._varied
        distance, width = target - at.coef[self.index], self._widths[0]
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            trials = (self._at(at.coef + share * distance * move, width) for move in moves)
            start = next((trial for trial in trials if trial and trial.value > at.value - _LARGEST_DROP), None)
            if start and (found := self._maximum(start, True, width)):
                return found, share == 1
            if start and share < 0.01:
                break
        return None

    def measure(self, at: Solution, holds: bool) -> tuple[float, np.ndarray]:
        """The log-likelihood once the smoothing is gone, and the user's coefficients there."""
        for width in self._widths[1:]:
            sharper = self._at(at.coef, width)
            sharper = sharper and self._maximum(sharper, holds, width)
            if sharper is None:
                # Rounding may stop the last stages, where what smoothing is left no longer matters.
                if width is None or width > tolerances.slight():
                    return np.nan, at.user_coef
                break
            at = sharper
        if self._ml_dispersion:
            return float(self._call(_over_dispersion, self._working, self._estimate, at.coef)), at.user_coef
        return at.value, at.user_coef


class Lost(Exception):
    """The likelihood could not be maximised at a value of the coefficient."""


class Crest:
    """The maxima along one coefficient. Each is found from the nearest that is known."""

    def __init__(self, surface: Surface, estimate: float, se: float) -> None:
        self._surface, self.estimate = surface, estimate
        self.unit = se if 0 < se < np.inf else surface.unit
        self._solved = [] if surface.top is None else [surface.top]
        self.lowest = 0.0  # of the statistics met: below zero, the fit was not the highest maximum

    def _position(self, solution: Solution) -> float:
        return float(solution.coef[self._surface.index])

    def _move(self, value: float) -> tuple[Solution, bool]:
        nearest = min(self._solved, key=lambda solution: abs(self._position(solution) - value), default=None)
        found = nearest and self._surface.approach(nearest, value)
        if not found:
            raise Lost
        self._solved.append(found[0])
        return found

    def _measured(self, solution: Solution) -> tuple[float, np.ndarray]:
        loglik, coef = self._surface.measure(solution, holds=True)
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
            far = abs(outer - self.estimate) > _FAR * self._surface.unit + 2 * abs(self.estimate)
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
