"""Starts for a mixture: each deals the rows out to the components in another way."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.linalg.information import Information
from glmjax.model.basis import Basis, find_basis, in_basis
from glmjax.model.blocks import Block
from glmjax.model.components import components, log_densities, places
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
        free, owners = problem.likelihood.free, problem.layout.owners
        self._parts = [part for part in components(problem) if part.likelihood.free]
        own = [part.likelihood.density for part in self._parts]
        self._bases = [find_basis(part, RowGuess(Objective(part)).weights) for part in self._parts]
        self._places = [places(problem, part) for part in self._parts]
        self._mixing = [owners == j for j, name in enumerate(free) if not any(name in part.links for part in own)]
        self._weights = Block(self._parts[0]).weighted(xp.ones_like(problem.y))
        self._starts = [self._component_start(j, self._weights) for j in range(len(self._parts))]
        self._ranks = self._rankings()
        self._alike = xp.array([[self._are_alike(i, j) for j in range(len(own))] for i in range(len(own))])
        self._orders, distinct = _distinct_orders(self._alike)
        self.count = len(_DEALS) * distinct

    def _are_alike(self, first: int, second: int) -> Array:
        """Whether two components can change places: the same coefficients give each row the same density in both.

        They may differ in their family, links, designs, offsets or known values.
        """
        one, other = self._parts[min(first, second)], self._parts[max(first, second)]
        if one is other or one.layout.widths != other.layout.widths:
            return xp.array(one is other)
        coef = self._starts[min(first, second)]
        coef = coef * (1 + 0.01 * xp.sin(1 + xp.arange(len(coef)))) + 1e-9
        here, there = log_densities(one, coef), log_densities(other, coef)
        return ((here == there) | (xp.abs(here - there) < tolerances.rounding() * (1 + xp.abs(here)))).all()

    def _component_start(self, index: int, weights: Array) -> Array:
        basis = self._bases[index]
        objective = in_basis(replace(self._parts[index], weights=weights, frequencies=None), basis)
        return basis.matrix @ start_values(objective, Information.robust, thorough=False).coef

    def _rankings(self) -> Array:
        """For each way to rank the rows, the share of the weight that comes before each."""
        index = int(np.argmax([part.layout.size for part in self._parts]))
        part = self._parts[index]
        block = Block(part)
        fitted = block.predictors(self._starts[index])[part.layout.primary] + 0 * block.y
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
        ranking, share = xp.asarray(_DEALS, self._weights.dtype)[index % len(_DEALS)]
        k, coef = len(self._parts), self._basis.matrix @ self._start.coef
        rank = self._ranks[ranking.astype(int)]
        group = xp.minimum(xp.floor(k * rank ** (np.log(0.5) / xp.log(share))), k - 1)
        order = self._orders[index // len(_DEALS)]
        for j, own in enumerate(self._places):
            coef = coef.at[own].set(self._component_start(j, self._weights * xp.where(group == order[j], 1, _STRAY)))
        return self._with_likeliest_mixing(self._basis.inverse @ coef)

    def in_order(self, working: Array) -> Array:
        """The coefficients with the components of each kind sorted by the average of their first parameter."""
        coef = self._basis.matrix @ working
        found = [coef[own] for own in self._places]
        levels = xp.stack([_level(part, own) for part, own in zip(self._parts, found)])
        # Among those of its kind, each component has a place as it stands, and a place by its level.
        positions, ranks = np.arange(len(found)), xp.argsort(xp.argsort(levels))
        standing = (self._alike & (positions < positions[:, None])).sum(1)
        deserved = (self._alike & (ranks < ranks[:, None])).sum(1)
        for i, j in permutations(range(len(found)), 2):
            if len(found[i]) == len(found[j]):
                moves = self._alike[i, j] & (deserved[j] == standing[i])
                coef = coef.at[self._places[i]].set(xp.where(moves, found[j], coef[self._places[i]]))
        return self._with_likeliest_mixing(self._basis.inverse @ coef)

    def _with_likeliest_mixing(self, coef: Array) -> Array:
        """Choose the mixing parameters in turn: as they are, mirrored, or as a constant."""
        for mine in self._mixing * min(len(self._mixing), 2):
            levels = _LEVELS.astype(coef.dtype)[:, None] * self._start.constant
            options = xp.where(mine, xp.concatenate([xp.stack([coef, -coef]), levels]), coef)
            coef = options[xp.argmax(xp.nan_to_num(control.map(self._objective.value, options), nan=-xp.inf))]
        return coef


def _distinct_orders(alike: Array) -> tuple[Array, Array]:
    """The orders in which to give the groups of a deal to the components, and how many of the first are distinct."""
    k = len(alike)
    rotations = [np.roll(np.arange(k), by) for by in range(k)]
    orders = np.array(list(permutations(range(k))) if k <= 3 else [*rotations, *(x[::-1] for x in rotations)])
    # An order repeats an earlier one if each group goes to the same kind of component.
    kinds = xp.argmax(alike, 1)[np.argsort(orders, 1)]
    repeats = ((kinds == kinds[:, None]).all(-1) & np.tri(len(orders), k=-1, dtype=bool)).any(1)
    return xp.asarray(orders)[xp.argsort(repeats.astype(int))], (~repeats).sum()


def _level(part: Problem, coef: Array) -> Array:
    block = Block(part)
    return block.mean(
        block.map(lambda _, at, __: part.likelihood.parameters(at)[part.likelihood.free[0]], block.predictors(coef))
    )
