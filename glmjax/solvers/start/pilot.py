"""A start for many rows. The information of all rows is what costs, so it should be needed only once."""

from typing import NamedTuple

from jax import Array

from glmjax.backend import control, xp
from glmjax.linalg.information import Information
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.loop import Care, Solver, maximise
from glmjax.solvers.methods import NEWTON
from glmjax.solvers.start.values import Start, start_values
from glmjax.solvers.stopping import Limits, Stop

_STRIDE = 17  # a prime, so as not to fall in step with a pattern in the rows
_MOST_STEPS = 30


class _Approach(NamedTuple):
    """The state of BFGS."""

    coef: Array
    score: Array
    inverse: Array
    decrement: Array
    steps: Array


def has_pilot(problem: Problem) -> bool:
    """Whether there are so many rows that a fit to some of them should come first."""
    is_tall = problem.rows >= _STRIDE * max(2000, 20 * problem.layout.size)
    return is_tall and problem.penalty is None and not problem.is_sparse


def _approach(objective: Objective, coef: Array, inverse: Array, goal: Array) -> Array:
    """BFGS on the score of all rows, from the pilot's information, for as long as it makes good progress."""

    def advance(last: _Approach) -> _Approach:
        step = last.inverse @ last.score
        score = objective.score(last.coef + step)
        change = last.score - score
        curvature, image = step @ change, last.inverse @ change
        update = (1 + change @ image / curvature) * xp.outer(step, step) - xp.outer(image, step) - xp.outer(step, image)
        inverse = xp.where(curvature > 0, last.inverse + update / curvature, last.inverse)
        decrement = score @ inverse @ score
        better = decrement < last.decrement / 2
        coef = xp.where(better, last.coef + step, last.coef)
        # The next step is taken unseen, so stop if it is expected to arrive.
        arrived = better & (last.steps > 0) & (decrement**2 < goal * last.decrement)
        coef = xp.where(arrived, coef + inverse @ score, coef)
        return _Approach(coef, score, inverse, decrement, xp.where(better & ~arrived, last.steps + 1, _MOST_STEPS))

    first = _Approach(coef, xp.zeros_like(coef), inverse, xp.full((), xp.inf, coef.dtype), xp.zeros((), int))
    return control.while_loop(lambda state: state.steps < _MOST_STEPS, advance, first).coef


def pilot_start(objective: Objective, tol: Array | None) -> Start:
    """The fit to some of the rows, if they determine one. With `tol`, it is carried to about the full maximum."""
    pilot = Objective(objective.blocks.gathered(_STRIDE).problem)
    start = start_values(pilot, Information.fast, thorough=False)
    state = maximise(pilot, Solver(NEWTON, Care.FAST), start.coef, start.reference, Limits(0.01, _MOST_STEPS))
    usable = state.stop == Stop.SETTLED
    if objective.edges:
        usable &= xp.isfinite(objective.value(state.at.ray.coef))

    def from_pilot() -> Start:
        coef = state.at.ray.coef
        if tol is not None and not objective.edges:
            goal = tol**2 * objective.problem.rows * state.at.progress.dispersion / 10
            inverse = state.at.inverse / _STRIDE
            if pilot.problem.rows < 100 * len(coef):
                # With few rows for each column, a better information saves more steps than it costs.
                inverse = Information.fast(4 * objective.observed_information(coef, stride=4)).inverse
            coef = _approach(objective, coef, inverse, goal)
        reference = start.reference._replace(information=start.reference.information * _STRIDE)
        return start._replace(coef=coef, reference=reference)

    return control.cond(usable, from_pilot, lambda: start_values(objective, Information.fast, thorough=False))
