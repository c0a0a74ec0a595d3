"""Penalties on the coefficients, and how the `penalty` argument is read."""

from collections.abc import Callable
from typing import Any

from jax import Array

from glmjax.errors import unknown_choice
from glmjax.model.penalty import Penalty
from glmjax.penalties.jeffreys import Jeffreys
from glmjax.penalties.smooth import Smooth

# The penalties that users ask for by name. Each is made from its scale alone.
NAMED: dict[str, Callable[[Any], Penalty]] = {"jeffreys": Jeffreys}


def as_penalty(penalty: str | Callable[[Array], Array], size: int, scale: Any) -> Penalty:
    """The penalty that a name or a function of `size` coefficients stands for."""
    if callable(penalty):
        return Smooth.of(penalty, size, scale)
    if not isinstance(penalty, str) or penalty not in NAMED:
        raise unknown_choice("penalty", penalty, [*NAMED, "a gj.ElasticNet", "a function of coef"])
    return NAMED[penalty](scale)
