"""The components of a mixture, each as a problem of its own, and the spikes among them."""

from dataclasses import replace

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.density import Density
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.blocks import Block, Blocks
from glmjax.model.censoring import uncensored
from glmjax.model.problem import Problem

# A spike is so many times narrower than the rest, and has fewer than so many rows beyond its number of coefficients.
_NARROWER = 8
_SPARE_ROWS = 8
# Rows stand apart where the other components' log-density is this far below its usual height: 3.6 sigmas of a normal.
_APART = 6
_EM_STEPS = 12


def components(problem: Problem) -> list[Problem]:
    """The problem of fitting each component alone to all rows, taken as uncensored."""
    whole = Blocks(uncensored(problem)).gathered().problem
    return [_component(whole, density) for density in problem.likelihood.density.components]


def _component(problem: Problem, density: Density) -> Problem:
    own = [j for j, name in enumerate(problem.likelihood.free) if name in density.links]
    return replace(
        problem,
        held=None if problem.held is None else problem.held[np.flatnonzero(np.isin(problem.layout.owners, own))],
        designs=tuple(problem.designs[j] for j in own),
        offsets=tuple(problem.offsets[j] for j in own),
        known={name: x for name, x in problem.known.items() if name in density.inputs},
        likelihood=RowLikelihood(density, tuple(problem.likelihood.free[j] for j in own)),
        penalty=None,
    )


def has_free_components(problem: Problem) -> bool:
    """Whether the family is a mixture, with something of a component left to estimate."""
    return any(
        name in density.links for density in problem.likelihood.density.components for name in problem.likelihood.free
    )


def places(problem: Problem, component: Problem) -> np.ndarray:
    """The positions of a component's coefficients among the mixture's."""
    return np.flatnonzero(
        np.isin(problem.layout.owners, list(map(problem.likelihood.free.index, component.likelihood.free)))
    )


def log_densities(component: Problem, coef: Array) -> Array:
    """Each row's log-density under one component, at that component's coefficients."""
    eta = Block(component).predictors(coef) if component.likelihood.free else ()
    return control.map_vectors(component.likelihood.loglik, component.y, eta, component.known)


def spikes(problem: Problem, coef: Array) -> Array:
    """Which components are narrow peaks on a few rows that happen to lie close together.

    With a free spread the likelihood has no bound, and such rows make a maximum of it that means nothing. A few rows
    that stand apart from all others are a cluster, however tight.
    """
    parts = components(problem)
    can_narrow = np.array([len(part.likelihood.free) > 1 for part in parts])
    if problem.likelihood.density.support.discrete or not can_narrow.any():
        return xp.zeros(len(parts), bool)
    heights = xp.stack([log_densities(part, coef[places(problem, part)]) for part in parts])
    heights = xp.where(heights > -1e4, heights, -1e4)
    counts = _memberships(heights, problem.copies) * problem.copies
    sizes = counts.sum(1)
    # The mean log-density of each component (columns) over the rows of each (lines).
    table = counts @ heights.T / xp.maximum(sizes, 1e-6)[:, None]
    usual, others = xp.diagonal(table), ~np.eye(len(parts), dtype=bool)
    usual_of_others = (others * sizes * usual).sum(1) / (others * sizes).sum(1)
    widths = np.array([len(places(problem, part)) for part in parts])
    narrow = usual > usual_of_others + np.log(_NARROWER)
    few = (sizes > 0.5) & (sizes < widths + _SPARE_ROWS) & (sizes < sizes.sum() / 3)
    apart = (~others | (table < usual - _APART)).all(1) & (sizes > widths + 0.5)
    return can_narrow & narrow & few & ~apart


def _memberships(heights: Array, copies: Array) -> Array:
    """Each row's probability of each component, under the constant weights that suit these log-densities."""
    densities = xp.exp(heights - heights.max(0))

    def em_step(_: Array, memberships: Array) -> Array:
        joint = densities * (memberships * copies).sum(1, keepdims=True)
        return joint / xp.maximum(joint.sum(0), np.finfo(joint.dtype).tiny)

    return control.fori_loop(0, _EM_STEPS, em_step, densities / densities.sum(0))
