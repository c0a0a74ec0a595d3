"""Tells whether a model's parameters could change places between the fits of a study."""

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.estimation.screening import evaluate
from glmjax.likelihood.differentiation import replaced
from glmjax.model.blocks import Blocks
from glmjax.model.inputs.building import padded
from glmjax.model.problem import Problem

# Shifts of a linear predictor, by direction, by distance, and for each distance once and twice as far.
_SHIFTS = np.multiply.outer(np.outer([-1, 1], [50, 1e6, 1e15]), [1, 2])
_FLAT = 1e-6  # of the change in the log-likelihood on the way there
_MOST_ROWS = 128


def is_mixture(problem: Problem, coef: np.ndarray) -> bool:
    """Tell whether a concrete problem is of a mixture, which a user may have written out.

    That shows in a parameter that can run off either way while the log-likelihood levels out, since another
    component then takes its rows.
    """
    if problem.likelihood.density.components:
        return True
    if len(problem.designs) == 1 or problem.layout.vectors:
        return False
    # Spread over the responses, since a zero-inflated model is such a mixture at its zeros alone.
    order = np.flatnonzero(problem.present)
    order = order[np.argsort(problem.y[order])]
    rows = order[np.unique(np.linspace(0, len(order) - 1, _MOST_ROWS).astype(int))]
    changes = evaluate(_changes_far_out, padded(problem.map_rows(lambda values: values[rows])), coef)
    near, far = np.moveaxis(changes, -1, 0)
    with np.errstate(invalid="ignore"):
        levels_out = np.abs(far - near) < _FLAT * np.abs(near)
    return bool(levels_out.any(2).all(1).any())


def _changes_far_out(problem: Problem, coef: Array) -> Array:
    """For each linear predictor, what each of the shifts does to the log-likelihood."""
    block = Blocks(problem).gathered()
    eta = block.predictors(coef)
    shifts = xp.asarray(np.append(0, _SHIFTS), coef.dtype)

    def changes(index: int) -> Array:
        def loglik(shift: Array) -> Array:
            return block.total(block.map(problem.likelihood.sketch.kernel, replaced(eta, index, eta[index] + shift)))

        logliks = control.map(loglik, shifts)
        return (logliks[1:] - logliks[0]).reshape(_SHIFTS.shape)

    return xp.stack([changes(index) for index in range(len(eta))])


def is_sorted(problem: Problem, coef: np.ndarray) -> bool:
    """Tell whether like components are in the increasing order of their first parameter, as a fit leaves them."""
    if not problem.likelihood.density.components:
        return True
    averages = evaluate(_average_parameters, padded(problem), coef)
    widths = dict(zip(problem.likelihood.free, problem.layout.widths))
    by_kind: dict[tuple[str, tuple[int, ...]], list[float]] = {}
    for part in problem.likelihood.density.components:
        if free := [name for name in problem.likelihood.free if name in part.links]:
            kind = part.name, tuple(widths[name] for name in free)
            by_kind.setdefault(kind, []).append(float(averages[free[0]]))
    return all(each == sorted(each) for each in by_kind.values())


def _average_parameters(problem: Problem, coef: Array) -> dict[str, Array]:
    block = Blocks(problem).gathered()
    parameters = block.map(lambda _, at, __: problem.likelihood.parameters(at), block.predictors(coef))
    return {name: block.mean(values) for name, values in parameters.items()}
