"""The robust strategy: it sets aliased columns aside, decides existence, and follows a maximum to an edge or kink."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.linalg.information import Information
from glmjax.linalg.structured import diagonal
from glmjax.model.basis import find_basis, in_basis
from glmjax.model.components import has_free_components, spikes
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import is_valid
from glmjax.solvers.existence.recession import Recession, find_recession, row_limits
from glmjax.solvers.loop import Solver, State, first_state
from glmjax.solvers.methods import NEWTON
from glmjax.solvers.start.guesses import RowGuess
from glmjax.solvers.start.partitions import Partitions
from glmjax.solvers.start.values import Start, start_values
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import COLLAPSE, Limits, Stop
from glmjax.solvers.strategies.maximum import Maximum, classify, verified_run
from glmjax.solvers.strategies.smoothing import with_smoothing


def robust_strategy(problem: Problem, solver: Solver, given: Array | None, limits: Limits) -> Maximum:
    """Maximise from the `given` start or a derived one, with any status."""
    valid = is_valid(problem)
    problem = replace(problem, designs=jax.tree.map(lambda design: xp.where(valid, design, 0), problem.designs))
    basis = find_basis(problem, RowGuess(Objective(problem)).weights)
    objective = in_basis(problem, basis)
    derived = start_values(objective, Information.robust, thorough=True)
    start = derived if given is None else derived._replace(coef=basis.inverse @ given)
    recession, least_gain = _existence(objective, derived)
    limits = Limits(limits.tol, xp.where(valid, limits.max_iter, 0), least_gain)

    free_to_choose = given is None and solver.method.is_newton and solver.safeguards
    if recession is not None and free_to_choose and not solver.trace_rows:
        # Newton's method would creep there, one unit of the predictor a step. A trace shows that creeping.
        reachable = xp.isfinite(objective.value(recession.far_along))
        start = start._replace(coef=xp.where(reachable, recession.far_along, start.coef))
    if problem.traits.kinked and solver.safeguards:
        # The smoothing takes all the steps.
        no_steps = limits._replace(max_iter=0)
        state = verified_run(objective, solver._replace(method=NEWTON), start.coef, start.reference, no_steps)
    elif has_free_components(problem) and given is None and solver.safeguards:
        state = from_partitions(objective, solver, start, limits, Partitions(problem, objective, basis, derived))
    elif len(problem.designs) > 1 and free_to_choose:
        final = ~valid | (recession is not None and recession.found)
        state = _from_several_starts(objective, solver, start, limits, final)
    else:
        state = verified_run(objective, solver, start.coef, start.reference, limits)

    found = classify(objective, state, start, recession)
    if solver.safeguards and (objective.edges or problem.traits.kinked):
        found = with_smoothing(found, solver, derived, limits, valid)
    if given is not None:
        valid &= state.iterations >= 0
    return found._replace(status=xp.where(valid, found.status, Status.INVALID_INPUT))


def _existence(objective: Objective, start: Start) -> tuple[Recession | None, Any]:
    """The primary parameter's direction of recession, and the gain at which a plateau ends the loop."""
    problem = objective.problem
    least_gain = tolerances.negligible() * start.reference.row_weight
    layout = problem.layout
    # An element of an ordered vector cannot run off by itself, since it would meet its neighbour.
    is_bound = any(edge.after == layout.primary for edge in objective.edges)
    # The search holds all rows in full. Without it, the loop tells a plateau by walking along it.
    if problem.penalty is not None or problem.is_sparse or layout.constant[layout.primary] or is_bound:
        return None, least_gain
    limits = row_limits(objective, start.coef)
    recession = find_recession(objective, limits, start.coef)
    # Where the maximum is known to exist, a plateau is only a long way to it.
    certain = limits.coercive & ~recession.found & (len(problem.designs) == 1)
    return recession, xp.where(certain, -1.0, least_gain)


def _from_several_starts(objective: Objective, solver: Solver, start: Start, limits: Limits, final: Array) -> State:
    """The best of the runs from the start and from each side of it.

    A run that ends on a plateau or an inflection may have missed a peak. Any other is enough, and so is a `final` one.
    """
    layout, constant = objective.problem.layout, start.constant
    assert constant is not None
    owners = np.array(layout.leaders)[layout.owners]
    sideways = [by * constant * (owners == j) for j in layout.secondary if j in owners for by in (-3, 3)]
    shifts = xp.stack([xp.zeros_like(constant), *sideways])
    usual = Information.robust(start.reference.information).variances

    def unsatisfied(carried: tuple[Array, State]) -> Array:
        index, best = carried
        stranded = (best.stop == Stop.FLAT) | (best.stop == Stop.STUCK)
        stranded |= (best.stop == Stop.EXHAUSTED) & (limits.max_iter >= solver.method.max_iter)
        # The gains can vanish just short of an inflection, where the information is nearly singular.
        stranded |= (best.stop == Stop.SETTLED) & (diagonal(best.at.inverse) > COLLAPSE * usual).any()
        return (index == 0) | ((index < len(shifts)) & stranded & ~final)

    def try_next(carried: tuple[Array, State]) -> tuple[Array, State]:
        index, best = carried
        state = verified_run(objective, solver, start.coef + shifts[index], start.reference, limits)
        noise = xp.maximum(state.at.progress.noise, best.at.progress.noise)
        gain = state.at.ray.value - best.at.ray.value - 100 * noise
        better = (best.iterations < 0) | (gain > tolerances.slight() * start.reference.row_weight)
        return index + 1, control.choose(better, state, best)

    first = xp.zeros((), int), first_state(objective, solver, start.coef)
    return control.while_loop(unsatisfied, try_next, first)[1]


def from_partitions(objective: Objective, solver: Solver, start: Start, limits: Limits, starts: Partitions) -> State:
    """The best of a mixture's runs from the start and from each partition, and then with its components in order."""

    def standing(state: State) -> Array:
        """2 at a regular maximum, 1 on a spike, and 0 for a run that never arrives, as when it closes in on one row."""
        has_arrived = (state.stop == Stop.SETTLED) | (state.stop == Stop.FLAT)
        return xp.where(has_arrived, 2 - spikes(objective.problem, state.at.ray.coef).any().astype(int), 0)

    def try_next(index: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        best, best_standing = carried
        is_last = index > starts.count
        coef = control.cond(is_last, lambda: starts.in_order(best.at.ray.coef), lambda: starts.dealt(index - 1))
        state = verified_run(objective, solver, xp.where(index == 0, start.coef, coef), start.reference, limits)
        margin = 100 * state.at.progress.noise + tolerances.slight() * start.reference.row_weight
        higher = state.at.ray.value - best.at.ray.value > xp.where(is_last, -margin, margin)
        own = standing(state)
        better = xp.where(own == best_standing, higher, own > best_standing)
        return control.choose((best.iterations < 0) | (better & (state.iterations >= 0)), (state, own), carried)

    first = first_state(objective, solver, start.coef), xp.zeros((), int)
    return control.fori_loop(0, starts.count + 2, try_next, first)[0]
