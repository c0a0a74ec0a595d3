"""Smoothing continuation, for maxima that Newton's method cannot reach: on the edge of the range, or at a kink.

A log barrier keeps the rows off the edge and a hyperbola rounds the kink. Both narrow stage by stage.
"""

from typing import NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.structured import Square
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.loop import Care, Solver, maximise
from glmjax.solvers.methods import NEWTON
from glmjax.solvers.start.values import Start
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Limits, Stop
from glmjax.solvers.strategies.maximum import Maximum
from glmjax.solvers.trace import Trace

_NARROWING = 0.05


class _Stages(NamedTuple):
    """Where the stages have led. `previous` is where the one before the last ended."""

    count_done: Array
    coef: Array
    previous: Array
    inverse: Square
    settled: Array
    iterations: Array
    trace: Trace | None


def touches_edge(objective: Objective, coef: Array) -> Array:
    """Whether some row is so near an edge, compared with the others, that it may belong on it."""

    def of_block(block: Block) -> Array:
        distances = _distances(objective, block, coef)
        return (distances <= tolerances.slight() * distances.mean(0)).sum()

    return objective.blocks.sum(of_block) > 0


def with_smoothing(found: Maximum, solver: Solver, start: Start, limits: Limits, valid: Array) -> Maximum:
    """The maximum that smoothing finds, where the plain run met an edge or a kink, and otherwise that of the run."""
    objective, method, kinked = found.objective, solver.method, found.objective.problem.traits.kinked
    stalled, exhausted = found.status == Status.STALLED, found.status == Status.MAX_ITER
    wanted = stalled | exhausted | kinked
    if objective.edges:
        wanted |= (found.status == Status.CONVERGED) & touches_edge(objective, found.coef)
    wanted &= valid & (found.status != Status.NO_MLE)
    stages = _follow(objective, Solver(NEWTON, Care.STAGE, trace_rows=solver.trace_rows), start, limits, wanted)
    coef, on_edge = _limit(objective, stages)

    # An interior answer must not pass for the work of a method that merely ran out of iterations.
    in_time = (stages.iterations <= limits.max_iter) & method.is_newton & exhausted
    adopted = stages.settled & (on_edge | kinked | in_time | stalled)
    status = xp.where(exhausted & kinked & (limits.max_iter >= method.max_iter), Status.STALLED, found.status)
    smoothed = {"coef": coef, "inverse": stages.inverse, "iterations": stages.iterations, "trace": stages.trace}
    found = found._replace(**control.choose(adopted, smoothed, {name: getattr(found, name) for name in smoothed}))
    return found._replace(status=xp.where(adopted, xp.where(on_edge, Status.BOUNDARY, Status.CONVERGED), status))


def _follow(objective: Objective, solver: Solver, start: Start, limits: Limits, wanted: Array) -> _Stages:
    """Maximise at ever smaller widths, each from the last one's answer. Unless `wanted`, do nothing."""
    total_weight = objective.blocks.sum(lambda block: block.total(xp.ones(())))
    typical = objective.blocks.total(objective.likelihood.magnitude, start.coef) / total_weight
    count = (7 if epsilon() < 1e-10 else 3) + (2 if objective.problem.traits.kinked else 0)

    def next_stage(last: _Stages) -> _Stages:
        width = 0.05 * typical * _NARROWING**last.count_done
        own_limits = limits._replace(least_gain=1e-4 * width)
        state = maximise(objective.smoothed(width), solver, last.coef, start.reference, own_limits)
        trace = last.trace and state.trace and last.trace.extended(state.trace, last.iterations)
        iterations, settled = last.iterations + xp.maximum(state.iterations, 0), state.stop == Stop.SETTLED
        return _Stages(last.count_done + 1, state.at.ray.coef, last.coef, state.at.inverse, settled, iterations, trace)

    size, zero = len(start.coef), xp.zeros((), int)
    trace = Trace.empty(solver.trace_rows, size) if solver.trace_rows else None
    first = _Stages(zero, start.coef, start.coef, objective.filled_inverse(size, 0), wanted, zero, trace)
    return control.while_loop(lambda stages: (stages.count_done < count) & stages.settled, next_stage, first)


def _limit(objective: Objective, stages: _Stages) -> tuple[Array, Array]:
    """The answer at width zero, and whether it lies on an edge: there a row's distance shrinks with the width."""
    if not objective.edges:
        return stages.coef, xp.array(False)

    def negative_ratios(block: Block) -> Array:
        return -(_distances(objective, block, stages.coef) / _distances(objective, block, stages.previous)).ravel()

    shrinkage = -objective.blocks.maximum(negative_ratios)
    on_edge = shrinkage < 0.5
    rate = xp.where(on_edge, shrinkage, _NARROWING)
    # The path is geometric. Stopping just short of its limit keeps every row inside the range.
    limit = stages.coef + 0.99 * rate / (1 - rate) * (stages.coef - stages.previous)
    return xp.where(xp.isfinite(objective.value(limit)), limit, stages.coef), on_edge


def _distances(objective: Objective, block: Block, coef: Array) -> Array:
    """How far each row is inside each edge, of shape (rows, edges)."""
    eta = block.predictors(coef)
    return xp.stack([xp.broadcast_to(edge.distance(eta), block.y.shape) for edge in objective.edges], 1)
