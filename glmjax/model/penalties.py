"""Penalties on the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from glmjax.errors import unknown_choice
from glmjax.jaxtools.code import Code, Computation
from glmjax.jaxtools.program import trace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    """A user's function with the numbers that it reads, or Jeffreys' prior where `code` is None.

    A path of λ changes only the numbers, and so compiles once. `scale` is the dispersion: the solvers work with
    φ times the log-likelihood.
    """

    numbers: tuple[Any, ...]
    scale: Any
    code: Code | None = field(metadata={"static": True})

    def __call__(self, coef: Array) -> Array:
        assert self.code is not None
        return self.code.run(self.numbers, [coef])[0]


def as_penalty(penalty: str | Callable[[Array], Array] | None, size: int, scale: Any) -> Penalty | None:
    """Trace a penalty anew for each fit, so that it is never stale and may close over traced values."""
    if penalty is None:
        return None
    if not callable(penalty):
        if not isinstance(penalty, str) or penalty != "jeffreys":
            raise unknown_choice("penalty", penalty, ["jeffreys", "a function of coef"])
        return Penalty((), scale, None)
    code, numbers = Computation.of(trace(penalty, [(size,)], "The penalty"))
    return Penalty(tuple(numbers), scale, code)
