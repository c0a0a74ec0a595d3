"""The sampler, CDF and survival function that a family may supply, made safe at the ends of the support."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import InputError
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.special import log_one_minus_exp
from glmjax.likelihood.supports import Support

Shortcut = Callable[..., Any] | None


@dataclass(frozen=True)
class Supplied:
    """What is None here is derived from the density."""

    name: str
    support: Support
    defaults: Mapping[str, Any]
    sample: Shortcut
    cdf: Shortcut
    log_survival: Shortcut

    def __post_init__(self) -> None:
        for role, function in self.by_role.items():
            if not callable(function):
                raise InputError(f"{role} must be a function, not {function!r}. Leave it out to have it derived.")

    @property
    def by_role(self) -> dict[str, Any]:
        functions = {"sample": self.sample, "cdf": self.cdf, "log_survival": self.log_survival}
        return {role: function for role, function in functions.items() if function is not None}

    @property
    def gives_cdf(self) -> bool:
        return self.cdf is not None or self.log_survival is not None

    def draws(self, key: Array, shape: tuple[int, ...], values: Mapping[str, Array]) -> Array:
        assert self.sample is not None
        draws = jnp.asarray(self.sample(key, shape, **values), float_type())
        if draws.shape != shape:
            raise InputError(f"The sampler of {self.name} was asked for shape {shape}, but gave {draws.shape}.")
        return draws

    def lower_tail(self, y: Array, values: Mapping[str, Array]) -> Array:
        """P(Y <= y)."""
        y, under, over = self._inside(y, values)
        own = self.cdf(y, **values) if self.cdf else jnp.exp(self.log_tails(y, values)[0])
        return jnp.where(under, 0, jnp.where(over, 1, own))

    def log_tails(self, y: Array, values: Mapping[str, Array]) -> Array:
        """log P(Y <= y) and log P(Y > y)."""
        assert self.log_survival is not None
        y, under, over = self._inside(y, values)
        above = self.log_survival(y, **values)
        below = jnp.where(above == 0, -jnp.inf, log_one_minus_exp(jnp.where(above == 0, -1, above)))
        return jnp.stack(
            [
                jnp.where(under, -jnp.inf, jnp.where(over, 0, below)),
                jnp.where(under, 0, jnp.where(over, -jnp.inf, above)),
            ]
        )

    def _inside(self, y: Array, values: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """What to hand a supplied function for y, and whether y has nothing below it or nothing above."""
        support, known = self.support, {**self.defaults, **values}
        low, high = support.ends(known)
        y = jnp.floor(y) if support.discrete else y
        under, over = (y < low if support.discrete else y <= low) | (y == -np.inf), y >= high
        for atom in support.atoms:
            under, over = under & (y < atom), over & (y >= atom)
        return jnp.where(under | over, support.interior(known), y), under, over
