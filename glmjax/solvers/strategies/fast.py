"""The fast strategy: one run of the loop, which verifies its answer or gives up."""

import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.linalg.information import Information
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import responses_are_valid
from glmjax.solvers.loop import Solver
from glmjax.solvers.start.pilot import has_pilot, pilot_start
from glmjax.solvers.start.values import start_values
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import Limits, Stop
from glmjax.solvers.strategies.maximum import UNDECIDED, Maximum, verified_run
from glmjax.solvers.strategies.smoothing import touches_edge

_MOST_NEWTON_STEPS = 30


def fast_strategy(problem: Problem, solver: Solver, given: Array | None, limits: Limits) -> Maximum:
    """Maximise from the `given` start or a derived one, with the status CONVERGED or UNDECIDED.

    An information that is well conditioned and has not collapsed proves that the maximum exists.
    """
    newton = solver.method.is_newton
    # The few data sets that need integrals go to the robust strategy, where they hold up no other.
    objective = Objective(problem, integrates_for_steps=bool(solver.trace_rows))
    if has_pilot(problem):
        # Whoever asks for another method, or for a trace, wants to see its steps.
        hurry = given is None and newton and not solver.trace_rows
        start = pilot_start(objective, limits.tol if hurry else None)
    else:
        start = start_values(objective, Information.fast, thorough=False, is_given=given is not None)
    if newton:
        limits = limits._replace(max_iter=xp.minimum(limits.max_iter, _MOST_NEWTON_STEPS))
    state = verified_run(objective, solver, start.coef if given is None else given, start.reference, limits)
    coef = state.at.ray.coef
    verified = (state.stop == Stop.SETTLED) & responses_are_valid(problem)
    if objective.edges:
        verified &= ~touches_edge(objective, coef)
    status, none = xp.where(verified, Status.CONVERGED, UNDECIDED), xp.zeros(len(coef), np.int8)
    return Maximum(objective, coef, state.at.inverse, status, state.iterations, none, none > 0, state.trace)
