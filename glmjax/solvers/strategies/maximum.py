"""Where a strategy ended, and the status that this end deserves."""

from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.linalg.information import Information
from glmjax.linalg.structured import Square, congruent, diagonal
from glmjax.model.components import spikes
from glmjax.model.objective import Objective
from glmjax.solvers.existence.recession import Recession
from glmjax.solvers.loop import Solver, State, maximise
from glmjax.solvers.start.values import Start
from glmjax.solvers.status import Status
from glmjax.solvers.stopping import COLLAPSE, Limits, Reference, Stop
from glmjax.solvers.trace import Trace

# The status from the fast strategy when it has no answer.
UNDECIDED = -1


class Maximum(NamedTuple):
    """Where a strategy ended.

    Attributes:
        objective: what was maximised. `coef`, `inverse` and `trace` are in its working coefficients.
        coef: the last iterate.
        inverse: the inverse of the penalised observed information there.
        status: a `Status`, or `UNDECIDED`.
        iterations: the number of steps taken.
        infinite: for each of the user's coefficients, -1 or +1 if it runs to that infinity, and otherwise 0.
        undetermined: which of them the data do not pin down.
        trace: the iterates, or None.
    """

    objective: Objective
    coef: Array
    inverse: Square
    status: Array
    iterations: Array
    infinite: Array
    undetermined: Array
    trace: Trace | None


def classify(objective: Objective, state: State, start: Start, recession: Recession | None) -> Maximum:
    """The maximum with its status, and with the coefficients that run off."""
    layout, at, basis = objective.problem.layout, state.at, objective.basis
    assert basis is not None
    flat, settled = _kind_of_end(objective, state, start)

    # On a plateau, the coefficients that run off are those whose variance has exploded.
    usual = Information.robust(start.reference.information).inverse
    variances, usual_variances = (diagonal(congruent(basis, inverse)) for inverse in (at.inverse, usual))
    explosion = variances / xp.where(usual_variances > 0, usual_variances, xp.inf)
    loose = flat & (explosion >= xp.minimum(COLLAPSE, explosion.max()))
    infinite = xp.where(loose, xp.sign(basis @ (at.ray.coef - start.coef + at.ray.step)), 0)
    # A lone constant that runs off, such as log theta, takes its parameter to the edge of its range.
    lone = (np.array(layout.widths)[layout.owners] == 1) & (layout.owners != layout.primary)
    status = xp.select(
        [(loose & ~lone).any(), flat, settled, state.stop == Stop.EXHAUSTED],
        [Status.NO_MLE, Status.BOUNDARY, Status.CONVERGED, Status.MAX_ITER],
        Status.STALLED,
    )
    if objective.likelihood.density.components:
        on_spike = (status == Status.CONVERGED) & spikes(objective.problem, at.ray.coef).any()
        status = xp.where(on_spike, Status.BOUNDARY, status)
    if recession is not None:
        part = layout.slices[layout.primary]
        # A row can seem to rise for ever where its density ends abruptly. A sharp peak refutes that.
        recedes = recession.found & ~(settled & (explosion < COLLAPSE).all())
        status = xp.where(recedes, Status.NO_MLE, status)
        # The search held the other predictors still, so it misses a coefficient that runs off only along with them.
        jointly = (loose & (explosion >= COLLAPSE))[part] & ~recession.undetermined & (len(layout.widths) > 1)
        decided = recedes & ~jointly
        loose = loose.at[part].set(xp.where(decided, recession.undetermined, loose[part]))
        infinite = infinite.at[part].set(xp.where(decided, xp.sign(recession.direction), infinite[part]))
    iterations = xp.maximum(state.iterations, 0)
    return Maximum(objective, at.ray.coef, at.inverse, status, iterations, infinite.astype(np.int8), loose, state.trace)


def _kind_of_end(objective: Objective, state: State, start: Start) -> tuple[Array, Array]:
    """Whether the loop ended on a plateau that leads to infinity, and whether at a strict maximum."""
    progress, reference, settled = state.at.progress, start.reference, state.stop == Stop.SETTLED
    spent = progress.flattening & (progress.decrement < tolerances.visible() * reference.row_weight)
    # A run that starts on the plateau is too short to show a trend, but a coefficient's information is gone.
    gone = (progress.curvature < tolerances.slight() * diagonal(reference.information)).any()
    flat = ((state.stop == Stop.FLAT) | ((state.stop == Stop.STUCK) & spent)) & (progress.receding | gone)
    if len(objective.problem.designs) == 1 or objective.problem.penalty is not None:
        return flat, settled
    # If some change of the parameters moves no row's density, the rows' scores are linearly dependent.
    # So they are where a category is missing from a group, but over a finite support all responses can be asked.
    products = objective.expected_information if objective.problem.layout.points else objective.score_products
    identified = Information.robust(products(start.coef)).inflation < 1 / tolerances.rounding()
    regular = xp.max(progress.curvature * diagonal(state.at.inverse)) < 1 / tolerances.rounding()
    return flat & identified, settled & (identified | regular)


def verified_run(objective: Objective, solver: Solver, start: Array, reference: Reference, limits: Limits) -> State:
    """A run of the loop. On a curve it counts as stuck unless the score changes as the observed information says.

    Where a curve has become a step, its powers overflow, and autodiff may return a sharp peak on what is a plateau.
    """
    state = maximise(objective, solver, start, reference, limits)
    if not objective.problem.traits.curve or objective.problem.selects:
        return state
    coef, progress = state.at.ray.coef, state.at.progress
    step = 0.01 * xp.sqrt(progress.dispersion / progress.curvature) + tolerances.half_precision() * xp.abs(coef)
    step = xp.where(objective.immobile, 0, step * (2 + xp.sin(xp.arange(len(coef)))))
    here = objective.evaluate(coef)
    error = objective.evaluate(coef + step).score - here.score + here.information @ step
    root = xp.sqrt(progress.curvature)
    refuted = (state.stop == Stop.SETTLED) & (xp.abs(error) > root * (root * step).max() / 10).any()
    return state._replace(stop=xp.where(refuted, Stop.STUCK, state.stop))
