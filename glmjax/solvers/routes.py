"""Two routes to the maximum: a quick one that vouches for its answer or gives up, and a careful one."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.jaxtools.values import epsilon
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import is_valid, responses_are_valid
from glmjax.solvers.basis import find_basis, in_basis
from glmjax.solvers.guesses import RowGuess
from glmjax.solvers.linalg import inflation, quick_inverse, robust_inverse
from glmjax.solvers.loop import Mode, State, climb
from glmjax.solvers.methods import Method, as_method
from glmjax.solvers.pilot import has_pilot, pilot_start
from glmjax.solvers.recession import Recession, find_recession, tendencies
from glmjax.solvers.softening import follow_stages, limit_of_stages, touches_edge
from glmjax.solvers.start import Start, start_values
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import COLLAPSE, Limits, Outcome
from glmjax.solvers.trace import Trace

# The quick route's status when it has no answer.
UNDECIDED = -1

_QUICK_NEWTON_STEPS = 30


class Maximum(NamedTuple):
    """Where a route ended. `coef` and `inverse` are in the objective's working coefficients."""

    objective: Objective
    coef: Array
    inverse: Array  # of the penalised observed information
    status: Array
    iterations: Array
    infinite: Array  # -1, 0 or +1
    undetermined: Array
    trace: Trace | None


def quick_route(problem: Problem, method: Method, given: Array | None, limits: Limits, mode: Mode) -> Maximum:
    """CONVERGED or UNDECIDED. Well-conditioned information that has not collapsed proves that the maximum exists."""
    objective = Objective(problem)
    if has_pilot(problem):
        # Whoever asks for another method, or for a trace, wants to see it climb.
        hurry = given is None and method.is_newton and not mode.trace_rows
        start = pilot_start(objective, limits.tol if hurry else None)
    else:
        start = start_values(objective, quick_inverse, thorough=False)
    if given is not None:
        start = start._replace(coef=given)
    if method.is_newton:
        limits = limits._replace(max_iter=jnp.minimum(limits.max_iter, _QUICK_NEWTON_STEPS))
    state = climb(objective, method, start, limits, mode)
    sound = (state.outcome == Outcome.SETTLED) & responses_are_valid(problem)
    if objective.edges:
        sound &= ~touches_edge(objective, state.at.coef)
    status, none = jnp.where(sound, Status.CONVERGED, UNDECIDED), jnp.zeros(problem.size, np.int8)
    return Maximum(objective, state.at.coef, state.at.inverse, status, state.iterations, none, none > 0, state.trace)


def careful_route(problem: Problem, method: Method, given: Array | None, limits: Limits, mode: Mode) -> Maximum:
    """Any status. It sets aliased columns aside, decides existence, and follows the maximum to an edge."""
    valid = is_valid(problem)
    problem = replace(problem, designs=jax.tree.map(lambda design: jnp.where(valid, design, 0), problem.designs))
    basis = find_basis(problem, RowGuess(Objective(problem)).weights)
    objective = in_basis(problem, basis)
    default = start_values(objective, robust_inverse, thorough=True)
    start = default if given is None else default._replace(coef=basis.inverse @ given)

    recession, flat_gain = _existence(objective, default)
    if recession is not None and given is None and method.is_newton and mode == Mode(careful=True):
        # Newton's method would creep there, one unit of the predictor a step. A trace shows that creeping.
        reachable = jnp.isfinite(objective.value(recession.far_along))
        start = start._replace(coef=jnp.where(reachable, recession.far_along, start.coef))
    limits = Limits(limits.tol, jnp.where(valid, limits.max_iter, 0), flat_gain)
    if problem.traits.kinked and mode.safeguards:
        state = climb(objective, as_method("newton"), start, limits._replace(max_iter=0), mode)
    elif len(problem.designs) > 1 and given is None and method.is_newton and mode.safeguards:
        final = ~valid | (recession is not None and recession.found)
        state = _best_climb(objective, method, start, limits, mode, final)
    else:
        state = climb(objective, method, start, limits, mode)
    found = _judged(objective, state, start, recession)
    if mode.safeguards and (objective.edges or problem.traits.kinked):
        found = _with_softening(found, method, default, limits, mode, valid)
    if given is not None:
        valid &= state.iterations >= 0
    return found._replace(status=jnp.where(valid, found.status, Status.INVALID_INPUT))


