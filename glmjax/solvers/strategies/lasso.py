"""The strategy for a lasso. It sets out from the null model, in which the penalised coefficients are zero.

A penalised coefficient is never aliased and cannot run off, so the null model settles both questions.
"""

from dataclasses import replace

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.linalg.basis import Basis
from glmjax.linalg.information import Information
from glmjax.model.basis import in_basis
from glmjax.model.components import has_free_components
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.loop import Solver, maximise
from glmjax.solvers.start.partitions import Partitions
from glmjax.solvers.start.values import Start, start_values
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Limits
from glmjax.solvers.strategies.maximum import Maximum, classify
from glmjax.solvers.strategies.robust import from_partitions, robust_strategy
from glmjax.solvers.strategies.smoothing import with_smoothing


def lasso_strategy(problem: Problem, solver: Solver, given: Array | None, limits: Limits) -> Maximum:
    """Maximise over all columns at once, with any status."""
    assert problem.penalty is not None
    penalty, plain = problem.penalty, replace(problem, penalty=None)
    penalised = penalty.penalised
    excluded = beyond_null(plain, penalised)
    null = robust_strategy(_without(plain, excluded).problem, solver._replace(trace_rows=0), None, limits)
    assert null.objective.aliased is not None
    aliased = null.objective.aliased & ~penalised
    cold = cold_start(plain, excluded | null.objective.aliased)
    searches = given is None
    if given is None:
        given = xp.where(null.status == Status.CONVERGED, null.objective.for_user(null.coef), cold.coef)
    found = climb(
        replace(problem, penalty=penalty), aliased, solver, xp.where(aliased, 0, given), cold, limits, searches
    )
    final = (null.status == Status.NO_MLE) | (null.status == Status.INVALID_INPUT)
    status, infinite = control.choose(final, (null.status, null.infinite), (found.status, found.infinite))
    return found._replace(status=status, infinite=infinite)


def beyond_null(problem: Problem, penalised: Array) -> Array:
    """The columns that the null model leaves out: the penalised ones, but for those that keep a parameter in range.

    Without their intercepts, ordered cuts would all be 0, and so would a Poisson mean under the identity link.
    """
    layout, weights = problem.layout, problem.case_weights
    bounded = {layout.leaders[edge.parameter] for edge in Objective(problem).edges}
    parts = []
    for j, (design, part) in enumerate(zip(problem.designs, layout.slices)):
        own = xp.asarray(penalised[part])
        if layout.leaders[j] in bounded:
            mean, variance = design.moments(weights / weights.sum())
            intercept = (variance == 0) & (mean != 0)
            own &= xp.where(intercept.any(), ~intercept, ~own.all())
        parts.append(own)
    return xp.concatenate(parts)


def cold_start(problem: Problem, excluded: Array) -> Start:
    """Start values without some columns. Against its reference only the other parameters can be seen to run off."""
    start, layout = start_values(_without(problem, excluded), Information.robust, thorough=True), problem.layout
    watched = ~excluded & ~layout.of_primary
    information = xp.where(watched & watched[:, None], start.reference.information, 0)
    return Start(xp.where(excluded, 0, start.coef), start.reference._replace(information=information), start.constant)


def climb(
    problem: Problem, aliased: Array, solver: Solver, coef: Array, cold: Start, limits: Limits, searches: bool = False
) -> Maximum:
    """Run the loop from coef, and follow the maximum to an edge or a kink if there is one.

    If it `searches`, a mixture is also run from its partitions: the null model cannot tell whose the slopes are.
    """
    objective, kinked = _without(problem, aliased), problem.traits.kinked
    limits = limits._replace(least_gain=tolerances.negligible() * cold.reference.row_weight)
    if searches and has_free_components(problem) and not kinked:
        start = cold._replace(coef=coef)
        starts = Partitions(objective.problem, objective, _all_but(aliased), start)
        state = from_partitions(objective, solver, start, limits, starts)
    else:
        state = maximise(objective, solver, coef, cold.reference, limits._replace(max_iter=0) if kinked else limits)
    found = classify(objective, state, cold, None)
    if objective.edges or kinked:
        found = with_smoothing(found, solver, cold, limits, xp.array(True))
    return found._replace(status=xp.where(state.iterations < 0, Status.INVALID_INPUT, found.status))


def _without(problem: Problem, columns: Array) -> Objective:
    return in_basis(problem, _all_but(columns))


def _all_but(columns: Array) -> Basis:
    kept = xp.diag(~columns).astype(float)
    return Basis(kept, kept, columns, xp.array(False))
