"""Elastic-net fits of concrete data, at one strength after another, each on the few columns that can matter.

The strong rule guesses those columns, and the score of all columns then checks the guess. The information is held
from step to step and from strength to strength for as long as it serves, since it costs far more than the score.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.backend.execution import run
from glmjax.fitting.engine import estimate_concrete
from glmjax.fitting.options import Controls, Settings
from glmjax.inference.estimate import Estimate, conclude
from glmjax.jaxtools.values import float_type
from glmjax.linalg.designs import Dense, Design
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import WeightedNet
from glmjax.solvers.loop import Care, Solver, maximise
from glmjax.solvers.paths.maximum import UNDECIDED, Maximum
from glmjax.solvers.paths.selecting import climb, cold_start
from glmjax.solvers.paths.smoothing import touches_edge
from glmjax.solvers.start.values import Start
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Stop

_FEWEST_COLUMNS = 32
_STEPS_ON_ONE_INFORMATION, _STEPS_WHEN_STALE, _MOST_INFORMATIONS = 7, 5, 4


def evaluate(function: Callable[..., Any], *arrays: Any, fixed: tuple[Any, ...] = ()) -> Any:
    """Run a function eagerly unless told otherwise. The columns keep changing, so compiling would not repay."""
    return jax.tree.map(np.asarray, run(function, fixed, *arrays, numbers=0, in_a_search=True))


def no_covariance(*shape: int) -> np.ndarray:
    """Square matrices of NaN that take no memory, however many columns there are."""
    return np.broadcast_to(np.array(np.nan, float_type()), (*shape, shape[-1]))


class Screening:
    """The fits of one problem, whose penalty is a `Net`. Each starts from those before it."""

    def __init__(self, settings: Settings, problem: Problem, controls: Controls) -> None:
        self._settings, self._controls = settings, controls._replace(start=None)
        self._problem, self._size = replace(problem, penalty=None), problem.layout.size
        self._unit, self._lasso = evaluate(_at_unit_strength, problem)
        self._penalised = self._unit.lasso + self._unit.ridge > 0
        self.null, null_problem, self._cold_columns = self._unpenalised(~self._penalised)
        cold = evaluate(cold_start, null_problem, (self.null.aliased | self._penalised)[self._cold_columns])
        self._cold = cold._replace(coef=_scattered(cold.coef, self._cold_columns))
        self._last, self._strength = self.null, np.inf
        self._coef = np.nan_to_num(self.null.coef)
        self._score = evaluate(_score, self._problem, self._coef)
        self._given, self._slope = controls.start, np.zeros_like(self._coef)
        self._columns, self._narrow = np.zeros(self._size, bool), self._problem
        self._information: np.ndarray | None = None

    def greatest_strength(self) -> float:
        """The least strength at which a lasso with these factors zeroes every penalised coefficient."""
        return float(np.max(np.abs(self._score)[self._penalised] / self._lasso[self._penalised], initial=0))

    def fit(self, strength: float) -> Estimate:
        """The estimate at a strength."""
        if strength == 0:
            return self._unpenalised(np.ones(self._size, bool))[0]
        if self.null.status == Status.INVALID_INPUT:
            return self.null
        previous, last_strength = self._coef, self._strength
        coef = self._start(strength)
        # The strong rule: a score seldom changes faster than the strength.
        wanted = self._entry_strengths() > (2 * strength - last_strength if last_strength < 2 * strength else strength)
        iterations, kept = 0, np.zeros(self._size, bool)
        while True:
            self._screen(coef, wanted, kept)
            kept = self._columns  # No column leaves again at this strength, so the search must end.
            estimate = self._fit_screened(strength, coef, iterations)
            coef, iterations = np.nan_to_num(estimate.coef), int(estimate.iterations)
            if (self._columns | self.null.aliased).all():
                break
            self._score = evaluate(_score, self._problem, coef)
            wanted = ~self._columns & (self._entry_strengths() > strength)
            if estimate.status == Status.BOUNDARY and not estimate.infinite.any():
                # On an edge the score lacks the constraints' multipliers, and proves nothing.
                wanted = ~self._columns & self._penalised
            if not wanted.any() or estimate.status not in (Status.CONVERGED, Status.BOUNDARY):
                break
        if self.null.status == Status.NO_MLE:
            estimate = estimate._replace(status=self.null.status, infinite=self.null.infinite)
        smooth = estimate.status == self._last.status == Status.CONVERGED and strength != last_strength
        self._slope = (coef - previous) / (strength - last_strength) if smooth else 0 * coef
        self._last, self._coef, self._strength = estimate, coef, strength
        return estimate

    def _start(self, strength: float) -> np.ndarray:
        if self._given is not None:
            return np.where(self.null.aliased, 0, self._given)
        if self._last.status != Status.CONVERGED:
            # The last fit may have ended on a plateau, from which no step leads back.
            return self._cold.coef
        # A guess ahead is safe only after a short way, and where there is no edge to cross.
        if not self._strength < 2 * strength or np.isfinite(self._problem.traits.ranges).any():
            return self._coef
        ahead = self._coef + self._slope * (strength - self._strength)
        return np.where((ahead * self._coef > 0) | ~self._penalised, ahead, 0).astype(ahead.dtype)

    def _entry_strengths(self) -> np.ndarray:
        """For each coefficient, the strength below which the last score pulls it off zero."""
        lasso = self._unit.lasso
        return np.divide(np.abs(self._score), lasso, out=np.zeros_like(lasso), where=lasso > 0)

    def _screen(self, coef: np.ndarray, wanted: np.ndarray, kept: np.ndarray) -> None:
        """Make room for the wanted columns, but at most double the model. Spare room goes to the next best."""
        layout, usable = self._problem.layout, ~self.null.aliased
        needed = (coef != 0) | (self._unit.lasso == 0) | ~layout.of_primary | self._problem.traits.kinked
        if not ((needed | wanted) & usable & ~self._columns).any() and self._columns.any():
            return
        needed = (needed | kept) & usable
        count = needed.sum() + min((wanted & ~needed).sum(), max(needed.sum(), _FEWEST_COLUMNS))
        room = max(_FEWEST_COLUMNS, _rounded_up(int(count)))
        order = np.argsort(-np.where(needed, np.inf, self._entry_strengths()), kind="stable")
        self._columns = layout.for_all_elements(np.isin(np.arange(self._size), order[usable[order]][:room]))
        self._narrow, self._information = _narrowed(self._problem, self._columns), None

    def _fit_screened(self, strength: float, coef: np.ndarray, iterations: int) -> Estimate:
        columns, limits, dispersion = self._columns, self._controls.limits, self._controls.dispersion
        penalty = WeightedNet(np.asarray(strength, float_type()), self._unit.lasso[columns], self._unit.ridge[columns])
        problem, coef, fixed = replace(self._narrow, penalty=penalty), coef[columns], (self._settings,)
        cold = self._cold_on(columns)

        def controls(most: float) -> Controls:
            return Controls.of(limits.tol, max(min(most, limits.max_iter - iterations), 0), dispersion, coef)

        for _ in range(0 if problem.traits.kinked else _MOST_INFORMATIONS):
            if self._information is None:
                self._information = evaluate(_information, problem, coef)
            found, stop = evaluate(
                _with_held, problem, self._information, cold, controls(_STEPS_ON_ONE_INFORMATION), fixed=fixed
            )
            if found.iterations > _STEPS_WHEN_STALE or found.status == UNDECIDED:
                self._information = None
            if found.status == Status.CONVERGED:
                return self._widened(found._replace(iterations=found.iterations + iterations), columns)
            if stop != Stop.EXHAUSTED:
                break
            coef, iterations = found.coef, iterations + int(found.iterations)
        found = evaluate(_robustly, problem, cold, controls(limits.max_iter), fixed=fixed)
        return self._widened(found._replace(iterations=found.iterations + iterations), columns)

    def _unpenalised(self, columns: np.ndarray) -> tuple[Estimate, Problem, np.ndarray]:
        """The plain fit to some columns, with its problem and that problem's columns."""
        problem, kept = self._problem, columns.copy()
        empty = [not columns[part].any() for part in problem.layout.slices]
        kept[[part.start for part, lacks in zip(problem.layout.slices, empty) if lacks]] = True
        narrow = _narrowed(problem, kept, zeroed=empty)
        found = jax.tree.map(np.asarray, estimate_concrete(self._settings, narrow, self._controls))
        aliased = _scattered(found.aliased, kept) & columns
        estimate = self._widened(found._replace(coef=np.where(found.aliased, 0, found.coef)), kept, aliased)
        return estimate, narrow, kept

    def _cold_on(self, columns: np.ndarray) -> Start:
        both, count = columns & self._cold_columns, columns.sum()
        information, own, mine = np.zeros((count, count), float_type()), both[columns], both[self._cold_columns]
        information[np.ix_(own, own)] = self._cold.reference.information[np.ix_(mine, mine)]
        return Start(self._cold.coef[columns], self._cold.reference._replace(information=information))

    def _widened(self, found: Estimate, columns: np.ndarray, aliased: np.ndarray | None = None) -> Estimate:
        aliased = self.null.aliased if aliased is None else aliased
        return found._replace(
            coef=np.where(aliased, np.nan, _scattered(found.coef, columns)),
            cov=no_covariance(self._size),
            aliased=aliased,
            infinite=_scattered(found.infinite, columns),
        )