def _best_climb(objective: Objective, method: Method, start: Start, limits: Limits, mode: Mode, final: Array) -> State:
    """A climb that ends on a plateau or an inflection may have missed a peak, so try from each side of its start."""
    problem, constant = objective.problem, start.constant
    assert constant is not None
    others = [part for j, part in enumerate(problem.slices) if j != problem.main]
    zeros = jnp.zeros_like(constant)
    shifts = jnp.stack([zeros, *(zeros.at[part].set(by * constant[part]) for part in others for by in (-3, 3))])

    usual = jnp.diagonal(robust_inverse(start.reference).matrix)

    @jax.jit
    def attempt(index: Array) -> State:
        return climb(objective, method, start._replace(coef=start.coef + shifts[index]), limits, mode)

    def unsatisfied(carried: tuple[Array, State]) -> Array:
        index, best = carried
        stranded = (best.outcome == Outcome.FLAT) | (best.outcome == Outcome.STUCK)
        stranded |= (best.outcome == Outcome.EXHAUSTED) & (limits.max_iter >= method.max_iter)
        # The gains can vanish just short of an inflection, where the information is nearly singular.
        stranded |= (best.outcome == Outcome.SETTLED) & (jnp.diagonal(best.at.inverse) > COLLAPSE * usual).any()
        return (index == 0) | ((index < len(shifts)) & stranded & ~final)

    def try_next(carried: tuple[Array, State]) -> tuple[Array, State]:
        (index, best), state = carried, attempt(carried[0])
        gain = state.at.value - best.at.value - 100 * jnp.maximum(state.at.progress.noise, best.at.progress.noise)
        better = (index == 0) | (gain > epsilon() ** 0.4 * start.reference_weight) | (best.iterations < 0)
        return index + 1, jax.tree.map(lambda new, old: jnp.where(better, new, old), state, best)

    first = jnp.zeros((), int)
    return lax.while_loop(unsatisfied, try_next, (first, jax.tree.map(jnp.zeros_like, attempt.eval_shape(first))))[1]


def _is_identified(objective: Objective, coef: Array) -> Array:
    """If some change of the parameters moves no row's density, the rows' scores are linearly dependent."""
    products = objective.pinned(objective.score_products(coef))
    return inflation(products, robust_inverse(products).matrix) < epsilon() ** -0.8


def _existence(objective: Objective, start: Start) -> tuple[Recession | None, Any]:
    """The main parameter's direction of recession, and the gain at which a plateau ends the climb."""
    problem = objective.problem
    negligible_gain = epsilon() ** 0.6 * start.reference_weight
    if problem.penalty is not None or problem.designs[problem.main] is None:
        return None, negligible_gain
    tending = tendencies(objective, start.coef)
    recession = find_recession(objective, tending, start.coef)
    # Where the maximum is known to exist, a plateau is only a long way to it.
    certain = tending.coercive & ~recession.found & (len(problem.designs) == 1)
    return recession, jnp.where(certain, -1.0, negligible_gain)


