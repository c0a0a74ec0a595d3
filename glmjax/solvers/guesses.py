"""A first linear predictor for each row, from its response."""

import jax.numpy as jnp
from jax import Array, lax

from glmjax.likelihood.links import approximate_forward
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective


class RowGuess:
    """A linear predictor for each row of the main parameter, from that row's response."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem = objective, objective.problem

        def of_block(block: Block) -> Array:
            one = jnp.ones_like(block.y)
            return block.total(jnp.stack([block.y, jnp.abs(block.y), self._high(block) * one, one]))

        sums = objective.rows.sum(of_block)
        self._mean_share, self._mean_size, self.total_weight = sums[0] / sums[2], sums[1] / sums[3], sums[3]

    def _high(self, block: Block) -> Array | float:
        density = self.problem.row.density
        return density.bounds(block.known)[1] if density.support.high in block.known else 1.0

    def typical_response(self, block: Block) -> Array:
        return self._mean_share * self._high(block)

    def from_response(self, block: Block, y: Array, otherwise: Array | float) -> Array:
        main, traits, row = self.problem.main, self.problem.traits, self.problem.row
        centre, (low, high) = traits.centres[main], traits.ranges[main]
        if centre is None:
            return jnp.full(jnp.shape(y), otherwise, block.y.dtype)
        eta = approximate_forward(row.density.links[row.free[main]], centre.of(y, row.density.bounds(block.known)[1]))
        return jnp.where((eta > low) & (eta < high), eta, otherwise)

    def typical(self, block: Block) -> Array:
        fallback: Array | float = self.problem.traits.reference[self.problem.main]
        if self.problem.row.density.support.low is None:
            # The link may be undefined at the mean response, as log is below 0. Its size keeps the units.
            fallback = self.from_response(block, self._mean_size, fallback)
        return self.from_response(block, self.typical_response(block), fallback)

    def __call__(self, block: Block) -> Array:
        # Responses are drawn toward their mean, since the link may be infinite at them, as log is at 0.
        typical = self.typical_response(block)
        support, size = self.problem.row.density.support, jnp.abs(typical)
        pull: Array | float = 0.05 if self.problem.is_classical else 0.0
        if support.discrete:
            # Small counts are noisy, so pulling them further saves a step.
            pull = jnp.minimum(lax.rsqrt(1 + size), 4 / size) if support.high is None else 0.5 / jnp.maximum(1, size)
        return self.from_response(block, block.y + (typical - block.y) * pull, self.typical(block))

    def weights(self, block: Block) -> Array:
        """What each row would weigh in a fit."""
        if not self.problem.is_classical:
            return block.weighted(jnp.ones_like(block.y))
        _, (score,), ((information,),) = block.map(self.problem.row.derivatives, (self(block),))
        # A row may be straight in its predictor, as a success is under the log link, and still inform the fit.
        information = jnp.where(information == 0, score**2, information)
        return block.weighted(jnp.where(jnp.isfinite(information), jnp.abs(information), 0))