def _rounded_up(count: int) -> int:
    """The next of 32, 48, 64, 96, 128, ... that leaves some room."""
    step = 1 << max(count.bit_length() - 2, 0)
    return (count // step + 1) * step


def _scattered(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    whole = np.zeros(len(columns), values.dtype)
    whole[columns] = values
    return whole


def _narrowed(problem: Problem, columns: np.ndarray, zeroed: Any = None) -> Problem:
    """The problem with some of its columns. A parameter that is `zeroed` gets a column of zeros in their place."""

    def narrow(j: int) -> Design:
        if zeroed and zeroed[j]:
            return Dense(np.zeros((problem.rows, 1), float_type()))
        own = columns[problem.layout.slices[j]]
        return problem.designs[j] if own.all() else problem.designs[j].take(np.flatnonzero(own))

    designs = {j: narrow(j) for j in set(problem.layout.leaders)}
    return replace(problem, designs=tuple(designs[j] for j in problem.layout.leaders))


def _at_unit_strength(problem: Problem) -> tuple[WeightedNet, Array]:
    """The penalty at strength 1, and the thresholds that it would have as a pure lasso."""
    net: Any = problem.penalty
    net = replace(net, strength=xp.ones(()))
    return net.on(problem), replace(net, l1_ratio=xp.ones(())).on(problem).lasso


def _score(problem: Problem, coef: Array) -> Array:
    return Objective(problem).score(coef)


def _information(problem: Problem, coef: Array) -> Array:
    return Objective(problem).observed_information(coef)


def _with_held(
    settings: Settings, problem: Problem, information: Array, cold: Start, controls: Controls
) -> tuple[Estimate, Array]:
    """The estimate, CONVERGED or UNDECIDED, after some steps on one information, and why the loop stopped."""
    objective, solver = Objective(problem).holding(information), Solver(settings.method, Care.FAST)
    state = maximise(objective, solver, controls.start, cold.reference, controls.limits)
    coef, verified = state.at.ray.coef, state.stop == Stop.SETTLED
    if objective.edges:
        verified &= ~touches_edge(objective, coef)
    status, none = xp.where(verified, Status.CONVERGED, UNDECIDED), xp.zeros(len(coef), np.int8)
    found = Maximum(objective, coef, state.at.inverse, status, state.iterations, none, none > 0, None)
    return conclude(found, settings.dispersion, controls.dispersion), state.stop


def _robustly(settings: Settings, problem: Problem, cold: Start, controls: Controls) -> Estimate:
    solver, none = Solver(settings.method, Care.ROBUST), xp.zeros(problem.layout.size, bool)
    found = climb(problem, none, solver, controls.start, cold, controls.limits)
    return conclude(found, settings.dispersion, controls.dispersion)
