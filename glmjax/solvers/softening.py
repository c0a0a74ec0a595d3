"""Maxima that Newton's method cannot reach directly: on the edge of the range, or at a kink.

A log barrier keeps the rows off the edge and a hyperbola rounds the kink. Both narrow stage by stage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools.values import epsilon
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.solvers.loop import Mode, climb
from glmjax.solvers.methods import as_method
from glmjax.solvers.start import Start
from glmjax.solvers.stopping import Limits, Outcome
from glmjax.solvers.trace import Trace

_NARROWING = 0.05


class Softened(NamedTuple):
    """Where the stages led."""

    coef: Array
    previous: Array  # where the stage before ended
    inverse: Array
    settled: Array
    iterations: Array
    trace: Trace | None


def _distances(objective: Objective, coef: Array) -> Array:
    block = objective.rows.whole()
    return jnp.stack([jnp.broadcast_to(x, block.y.shape) for x in objective.distances(block.predictors(coef))])


def touches_edge(objective: Objective, coef: Array) -> Array:
    """Whether some row is so near an edge, compared with the others, that it may belong on it."""

    def of_block(block: Block) -> Array:
        distances = objective.distances(block.predictors(coef))
        return jnp.stack([jnp.sum(x <= epsilon() ** 0.45 * jnp.mean(x)) for x in distances]).sum()

    return objective.rows.sum(of_block) > 0


def follow_stages(objective: Objective, start: Start, limits: Limits, trace_rows: int, wanted: Array) -> Softened:
    """Maximise at ever smaller widths, each from the last one's answer. Unless `wanted`, do nothing."""
    total_weight = objective.rows.sum(lambda block: block.total(jnp.ones(())))
    typical = objective.rows.total(objective.row.magnitude, start.coef) / total_weight
    stages = 7 if epsilon() < 1e-10 else 3
    stages += 2 if objective.problem.traits.kinked else 0

    def stage(carried: tuple[Array, Softened]) -> tuple[Array, Softened]:
        index, last = carried
        width = 0.05 * typical * _NARROWING**index
        state = climb(
            objective, as_method("newton"), start._replace(coef=last.coef), limits, Mode(True, True, trace_rows), width
        )
        trace = last.trace and _appended(last.trace, state.trace, last.iterations)
        iterations = last.iterations + jnp.maximum(state.iterations, 0)
        settled = state.outcome == Outcome.SETTLED
        return index + 1, Softened(state.at.coef, last.coef, state.at.inverse, settled, iterations, trace)

    size = len(start.coef)
    trace = Trace.empty(trace_rows, size) if trace_rows else None
    first = Softened(start.coef, start.coef, jnp.zeros((size, size)), wanted, jnp.zeros((), int), trace)
    return lax.while_loop(lambda c: (c[0] < stages) & c[1].settled, stage, (jnp.zeros((), int), first))[1]


def _appended(trace: Trace, more: Trace | None, at: Array) -> Trace:

    return jax.tree.map(lambda a, b: a.at[at + jnp.arange(len(b))].set(b, mode="drop"), trace, more)


def limit_of_stages(objective: Objective, result: Softened) -> tuple[Array, Array]:
    """The answer at width zero, and whether it lies on an edge: there a row's distance shrinks with the width."""
    if not objective.edges:
        return result.coef, jnp.array(False)
    shrinkage = (_distances(objective, result.coef) / _distances(objective, result.previous)).min()
    on_edge = shrinkage < 0.5
    rate = jnp.where(on_edge, shrinkage, _NARROWING)
    # The path is geometric. Stopping just short of its limit keeps every row inside the range.
    limit = result.coef + 0.99 * rate / (1 - rate) * (result.coef - result.previous)
    return jnp.where(jnp.isfinite(objective.value(limit)), limit, result.coef), on_edge