def _judged(objective: Objective, state: State, start: Start, recession: Recession | None) -> Maximum:
    """The status, and which coefficients run off."""
    problem, at, basis = objective.problem, state.at, objective.basis
    assert basis is not None
    progress, settled = at.progress, state.outcome == Outcome.SETTLED
    spent = progress.flattening & (progress.decrement < epsilon() ** 0.25 * start.reference_weight)
    # A climb that starts on the plateau is too short to show a trend, but a coefficient's information is gone.
    receding = progress.receding | (at.curvature < epsilon() ** 0.4 * jnp.diagonal(start.reference)).any()
    flat = ((state.outcome == Outcome.FLAT) | ((state.outcome == Outcome.STUCK) & spent)) & receding
    if len(problem.designs) > 1 and problem.penalty is None:
        identified = _is_identified(objective, start.coef)
        flat &= identified
        settled &= identified | (jnp.max(at.curvature * jnp.diagonal(at.inverse)) < epsilon() ** -0.7)
    # On a plateau, the coefficients that run off are those whose variance has exploded.
    variances = [jnp.diagonal(basis @ m @ basis.T) for m in (at.inverse, robust_inverse(start.reference).matrix)]
    explosion = variances[0] / jnp.where(variances[1] > 0, variances[1], jnp.inf)
    loose = flat & (explosion >= jnp.minimum(COLLAPSE, explosion.max()))
    infinite = jnp.where(loose, jnp.sign(basis @ (at.coef - start.coef + at.step)), 0)
    # A lone constant that runs off, such as log theta, takes its parameter to the edge of its range.
    lone = np.concatenate([[(w or 1) == 1 and j != problem.main] * (w or 1) for j, w in enumerate(problem.widths)])
    status = jnp.select(
        [(loose & ~lone).any(), flat, settled, state.outcome == Outcome.EXHAUSTED],
        [Status.NO_MLE, Status.BOUNDARY, Status.CONVERGED, Status.MAX_ITER],
        Status.STALLED,
    )
    if recession is not None:
        part = problem.slices[problem.main]
        # A row can seem to rise for ever where its density ends abruptly. A sharp peak refutes that.
        recedes = recession.found & ~(settled & (explosion < COLLAPSE).all())
        status = jnp.where(recedes, Status.NO_MLE, status)
        loose = loose.at[part].set(jnp.where(recedes, recession.undetermined, loose[part]))
        infinite = infinite.at[part].set(jnp.where(recedes, jnp.sign(recession.direction), infinite[part]))
    iterations = jnp.maximum(state.iterations, 0)
    return Maximum(objective, at.coef, at.inverse, status, iterations, infinite.astype(np.int8), loose, state.trace)


def _with_softening(found: Maximum, method: Method, start: Start, limits: Limits, mode: Mode, valid: Array) -> Maximum:
    """Try the barrier where the plain climb ran into an edge, and the rounding where there is a kink."""
    objective, kinked = found.objective, found.objective.problem.traits.kinked
    wanted = (found.status == Status.STALLED) | (found.status == Status.MAX_ITER) | kinked
    if objective.edges:
        wanted |= (found.status == Status.CONVERGED) & touches_edge(objective, found.coef)
    result = follow_stages(objective, start, limits, mode.trace_rows, wanted & valid & (found.status != Status.NO_MLE))
    coef, on_edge = limit_of_stages(objective, result)
    # An interior answer must not pass for the work of a method that merely ran out of iterations.
    in_time = (result.iterations <= limits.max_iter) & method.is_newton & (found.status == Status.MAX_ITER)
    adopted = result.settled & (on_edge | kinked | in_time | (found.status == Status.STALLED))
    status = jnp.where(on_edge, Status.BOUNDARY, Status.CONVERGED)
    if kinked:
        stalled = (found.status == Status.MAX_ITER) & (limits.max_iter >= method.max_iter)
        found = found._replace(status=jnp.where(stalled, Status.STALLED, found.status))
    coef, inverse, status, iterations, trace = jax.tree.map(
        lambda new, old: jnp.where(adopted, new, old),
        (coef, result.inverse, status, result.iterations, result.trace),
        (found.coef, found.inverse, found.status, found.iterations, found.trace),
    )
    return found._replace(coef=coef, inverse=inverse, status=status, iterations=iterations, trace=trace)
