"""The one loop: try the method's step, shorten it until it gains, and judge whether to stop.

Each turn evaluates one trial point, whether that is a new step or a shortened one. So the pass over the data stands in
the compiled code once, and the data sets of a batch need not wait for each other's line searches.
"""

from enum import Enum
from typing import Any, NamedTuple

from jax import Array

from glmjax.backend import control, xp
from glmjax.linalg.information import Information
from glmjax.linalg.structured import Square
from glmjax.solvers import line_search, stopping
from glmjax.solvers.iterate import Iterate
from glmjax.solvers.line_search import Backtracking, Ray
from glmjax.solvers.methods import Method
from glmjax.solvers.proximal import ProximalIterate
from glmjax.solvers.stopping import Limits, Progress, Reference, Stop
from glmjax.solvers.target import Target
from glmjax.solvers.trace import Trace


class Care(Enum):
    """How much trouble the loop is ready for."""

    FAST = "it gives up at the first sign of any"
    ROBUST = "it tells a maximum from a plateau, a ridge and a saddle"
    STAGE = "it takes any matrix, and stops at a given gain"

    def factorise(self, matrix: Square) -> Information:
        """The factorisation that goes with this much care."""
        if self is Care.FAST:
            return Information.fast(matrix)
        return Information.robust(matrix) if self is Care.ROBUST else Information.robust(matrix)._replace(escape=None)


class Solver(NamedTuple):
    """What the loop is compiled for.

    Attributes:
        method: what proposes the steps.
        care: how much trouble to be ready for.
        safeguards: if False, every step is taken in full, on the unmodified matrix.
        trace_rows: the number of iterates that the trace has room for, or 0 for no trace.
    """

    method: Method
    care: Care
    safeguards: bool = True
    trace_rows: int = 0


class Position(NamedTuple):
    """An accepted iterate.

    Attributes:
        ray: its coefficients, its value and the step from it.
        progress: how much of the way is left.
        inverse: the inverse of the observed information.
        memory: the state of a step rule that has one.
    """

    ray: Ray
    progress: Progress
    inverse: Square
    memory: Any


class State(NamedTuple):
    """The state of the loop, and its result.

    Attributes:
        at: the last accepted iterate.
        search: the state of the line search from there.
        iterations: the number of steps taken. It is -1 until the start has been accepted.
        stop: a `Stop`.
        trace: the iterates so far, or None.
    """

    at: Position
    search: Backtracking
    iterations: Array
    stop: Array
    trace: Trace | None


def maximise(target: Target, solver: Solver, start: Array, reference: Reference, limits: Limits) -> State:
    """Run a solver on a target from `start` until it stops."""
    state = control.while_loop(
        lambda state: state.stop == Stop.RUNNING,
        lambda state: _turn(target, solver, reference, limits, state),
        first_state(target, solver, start),
    )
    return _with_last_step(target, solver, limits, state) if solver.method.quadratic else state


def first_state(target: Target, solver: Solver, start: Array) -> State:
    """The state before the start has been evaluated: a step of zero leads to it."""
    init, size = solver.method.rule.init, len(start)
    memory = init and control.zeros_from(lambda coef: init(_visit(target, solver, coef)), start)
    nan, zero = xp.full((), xp.nan, start.dtype), xp.zeros((), int)
    ray, inverse = Ray(start, nan, xp.zeros_like(start), nan), target.filled_inverse(size, xp.nan)
    at = Position(ray, Progress.unknown(size), inverse, memory)
    trace = Trace.empty(solver.trace_rows, size) if solver.trace_rows else None
    return State(at, Backtracking(zero, zero), zero - 1, zero + Stop.RUNNING, trace)


