"""Elastic-net fits of concrete data, at one strength after another, each on the few columns that can matter.

The strong rule guesses those columns, and the score of all columns then checks the guess. The information is kept
from step to step and from strength to strength for as long as it serves, since it costs far more than the score.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.backend.execution import run
from glmjax.estimation.engine import estimate_concrete
from glmjax.estimation.options import Controls, Settings
from glmjax.inference.estimate import Estimate, conclude
from glmjax.jaxtools.values import float_type
from glmjax.linalg.designs import Dense, Design
from glmjax.model.components import has_free_components
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import WeightedNet
from glmjax.solvers.loop import Care, Solver, maximise
from glmjax.solvers.start.values import Start
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Stop
from glmjax.solvers.strategies.lasso import beyond_null, climb, cold_start
from glmjax.solvers.strategies.maximum import UNDECIDED, Maximum
from glmjax.solvers.strategies.smoothing import touches_edge

_FEWEST_COLUMNS = 32
_MOST_RAISES = 12
_ROWS_FOR_EACH_SLOPE = 12
_WEAK = 0.01  # a strength, as a share of the greatest, that leaves the slopes nearly free
_STEPS_ON_ONE_INFORMATION, _STEPS_WHEN_STALE, _MOST_INFORMATIONS = 7, 5, 4


def evaluate(function: Callable[..., Any], *arrays: Any, fixed: tuple[Any, ...] = ()) -> Any:
    """Run a function eagerly unless told otherwise. The columns keep changing, so compiling would not repay."""
    return jax.tree.map(np.asarray, run(function, fixed, *arrays, numbers=0, in_a_search=True))


def repays_screening(problem: Problem) -> bool:
    """Whether one fit is better screened. A mixture with few columns is searched at its own strength, as in a batch."""
    if not problem.selects or problem.held is not None:
        return False
    return not has_free_components(problem) or problem.layout.size > 2 * _FEWEST_COLUMNS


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
        self._beyond_null = evaluate(beyond_null, self._problem, self._penalised)
        self.null, null_problem, self._cold_columns = self._unpenalised(~self._beyond_null)
        cold = evaluate(cold_start, null_problem, (self.null.aliased | self._beyond_null)[self._cold_columns])
        # A penalty determines its coefficients, whatever the other columns are.
        self.null = self.null._replace(
            coef=np.where(self.null.aliased & self._penalised, 0, self.null.coef),
            aliased=self.null.aliased & ~self._penalised,
        )
        self._cold = cold._replace(coef=_scattered(cold.coef, self._cold_columns))
        self._last, self._strength = self.null, np.inf
        self._coef = np.nan_to_num(self.null.coef)
        self._score = evaluate(_score, self._problem, self._coef)
        self._given, self._slope = controls.start, np.zeros_like(self._coef)
        self._columns, self._narrow = np.zeros(self._size, bool), self._problem
        self._information: np.ndarray | None = None
        self._anchor: np.ndarray | None = None
        if has_free_components(problem) and controls.start is None and self.null.status != Status.INVALID_INPUT:
            self._find_components()

    def _find_components(self) -> None:
        """Search a mixture's partitions under a weak penalty, and give the null model the same components.

        The null model cannot tell which rows the slopes are for, and its components may have changed places.
        """
        greatest = self.greatest_strength()
        if not greatest > 0:
            return
        # With too many columns, a weakly penalised component would fit its rows exactly.
        room = max(int(evaluate(_observations, self._problem)) // _ROWS_FOR_EACH_SLOPE, 1)
        # The null model's score speaks for one component's rows, and that of the cold start for all.
        scores = np.stack([self._score, evaluate(_score, self._problem, self._cold.coef)])
        pulls = np.abs(scores) / np.where(self._beyond_null, self._lasso, np.inf)
        strongest = np.argsort(-pulls, kind="stable")[:, :room]
        columns = (~self._beyond_null | np.isin(np.arange(self._size), strongest)) & ~self.null.aliased
        self._narrow_to(columns)
        found = self._robustly(_WEAK * greatest, self._coef, self._controls.limits.max_iter, searches=True)
        if found.status != Status.CONVERGED:
            return
        self._anchor = np.nan_to_num(found.coef)
        without_slopes = self._solved(greatest / _WEAK**2, self._anchor)
        coef = np.where(self._beyond_null, 0, without_slopes.coef)
        if not self._is_better(self.null, without_slopes._replace(coef=coef), 0):
            self.null = self._last = self.null._replace(coef=coef, status=without_slopes.status)
        self._coef = np.nan_to_num(self.null.coef)
        self._score = evaluate(_score, self._problem, self._coef)

    def greatest_strength(self) -> float:
        """The least strength at which a lasso with these factors zeroes every coefficient beyond the null model."""
        score = self._score
        strength = float(np.max(np.abs(score)[self._beyond_null] / self._lasso[self._beyond_null], initial=0))
        if self._anchor is None or not self._unit.lasso.any():
            return strength
        # Where the null model becomes a maximum, a mixture may still have a higher one with slopes.
        for _ in range(_MOST_RAISES):
            if not self._is_better(self._solved(strength, self._anchor), self.null, strength):
                break
            strength *= 1.5
        self._score = score
        return strength

    def fit(self, strength: float) -> Estimate:
        """The estimate at a strength."""
        if strength == 0:
            start = self._anchor if self._given is None else self._given
            return self._unpenalised(np.ones(self._size, bool), start)[0]
        if self.null.status == Status.INVALID_INPUT:
            return self.null
        previous, last_strength = self._coef, self._strength
        estimate = self._solved(strength, self._start(strength))
        if self._anchor is not None:
            score, rival = self._score, self._solved(strength, self._anchor)
            if self._is_better(rival, estimate, strength):
                estimate, previous = rival, np.nan_to_num(rival.coef)
            else:
                self._score = score
        if self.null.status == Status.NO_MLE:
            estimate = estimate._replace(status=self.null.status, infinite=self.null.infinite)
        coef = np.nan_to_num(estimate.coef)
        smooth = estimate.status == self._last.status == Status.CONVERGED and strength != last_strength
        self._slope = (coef - previous) / (strength - last_strength) if smooth else 0 * coef
        self._last, self._coef, self._strength = estimate, coef, strength
        return estimate

    def _is_better(self, one: Estimate, other: Estimate, strength: float) -> bool:
        """Whether one estimate has converged where the other has not, or else is higher by more than rounding."""
        if (one.status == Status.CONVERGED) != (other.status == Status.CONVERGED):
            return bool(one.status == Status.CONVERGED)
        problem = replace(self._problem, penalty=replace(self._unit, scale=np.asarray(strength, float_type())))
        mine, theirs = (evaluate(_value, problem, np.nan_to_num(each.coef)) for each in (one, other))
        return bool(mine > theirs + tolerances.slight() * (1 + abs(theirs)))

    def _solved(self, strength: float, coef: np.ndarray) -> Estimate:
        """The maximum that is reached from coef, with columns added until the score of all confirms it."""
        last_strength = self._strength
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
        self._narrow_to(np.isin(np.arange(self._size), order[usable[order]][:room]))

    def _narrow_to(self, columns: np.ndarray) -> None:
        self._columns = self._problem.layout.for_all_elements(columns)
        self._narrow, self._information = _narrowed(self._problem, self._columns), None

    def _fit_screened(self, strength: float, coef: np.ndarray, iterations: int) -> Estimate:
        columns, limits, dispersion = self._columns, self._controls.limits, self._controls.dispersion
        problem, coef, fixed = self._screened(strength), coef[columns], (self._settings,)
        cold = self._cold_on(columns)

        def controls(most: float) -> Controls:
            return Controls.of(limits.tol, max(min(most, limits.max_iter - iterations), 0), dispersion, coef)

        # Only the robust way can follow a kink, or tell a mixture's spike.
        for _ in range(0 if problem.traits.kinked or problem.likelihood.density.components else _MOST_INFORMATIONS):
            if self._information is None:
                self._information = evaluate(_information, problem, coef)
            found, stop = evaluate(
                _on_stale_information,
                problem,
                self._information,
                cold,
                controls(_STEPS_ON_ONE_INFORMATION),
                fixed=fixed,
            )
            if found.iterations > _STEPS_WHEN_STALE or found.status == UNDECIDED:
                self._information = None
            if found.status == Status.CONVERGED:
                return self._widened(found._replace(iterations=found.iterations + iterations), columns)
            if stop != Stop.EXHAUSTED:
                break
            coef, iterations = found.coef, iterations + int(found.iterations)
        found = self._robustly(strength, _scattered(coef, columns), max(limits.max_iter - iterations, 0))
        return found._replace(iterations=found.iterations + iterations)

    def _robustly(self, strength: float, coef: np.ndarray, max_iter: float, searches: bool = False) -> Estimate:
        columns = self._columns
        controls = Controls.of(self._controls.limits.tol, max_iter, self._controls.dispersion, coef[columns])
        problem, fixed = self._screened(strength), (self._settings, searches)
        return self._widened(evaluate(_climbed, problem, self._cold_on(columns), controls, fixed=fixed), columns)

    def _screened(self, strength: float) -> Problem:
        lasso, ridge = self._unit.lasso[self._columns], self._unit.ridge[self._columns]
        return replace(self._narrow, penalty=WeightedNet(np.asarray(strength, float_type()), lasso, ridge))

    def _unpenalised(
        self, columns: np.ndarray, start: np.ndarray | None = None
    ) -> tuple[Estimate, Problem, np.ndarray]:
        """The plain fit to some columns, with its problem and that problem's columns."""
        problem, kept = self._problem, columns.copy()
        empty = [not columns[part].any() for part in problem.layout.slices]
        kept[[part.start for part, lacks in zip(problem.layout.slices, empty) if lacks]] = True
        narrow = _narrowed(problem, kept, zeroed=empty)
        controls = self._controls._replace(start=start)
        found = jax.tree.map(np.asarray, estimate_concrete(self._settings, narrow, controls))
        aliased = _scattered(found.aliased, kept) & columns
        estimate = self._widened(found._replace(coef=np.where(found.aliased, 0, found.coef)), kept, aliased)
        return estimate, narrow, kept

    def _cold_on(self, columns: np.ndarray) -> Start:
        both, count = columns & self._cold_columns, columns.sum()
        information, own, mine = np.zeros((count, count), float_type()), both[columns], both[self._cold_columns]
        information[np.ix_(own, own)] = self._cold.reference.information[np.ix_(mine, mine)]
        constant = None if self._cold.constant is None else _scattered(self._cold.constant, self._cold_columns)[columns]
        return Start(self._cold.coef[columns], self._cold.reference._replace(information=information), constant)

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


