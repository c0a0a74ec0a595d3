"""The fitted probability of each value of a finite support."""

from functools import partial

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.density import Known
from glmjax.likelihood.derived.exponential import score_at
from glmjax.likelihood.differentiation import Predictors
from glmjax.model.blocks import Block


def probabilities(block: Block, eta: Predictors, points: range) -> Array:
    """Each row's probability of each point, of shape (rows, points). It is 0 beyond a row's own bounds."""
    row, y = block.problem.row, xp.asarray(np.array(points), block.y.dtype)

    def of_row(_: Array, at: Predictors, known: Known) -> Array:
        distribution = row.distribution(at, known)
        logs = control.vmap(distribution.log_density, (0, None))(y, distribution.theta)
        return xp.where(row.density.contains(y, known), xp.exp(logs), 0)

    return block.map(of_row, eta)


def log_probability_slopes(block: Block, eta: Predictors, points: range) -> Array:
    """The derivatives of their logs in the linear predictors, of shape (rows, points, predictors)."""
    row, y = block.problem.row, xp.asarray(np.array(points), block.y.dtype)

    def of_row(_: Array, at: Predictors, known: Known) -> Array:
        return control.vmap(partial(score_at, row.distribution(at, known)))(y)

    return block.map(of_row, eta)


def with_limits(chances: Array, log_margin: Array) -> Array:
    """Probabilities with their limits on a new second axis. Those are symmetric in the logit, and so stay in [0, 1]."""
    sure = (chances <= 0) | (chances >= 1)
    factor = xp.exp(log_margin / (1 - chances))
    lower, upper = chances / (chances + (1 - chances) * factor), chances / (chances + (1 - chances) / factor)
    return xp.stack([chances, xp.where(sure, chances, lower), xp.where(sure, chances, upper)], axis=1)