def _turn(target: Target, solver: Solver, reference: Reference, limits: Limits, state: State) -> State:
    """Evaluate one trial point, and accept it or shorten the step."""
    last, search, is_start = state.at, state.search, state.iterations < 0
    trial = _visit(target, solver, last.ray.coef + search.step_size * last.ray.step)

    information = trial.observed if solver.safeguards else solver.care.factorise(trial.observed_information)
    progress, stop = _judge(trial, information, last.progress, solver, reference, limits)
    step, memory = solver.method.propose(trial, last.memory, is_start)
    ray = Ray(trial.coef, trial.loglik, step, (step * trial.score).sum())

    accepted = xp.isfinite(trial.loglik + progress.decrement) & (is_start | _is_better(trial, last, search, solver))
    if target.edges and solver.care is not Care.STAGE:
        search = search.noting_edge(trial.point)
    stuck = is_start | search.hopeless | xp.isnan(last.ray.step).any() | (trial.coef == last.ray.coef).all()
    stuck |= not solver.safeguards
    iterations = state.iterations + accepted
    stop = xp.where(accepted, stop, stuck * Stop.STUCK)
    stop = xp.where((stop == Stop.RUNNING) & (iterations >= limits.max_iter), Stop.EXHAUSTED, stop)

    # Without safeguards a failed step ends the loop, and is what the user came to see.
    kept = accepted | (not solver.safeguards)
    trace = state.trace and state.trace.record(kept, state.iterations + 1, trial, solver.method, search.step_size)
    at = control.choose(accepted, Position(ray, progress, information.inverse, memory), last)
    return State(at, search.after(accepted), iterations, stop.astype(int), trace)


def _visit(target: Target, solver: Solver, coef: Array) -> Iterate:
    point = target.evaluate(coef, exact_magnitude=solver.care is not Care.FAST)
    factorise = solver.care.factorise if solver.safeguards else Information.plain
    if point.thresholds is None:
        return Iterate(target, coef, point, factorise)
    return ProximalIterate(target, coef, point, factorise)


def _judge(
    trial: Iterate, information: Information, last: Progress, solver: Solver, reference: Reference, limits: Limits
) -> tuple[Progress, Array]:
    """The progress at a trial point, and the `Stop` that holds if it is accepted."""
    observations, newton = trial.target.observations, solver.method.is_newton
    # Newton's last step squares the error, so it may stop once the predictors, not their sum, are within tol.
    tolerance = limits.tol**2 * (observations if newton else 1)
    step = trial.newton_step(information)
    now = stopping.measure(trial.coef, step, trial.point, information, reference, tolerance, last)
    if solver.care is Care.FAST:
        return now, stopping.at_first_trouble(now, information)
    if solver.care is Care.STAGE:
        return now, stopping.at_least_gain(now, limits)
    predictor_size = reference.row_weight + trial.coef @ reference.information @ trial.coef / observations
    now = stopping.without_rounding(now, predictor_size)
    return now, stopping.at_any_end(now, last, information, limits, newton)


def _is_better(trial: Iterate, last: Position, search: Backtracking, solver: Solver) -> Array | bool:
    """Whether the line search accepts a trial point."""
    if not (solver.safeguards and solver.method.monotone):
        return True
    better = line_search.gains(last.ray, last.progress, trial.point)
    if solver.care is Care.ROBUST:
        observations = trial.target.observations
        better &= line_search.is_credible(last.ray, last.progress, trial.point, search.step_size, observations)
    return better


def _with_last_step(target: Target, solver: Solver, limits: Limits, state: State) -> State:
    """The step that was too small to matter is already paid for, and gives the last digits."""
    ray = state.at.ray
    take = (state.stop == Stop.SETTLED) & (state.iterations < limits.max_iter) & xp.isfinite(ray.slope)
    coef, iterations = xp.where(take, ray.coef + ray.step, ray.coef), state.iterations + take
    trace = state.trace and state.trace.record(take, iterations, _visit(target, solver, coef), solver.method, 1.0)
    return state._replace(at=state.at._replace(ray=ray._replace(coef=coef)), iterations=iterations, trace=trace)
