"""A start for many rows. The information of all rows is what costs, so it should be needed only once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.linalg import quick_inverse
from glmjax.solvers.loop import Mode, climb
from glmjax.solvers.methods import as_method
from glmjax.solvers.start import Start, start_values
from glmjax.solvers.stopping import Limits, Outcome

_STRIDE = 17  # a prime, so as not to fall in step with a pattern in the rows
_MOST_STEPS = 30


class _Approach(NamedTuple):
    coef: Array
    score: Array
    inverse: Array
    decrement: Array
    steps: Array


def has_pilot(problem: Problem) -> bool:
    return problem.rows >= _STRIDE * max(2000, 20 * problem.size) and problem.penalty is None


def _approach(objective: Objective, coef: Array, inverse: Array, goal: Array) -> Array:
    """BFGS on the score of all rows, from the pilot's information, for as long as it makes good progress."""

    def advance(last: _Approach) -> _Approach:
        step = last.inverse @ last.score
        score = objective.score(last.coef + step)
        change = last.score - score
        curvature, image = step @ change, last.inverse @ change
        update = (
            (1 + change @ image / curvature) * jnp.outer(step, step) - jnp.outer(image, step) - jnp.outer(step, image)
        )
        inverse = jnp.where(curvature > 0, last.inverse + update / curvature, last.inverse)
        decrement = score @ inverse @ score
        better = decrement < last.decrement / 2
        coef = jnp.where(better, last.coef + step, last.coef)
        # The next step is taken unseen, so stop if it is expected to arrive.
        arrived = better & (last.steps > 0) & (decrement**2 < goal * last.decrement)
        coef = jnp.where(arrived, coef + inverse @ score, coef)
        return _Approach(coef, score, inverse, decrement, jnp.where(better & ~arrived, last.steps + 1, _MOST_STEPS))

    first = _Approach(coef, jnp.zeros_like(coef), inverse, jnp.full((), jnp.inf, coef.dtype), jnp.zeros((), int))
    return lax.while_loop(lambda state: state.steps < _MOST_STEPS, advance, first).coef


def pilot_start(objective: Objective, tol: Array | None) -> Start:
    """The fit to some of the rows, if they determine one. With `tol`, it is carried to about the full maximum."""
    pilot = Objective(objective.rows.every(_STRIDE))
    start = start_values(pilot, quick_inverse, thorough=False)
    state = climb(pilot, as_method("newton"), start, Limits(0.01, _MOST_STEPS), Mode(careful=False))
    usable = state.outcome == Outcome.SETTLED
    if objective.edges:
        usable &= jnp.isfinite(objective.value(state.at.coef))

    def from_pilot() -> Start:
        coef = state.at.coef
        if tol is not None and not objective.edges:
            goal = tol**2 * objective.problem.rows * state.at.progress.spread / 10
            inverse = state.at.inverse / _STRIDE
            if pilot.problem.rows < 100 * len(coef):
                # With few rows for each column, a better information saves more steps than it costs.
                inverse = quick_inverse(4 * objective.observed_information(coef, stride=4)).matrix
            coef = _approach(objective, coef, inverse, goal)
        return start._replace(coef=coef, reference=start.reference * _STRIDE)

    return lax.cond(usable, from_pilot, lambda: start_values(objective, quick_inverse, thorough=False))
