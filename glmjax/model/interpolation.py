"""Interpolation over the rows of a block."""

from collections.abc import Callable
from typing import TypeVar

from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.expectations import interpolation
from glmjax.model.blocks import Block, RowFunction

T = TypeVar("T")


def interpolated(block: Block, function: RowFunction[T], eta: Predictors, scales: Callable[[T], T]) -> T:
    """A costly function of each row that does not depend on y, as `block.map` would give it."""
    rows = block.y, tuple(eta), block.known
    return interpolation.interpolated(function, rows, block.problem.layout.primary, scales)
