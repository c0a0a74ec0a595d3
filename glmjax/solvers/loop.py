"""The one loop: try the rule's step, shorten it until it gains, and judge whether to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools import factorisations
from glmjax.jaxtools.values import epsilon
from glmjax.model.objective import Objective, Point
from glmjax.solvers.linalg import Inverse, quick_inverse, robust_inverse
from glmjax.solvers.methods import Method
from glmjax.solvers.start import Start
from glmjax.solvers.steps import Iterate
from glmjax.solvers.stopping import Limits, Outcome, Progress, judge_carefully, judge_quickly, measure
from glmjax.solvers.trace import Trace

_MOST_SHORTENINGS = 60
_MOST_STEPS_AT_EDGE = 8


class Mode(NamedTuple):
    """How the loop is compiled. Unless `careful`, it gives up at the first sign of trouble."""

    careful: bool
    safeguards: bool = True
    trace_rows: int = 0


class Position(NamedTuple):
    """An accepted iterate."""

    coef: Array
    value: Array
    curvature: Array  # the diagonal of the observed information
    inverse: Array  # of the observed information
    step: Array  # the rule's
    slope: Array  # of the value along it
    progress: Progress
    memory: Any  # the rule's


class State(NamedTuple):
    at: Position
    shortenings: Array
    steps_at_edge: Array
    iterations: Array
    outcome: Array
    trace: Trace | None


def _plain_inverse(matrix: Array) -> Inverse:
    return Inverse(factorisations.inv(matrix), jnp.array(True))


def _step_size(shortenings: Array) -> Array:
    """1, 1/2, 1/4, 1/8, and then ever faster, since a step from a plateau can be astronomically long."""
    count = shortenings.astype(float)
    return jnp.exp2(-(count + jnp.floor(jnp.maximum(count - 3, 0) ** 2 / 6)))


def climb(
    objective: Objective, method: Method, start: Start, limits: Limits, mode: Mode, softening: Array | None = None
) -> State:
    """Maximise. Each turn evaluates one trial point, so the pass over the data is compiled only once."""
    invert = robust_inverse if mode.careful else quick_inverse
    rule, rows = method.rule, objective.problem.rows
    # Newton's last step squares the error, so it may stop once the predictors, not their sum, are within tol.
    tolerance = limits.tol**2 * (rows if method.is_newton else 1)

    def visit(coef: Array) -> tuple[Point, Iterate]:
        point = objective.evaluate(coef, softening, exact_magnitude=mode.careful)
        return point, Iterate(objective, coef, point, invert if mode.safeguards else _plain_inverse)

    def assess(point: Point, iterate: Iterate, last: Position) -> tuple[Position, Array]:
        coef, inverse = iterate.coef, invert(point.information)
        step, memory = (inverse.matrix * point.score).sum(1), None
        progress = measure(point, coef, step, start, tolerance, last.progress)
        if softening is not None:
            outcome = (progress.decrement <= 1e-4 * softening) * Outcome.SETTLED
        elif mode.careful:
            level = start.reference_weight + coef @ start.reference @ coef / rows
            progress, outcome = judge_carefully(
                progress, last.progress, point, inverse, level, limits, method.is_newton
            )
        else:
            outcome = judge_quickly(progress, point, inverse)
        if not (method.is_newton and mode.safeguards):
            step, memory = (rule.step(iterate), None) if rule.init is None else rule.step(iterate, last.memory)
        elif inverse.escape is not None and softening is None:
            # At a saddle the score is no guide.
            uphill = jnp.where(inverse.escape @ point.score < 0, -inverse.escape, inverse.escape)
            step += jnp.where(progress.decrement < 1e-6, uphill, 0)
        curvature, slope = jnp.abs(jnp.diagonal(point.information)), (step * point.score).sum()
        return Position(coef, point.value, curvature, inverse.matrix, step, slope, progress, memory), outcome

    def gains(point: Point, last: Position, size: Array) -> Array:
        change = point.value - last.value
        # Where the change is lost in rounding, the slopes at both ends still tell.
        by_slopes = last.slope + (point.score * last.step).sum() >= 0
        better = jnp.where(jnp.abs(change) <= last.progress.noise, by_slopes, change > 0)
        if mode.careful and softening is None:
            # One leap onto a plateau may pass the maximum by, and there the way back is lost in rounding.
            leap = (jnp.abs(jnp.diagonal(point.information)) < 1e-3 * last.curvature).any()
            better &= ~leap | (size < 1e-3)
            # Where a formula's terms grow and cancel, rounding alone can look like a gain.
            noise = 16 * epsilon() * point.magnitude
            slight = jnp.maximum(1.05 * last.progress.noise, epsilon() ** 0.38 * rows * last.progress.spread)
            better &= (change > 300 * noise) | (noise <= slight)
        return better

    def turn(state: State) -> State:
        last, first = state.at, state.iterations < 0
        size = _step_size(state.shortenings)
        coef = last.coef + size * last.step
        point, iterate = visit(coef)
        if rule.init is not None:
            last = last._replace(memory=_choose(first, rule.init(iterate), last.memory))
        position, outcome = assess(point, iterate, last)
        accepted = jnp.isfinite(point.value + position.progress.decrement)
        if mode.safeguards and method.monotone:
            accepted &= first | gains(point, last, size)
        iterations = state.iterations + accepted
        steps_at_edge = state.steps_at_edge
        if objective.edges and softening is None:
            full = state.shortenings == 0
            steps_at_edge = jnp.where(full, jnp.where(jnp.isnan(point.value), steps_at_edge + 1, 0), steps_at_edge)
        hopeless = first | (state.shortenings >= _MOST_SHORTENINGS) | (steps_at_edge > _MOST_STEPS_AT_EDGE)
        hopeless |= (coef == last.coef).all() | (not mode.safeguards)
        outcome = jnp.where(accepted, outcome, hopeless * Outcome.STUCK)
        outcome = jnp.where((outcome == Outcome.RUNNING) & (iterations >= limits.max_iter), Outcome.EXHAUSTED, outcome)
        trace = state.trace
        if trace is not None:
            # Without safeguards a failed step ends the climb, and is what the user came to see.
            index = jnp.where(accepted | (not mode.safeguards), state.iterations + 1, mode.trace_rows)
            trace = trace.record(index, iterate, method.scoring, size)
        shortenings = jnp.where(accepted, 0, state.shortenings + 1)
        return State(
            _choose(accepted, position, last), shortenings, steps_at_edge, iterations, outcome.astype(int), trace
        )

    state = lax.while_loop(
        lambda state: state.outcome == Outcome.RUNNING, turn, _first_state(start, method, mode, visit)
    )
    return _last_step(state, method, limits, mode, visit)


def _choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _first_state(start: Start, method: Method, mode: Mode, visit: Callable[[Array], tuple[Point, Iterate]]) -> State:
    """The state before the start has been evaluated: a step of zero leads to it."""
    coef, init = start.coef, method.rule.init
    memory = None if init is None else jax.eval_shape(lambda coef: init(visit(coef)[1]), coef)
    nan, zeros, count = jnp.full((), jnp.nan, coef.dtype), jnp.zeros_like(coef), jnp.zeros((), int)
    inverse, memory = jnp.full((len(coef), len(coef)), nan), jax.tree.map(jnp.zeros_like, memory)
    position = Position(coef, nan, zeros, inverse, zeros, nan, Progress.unknown(), memory)
    trace = Trace.empty(mode.trace_rows, len(coef)) if mode.trace_rows else None
    return State(position, count, count, count - 1, count + Outcome.RUNNING, trace)


def _last_step(
    state: State, method: Method, limits: Limits, mode: Mode, visit: Callable[[Array], tuple[Point, Iterate]]
) -> State:
    """The step that was too small to matter is already paid for, and gives the last digits."""
    if not method.exact:
        return state
    at = state.at
    take = (state.outcome == Outcome.SETTLED) & (state.iterations < limits.max_iter) & jnp.isfinite(at.slope)
    coef, iterations, trace = jnp.where(take, at.coef + at.step, at.coef), state.iterations + take, state.trace
    if trace is not None:
        trace = trace.record(jnp.where(take, iterations, mode.trace_rows), visit(coef)[1], method.scoring, 1.0)
    return state._replace(at=at._replace(coef=coef), iterations=iterations, trace=trace)
