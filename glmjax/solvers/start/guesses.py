"""A first linear predictor for each row, from its response."""

from jax import Array

from glmjax.backend import xp
from glmjax.likelihood.links import approximate_forward
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective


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
        density = self.problem.row.density
        return density.bounds(block.known)[1] if density.support.high in block.known else 1.0

    def typical_response(self, block: Block) -> Array:
        """The mean response, or where rows have their own upper bounds, the mean share of each."""
        return self._mean_share * self._high(block)

    def from_response(self, block: Block, y: Array, otherwise: Array | float) -> Array:
        """The predictor that makes each y likeliest, and `otherwise` where that is not known or out of range."""
        primary, traits, row = self.problem.layout.primary, self.problem.traits, self.problem.row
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
        if self.problem.row.density.support.low is None:
            # The link may be undefined at the mean response, as log is below 0. Its size keeps the units.
            fallback = self.from_response(block, self._mean_size, fallback)
        return self.from_response(block, self.typical_response(block), fallback)

    def __call__(self, block: Block) -> Array:
        # Responses are drawn toward their mean, since the link may be infinite at them, as log is at 0.
        typical = self.typical_response(block)
        support, size = self.problem.row.density.support, xp.abs(typical)
        pull: Array | float = 0.05 if self.problem.is_classical else 0.0
        if support.discrete:
            # Small counts are noisy, so pulling them further saves a step.
            pull = xp.minimum(1 / xp.sqrt(1 + size), 4 / size) if support.high is None else 0.5 / xp.maximum(1, size)
        return self.from_response(block, block.y + (typical - block.y) * pull, self.typical(block))

    def weights(self, block: Block) -> Array:
        """What each row would weigh in a fit."""
        if not self.problem.is_classical:
            return block.weighted(xp.ones_like(block.y))
        _, (score,), ((information,),) = block.map(self.problem.row.derivatives, (self(block),))
        # A row may be straight in its predictor, as a success is under the log link, and still inform the fit.
        information = xp.where(information == 0, score**2, information)
        return block.weighted(xp.where(xp.isfinite(information), xp.abs(information), 0))
