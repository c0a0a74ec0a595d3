"""What start values are chosen from: each row's own predictor, and candidates for the other parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.jaxtools import caches
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.links import approximate_forward
from glmjax.likelihood.properties.probing import on_arrays
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.model.validity import category_totals

_LADDER = np.array([-5.0, -2.5, -1.0, 0.0, 1.3, 3.0])
_PLACES = np.sinh(np.linspace(-7, 7, 57))  # of a cut: a quarter apart near 0, and out to 550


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
        primary, row = self.problem.layout.primary, self.problem.likelihood
        centre = self.problem.traits.saturations[primary]
        low, high = self.problem.traits.ranges[primary]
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
        if name not in problem.layout.ordered:
            levels.update(zip(group, np.linspace(0.2, 0.3, len(group))))
        elif (latent := _latent_distribution(problem.likelihood, group)) is not None:
            levels.update(zip(group, latent.cuts(category_totals(problem))))
        else:
            levels.update(zip(group, np.linspace(0.3, 1.5, len(group))))
    return levels


class _LatentDistribution(NamedTuple):
    """The distribution that an ordered vector cuts into categories: the log-odds of lying below each of some places."""

    places: np.ndarray
    log_odds: np.ndarray

    def cuts(self, totals: Array) -> Array:
        """The cuts that give each category its share. An empty one gets a little, so that they are all different."""
        below = xp.cumsum(totals + 1e-3)
        wanted = xp.log(below[:-1] / (below[-1] - below[:-1]))
        tabulated = xp.clip(wanted, self.log_odds[0], self.log_odds[-1])
        cuts = xp.interp(tabulated, self.log_odds, self.places, self.places[0], self.places[-1])
        return cuts + (wanted - tabulated)


@caches.cached
def _latent_distribution(row: RowLikelihood, group: range) -> _LatentDistribution | None:
    """Read it from the probability of the lowest category as the cuts move. None if the vector holds no such cuts."""
    points = row.density.points
    if len(group) + 1 != len(points):
        return None
    found = traits(row)
    eta: list[np.ndarray | float] = list(found.reference)
    for absorbed in found.absorbed:
        eta[absorbed.parameter] = 0.0
    for step, j in enumerate(group):
        eta[j] = _PLACES + step
    known = {name: 1.0 for name in row.density.inputs if name not in row.free}
    with jax.core.eval_context(), np.errstate(all="ignore"):
        lowest = np.exp(on_arrays(RowLikelihood.loglik, row.sketch, points[0], tuple(eta), known))
        # In a mixture, the other components keep it from 0 and 1.
        below = lowest - np.fmin.reduce(lowest)
        above = np.fmax.reduce(lowest) - lowest
        usable = np.minimum(below, above) > tolerances.rounding()
        log_odds = np.log(below / above)[usable]
    if len(log_odds) < 2 or (np.diff(log_odds) <= 0).any():
        return None
    return _LatentDistribution(_PLACES[usable].astype(float_type()), log_odds.astype(float_type()))


class Candidates:
    """The constants to try for each parameter, from the data and the residuals of the primary linear predictor."""

    def __init__(self, block: Block, residual: Array) -> None:
        self._problem = problem = block.problem
        size, robust = block.mean(xp.abs(residual)), 2 * geometric_mean(block, xp.abs(residual))
        level = block.mean(block.y)
        spread = block.mean(xp.abs(block.y - level))
        units = problem.traits.units
        link = problem.likelihood.density.links[problem.likelihood.free[problem.layout.primary]]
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
        found, row = self._problem.traits, self._problem.likelihood
        values = [x if not found.units or power == found.units[index] else xp.nan for x, power in self._sizes]
        sized = approximate_forward(row.density.links[row.free[index]], xp.array(values))
        return xp.concatenate([sized, self._in_units(index, found.reference[index] + _LADDER)])


def off_the_plateau(options: Array, merits: Array) -> Array:
    """Choose a start on a plateau of the log-likelihood: the option nearest its edge, where the score is still a guide.

    Where a family nears a simpler limit, a far value often wins by a hair, and no search finds the way back from it.
    """
    near_best = merits > merits.max() - 1
    distances = xp.abs(options[:, None] - options).sum(-1)
    to_worse = xp.min(distances, axis=1, where=~near_best, initial=xp.inf)
    best, edge = xp.argmax(merits), xp.argmin(xp.where(near_best, to_worse, xp.inf))
    return xp.where(to_worse[edge] < to_worse[best], edge, best)
