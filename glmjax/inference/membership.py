"""The probability that a row came from each component of a mixture, given its response."""

from dataclasses import replace

from jax import Array

from glmjax.backend import xp
from glmjax.inference.estimate import Estimate
from glmjax.inference.rows import new_or_fitted
from glmjax.likelihood.density import Density
from glmjax.model.blocks import Block, by_row
from glmjax.model.censoring import is_possible
from glmjax.model.problem import Problem


def memberships(problem: Problem, estimate: Estimate, new: Problem | None, joints: tuple[Density, ...]) -> Array:
    """Bayes' rule on the likelihood of a row jointly with each component. The shape is (components, rows)."""
    rows = [replace(problem.row, density=joint) for joint in joints]

    def of_block(block: Block) -> Array:
        eta = block.predictors(estimate.effective_coef)
        logs = xp.stack([block.map(row.loglik, eta) for row in rows])
        odds = xp.exp(logs - logs.max(0))
        return xp.where(is_possible(problem.row.density, block.y, block.known), odds / odds.sum(0), xp.nan).T

    return by_row(new_or_fitted(problem, new), of_block).T
