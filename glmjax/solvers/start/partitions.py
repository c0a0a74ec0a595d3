"""Starts for a mixture: each deals the rows out to the components in another way."""

from dataclasses import replace

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.density import Density
from glmjax.likelihood.row import RowLikelihood
from glmjax.linalg.information import Information
from glmjax.model.basis import Basis, find_basis, in_basis
from glmjax.model.blocks import Block, Blocks
from glmjax.model.censoring import uncensored
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.start.guesses import RowGuess
from glmjax.solvers.start.values import Start, start_values

# Each deal is a ranking of the rows, and the share of them that goes to the first of two components.
_RESIDUAL, _SIZE, _TILT, _RESPONSE = range(4)
_DEALS = np.array(
    [(_RESIDUAL, share) for share in (0.5, 0.2, 0.8, 0.05, 0.95)]
    + [(_SIZE, 0.5), (_SIZE, 0.85), (_TILT, 0.5), (_RESPONSE, 0.5)]
)
_STRAY = 1e-3  # the weight of a row in the components that it was not dealt to, which keeps every design at full rank
_LEVELS = np.array([0.0, -1.2, 1.2, -2.5, 2.5])


class Partitions:
    """The starts of a mixture, in the working coefficients of an objective."""

    def __init__(self, problem: Problem, objective: Objective, basis: Basis, start: Start) -> None:
        self._objective, self._basis, self._start = objective, basis, start
        whole, free, owners = Blocks(uncensored(problem)).gathered().problem, problem.row.free, problem.layout.owners
        own = [part for part in problem.row.density.components if part.links.keys() & set(free)]
        self._parts = [_component(whole, part) for part in own]
        self._bases = [find_basis(part, RowGuess(Objective(part)).weights) for part in self._parts]
        self._places = [np.flatnonzero(np.isin(owners, list(map(free.index, part.row.free)))) for part in self._parts]
        self._mixing = [owners == j for j, name in enumerate(free) if not any(name in part.links for part in own)]
        self._weights = Block(whole).weighted(xp.ones_like(whole.y))
        self._kinds = [(part.row.density.name, part.layout.widths) for part in self._parts]
        # Components that differ in their family or their design are also tried in the reverse order.
        self.count = len(_DEALS) * (1 if len(set(self._kinds)) == 1 else 2) if own else 0
        self._ranks = self._rankings() if own else None

    def _component_start(self, index: int, weights: Array) -> Array:
        basis = self._bases[index]
        objective = in_basis(replace(self._parts[index], weights=weights, frequencies=None), basis)
        return basis.matrix @ start_values(objective, Information.robust, thorough=False).coef

    def _rankings(self) -> Array:
        """For each way to rank the rows, the share of the weight that comes before each."""
        index = int(np.argmax([part.layout.size for part in self._parts]))
        part = self._parts[index]
        block = Block(part)
        fitted = block.predictors(self._component_start(index, self._weights))[part.layout.primary] + 0 * block.y
        residual = RowGuess(Objective(part))(block) - fitted
        # Lines that cross are told apart by the residual times the distance along the common line.
        scores = [residual, xp.abs(residual), residual * (fitted - block.mean(fitted)), block.y]

        def ranks(score: Array) -> Array:
            order = xp.argsort(score)
            weights = self._weights[order]
            return ((xp.cumsum(weights) - weights / 2) / weights.sum())[xp.argsort(order)]

        return xp.stack([ranks(score) for score in scores])

    def dealt(self, index: Array) -> Array:
        """The start from one deal. Its index is below `count`."""
        assert self._ranks is not None
        ranking, share = xp.asarray(_DEALS, self._weights.dtype)[index % len(_DEALS)]
        k, coef = len(self._parts), self._basis.matrix @ self._start.coef
        rank = self._ranks[ranking.astype(int)]
        group = xp.minimum(xp.floor(k * rank ** (np.log(0.5) / xp.log(share))), k - 1)
        group = xp.where(index < len(_DEALS), group, k - 1 - group)
        for j, places in enumerate(self._places):
            coef = coef.at[places].set(self._component_start(j, self._weights * xp.where(group == j, 1, _STRAY)))
        return self._with_likeliest_mixing(self._basis.inverse @ coef)

    def in_order(self, working: Array) -> Array:
        """The coefficients with the components of each kind sorted by the average of their first parameter."""
        coef = self._basis.matrix @ working
        for kind in dict.fromkeys(self._kinds):
            alike = [j for j, own in enumerate(self._kinds) if own == kind]
            places = np.stack([self._places[j] for j in alike])
            levels = xp.stack([_level(self._parts[j], coef[self._places[j]]) for j in alike])
            coef = coef.at[places.ravel()].set(coef[places][xp.argsort(levels)].ravel())
        return self._with_likeliest_mixing(self._basis.inverse @ coef)

    def _with_likeliest_mixing(self, coef: Array) -> Array:
        """Choose the mixing parameters in turn: as they are, mirrored, or as a constant."""
        for mine in self._mixing * min(len(self._mixing), 2):
            levels = _LEVELS.astype(coef.dtype)[:, None] * self._start.constant
            options = xp.where(mine, xp.concatenate([xp.stack([coef, -coef]), levels]), coef)
            coef = options[xp.argmax(xp.nan_to_num(control.map(self._objective.value, options), nan=-xp.inf))]
        return coef


def _component(problem: Problem, density: Density) -> Problem:
    """The problem of fitting one component alone."""
    own = [j for j, name in enumerate(problem.row.free) if name in density.links]
    return replace(
        problem,
        designs=tuple(problem.designs[j] for j in own),
        offsets=tuple(problem.offsets[j] for j in own),
        known={name: x for name, x in problem.known.items() if name in density.inputs},
        row=RowLikelihood(density, tuple(problem.row.free[j] for j in own)),
        penalty=None,
    )


def _level(part: Problem, coef: Array) -> Array:
    block = Block(part)
    return block.mean(block.map(lambda _, at, __: part.row.parameters(at)[part.row.free[0]], block.predictors(coef)))