def _observations(problem: Problem) -> Array:
    return problem.nobs


def _value(problem: Problem, coef: Array) -> Array:
    return Objective(problem).value(coef)


def _information(problem: Problem, coef: Array) -> Array:
    return Objective(problem).observed_information(coef)


def _on_stale_information(
    settings: Settings, problem: Problem, information: Array, cold: Start, controls: Controls
) -> tuple[Estimate, Array]:
    """The estimate, CONVERGED or UNDECIDED, after some steps on one information, and why the loop stopped."""
    objective, solver = Objective(problem, stale_information=information), Solver(settings.method, Care.FAST)
    state = maximise(objective, solver, controls.start, cold.reference, controls.limits)
    coef, verified = state.at.ray.coef, state.stop == Stop.SETTLED
    if objective.edges:
        verified &= ~touches_edge(objective, coef)
    status, none = xp.where(verified, Status.CONVERGED, UNDECIDED), xp.zeros(len(coef), np.int8)
    found = Maximum(objective, coef, state.at.inverse, status, state.iterations, none, none > 0, None)
    return conclude(found, settings.dispersion, controls.dispersion), state.stop


def _climbed(settings: Settings, searches: bool, problem: Problem, cold: Start, controls: Controls) -> Estimate:
    solver, none = Solver(settings.method, Care.ROBUST), xp.zeros(problem.layout.size, bool)
    found = climb(problem, none, solver, controls.start, cold, controls.limits, searches)
    return conclude(found, settings.dispersion, controls.dispersion)
