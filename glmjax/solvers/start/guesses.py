"""What start values are chosen from: each row's own predictor, and candidates for the other parameters."""

from typing import Any

import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.likelihood.links import approximate_forward
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import category_totals

_LADDER = np.array([-5.0, -2.5, -1.0, 0.0, 1.3, 3.0])


class RowGuess:
    """A linear predictor for each row of the primary parameter, from that row's response."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem = objective, objective.problem

        def of_block(block: Block) -> Array:
            one = xp.ones_like(block.y)
            return block.total(xp.stack([block.y, xp.abs(block.y), self._high(block) * one, one]))

        responses, sizes, bounds, self.total_weight = objective.blocks.sum(of_block)
        self._mean_share, self._mean_size = responses / bounds, sizes / self.total_weight

    def _high(self, block: Block) -> Array | float:
        density = self.problem.likelihood.density
        return density.bounds(block.known)[1] if density.support.high in block.known else 1.0

    def typical_response(self, block: Block) -> Array:
        """The mean response, or where rows have their own upper bounds, the mean share of each."""
        return self._mean_share * self._high(block)

    def from_response(self, block: Block, y: Array, otherwise: Array | float) -> Array:
        """The predictor that makes each y likeliest, and `otherwise` where that is not known or out of range."""
        primary, traits, row = self.problem.layout.primary, self.problem.traits, self.problem.likelihood
        centre, (low, high) = traits.saturations[primary], traits.ranges[primary]
        if centre is None:
            return xp.full(xp.shape(y), otherwise, block.y.dtype)
        eta = approximate_forward(
            row.density.links[row.free[primary]], centre.of(y, row.density.bounds(block.known)[1])
        )
        return xp.where((eta > low) & (eta < high), eta, otherwise)

    def typical(self, block: Block) -> Array:
        """The predictor of the typical response."""
        fallback: Array | float = self.problem.traits.reference[self.problem.layout.primary]
        if self.problem.likelihood.density.support.low is None:
            # The link may be undefined at the mean response, as log is below 0. Its size keeps the units.
            fallback = self.from_response(block, self._mean_size, fallback)
        return self.from_response(block, self.typical_response(block), fallback)

    def __call__(self, block: Block) -> Array:
        # Responses are drawn toward their mean, since the link may be infinite at them, as log is at 0.
        typical = self.typical_response(block)
        support, size = self.problem.likelihood.density.support, xp.abs(typical)
        pull: Array | float = 0.05 if self.problem.is_classical else 0.0
        if support.discrete:
            # Small counts are noisy, so pulling them further saves a step.
            pull = xp.minimum(1 / xp.sqrt(1 + size), 4 / size) if support.high is None else 0.5 / xp.maximum(1, size)
        return self.from_response(block, block.y + (typical - block.y) * pull, self.typical(block))

    def weights(self, block: Block) -> Array:
        """What each row would weigh in a fit."""
        if not self.problem.is_classical:
            return block.weighted(xp.ones_like(block.y))
        _, (score,), ((information,),) = block.map(self.problem.likelihood.derivatives, (self(block),))
        # A row may be straight in its predictor, as a success is under the log link, and still inform the fit.
        information = xp.where(information == 0, score**2, information)
        return block.weighted(xp.where(xp.isfinite(information), xp.abs(information), 0))


def geometric_mean(block: Block, values: Array) -> Array:
    """The geometric mean over the rows. Unlike the mean, it is not led astray by the rows that a start fits worst."""
    return xp.exp(block.mean(xp.log(values + 1e-9 * block.mean(values))))


def element_levels(problem: Problem) -> dict[int, Array | float]:
    """A first linear predictor for each element of a vector, by position. No two are equal, which could be a saddle."""
    levels: dict[int, Array | float] = {}
    for name, group in problem.likelihood.vectors.items():
        is_ordered, link = name in problem.layout.ordered, problem.likelihood.density.vectors[name].link
        own: Any = np.linspace(*((0.3, 1.5) if is_ordered else (0.2, 0.3)), len(group))
        if is_ordered and len(group) + 1 == len(problem.layout.points) and link.name == "identity":
            # Cuts between the categories: those of a logistic variable give each its share.
            totals = xp.cumsum(category_totals(problem) + 1e-3)
            own = xp.log(totals[:-1] / (totals[-1] - totals[:-1]))
        levels.update(zip(group, own))
    return levels


class Candidates:
    """The constants to try for each parameter, from the data and the residuals of the primary linear predictor."""

    def __init__(self, block: Block, residual: Array) -> None:
        self._problem = problem = block.problem
        size, robust = block.mean(xp.abs(residual)), 2 * geometric_mean(block, xp.abs(residual))
        level = block.mean(block.y)
        spread = block.mean(xp.abs(block.y - level))
        units, link = (
            problem.traits.units,
            problem.likelihood.density.links[problem.likelihood.free[problem.layout.primary]],
        )
        power = units[problem.layout.primary] if units and link.name == "identity" else 0
        # Sizes that a parameter often has, each with the power of the response's unit that it is in.
        self._sizes = [
            *((value, power) for value in (size, robust)),
            *((size**k, k * power) for k in (2, -1, -2)),
            *((value, 1) for value in (level, spread, level**3 / spread**2)),
            (1 / level, -1),
        ]
        unit = size if power == 1 else spread if problem.likelihood.density.support.low is None else level
        self._unit = xp.where(unit > 0, unit, 1)

    def _in_units(self, index: int, eta: np.ndarray) -> Array:
        """The predictors that do for these data what `eta` would do for responses of size 1."""
        units, row = self._problem.traits.units, self._problem.likelihood
        factor = self._unit ** (units[index] if units else 0)
        return eta + xp.log(factor) if row.density.links[row.free[index]].name == "log" else eta * factor

    def reference(self, index: int) -> Array:
        """A linear predictor at which the log-likelihood is likely to be finite."""
        return self._in_units(index, np.array(self._problem.traits.reference[index]))

    def levels(self, index: int) -> Array:
        """The linear predictors to try. A size in other units than the parameter's gives NaN."""
        traits, row = self._problem.traits, self._problem.likelihood
        values = [x if not traits.units or power == traits.units[index] else xp.nan for x, power in self._sizes]
        sized = approximate_forward(row.density.links[row.free[index]], xp.array(values))
        return xp.concatenate([sized, self._in_units(index, traits.reference[index] + _LADDER)])


def off_the_plateau(options: Array, merits: Array) -> Array:
    """Of the options that are about as likely as the best, the index of the nearest to one that is not.

    Where a family nears a simpler limit, a far value often wins by a hair, and no search finds the way back from it.
    """
    near_best = merits > merits.max() - 1
    distances = xp.abs(options[:, None] - options).sum(-1)
    to_worse = xp.min(distances, axis=1, where=~near_best, initial=xp.inf)
    best, edge = xp.argmax(merits), xp.argmin(xp.where(near_best, to_worse, xp.inf))
    return xp.where(to_worse[edge] < to_worse[best], edge, best)
