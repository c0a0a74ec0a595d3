"""The sampler, CDF and survival function that a family may supply, made safe at the ends of the support."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from glmjax.backend.traced import traced_by_row
from glmjax.errors import InputError
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Density, Known
from glmjax.likelihood.special import log_one_minus_exp
from glmjax.likelihood.supports import Support, ends_passed
from glmjax.likelihood.vectors import Vectors, stacked

Shortcut = Callable[..., Any] | None
_ROLES = ("sample", "cdf", "log_survival")


@dataclass(frozen=True)
class SuppliedCall:
    """A supplied function as the key of a kernel. A density changes when its family's functions do, so it names one."""

    cache_owner: Density
    role: str
    function: Callable[..., Any] = field(compare=False)


@traced_by_row
def call_supplied(call: SuppliedCall, y: Array, values: Known) -> Array:
    """Evaluate a supplied CDF or survival function at one response."""
    return jnp.asarray(call.function(y, **values), y.dtype).reshape(())


@dataclass(frozen=True)
class Supplied:
    """The functions that a family supplies for speed. What is None here is derived from the density."""

    name: str
    support: Support
    defaults: Mapping[str, Any]
    sample: Shortcut
    cdf: Shortcut
    log_survival: Shortcut
    vectors: Vectors = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role, function in self.by_role.items():
            if not callable(function):
                raise InputError(f"{role} must be a function, not {function!r}. Leave it out to have it derived.")

    @property
    def by_role(self) -> dict[str, Any]:
        return {role: getattr(self, role) for role in _ROLES if getattr(self, role) is not None}

    @property
    def gives_cdf(self) -> bool:
        return self.cdf is not None or self.log_survival is not None

    def draws(self, key: Array, size: tuple[int, ...], values: Mapping[str, Array]) -> Array:
        assert self.sample is not None
        draws = jnp.asarray(self.sample(key, size, **stacked(self.vectors, values)), float_type())
        if draws.shape != size:
            raise InputError(f"The sampler of {self.name} was asked for shape {size}, but gave {draws.shape}.")
        return draws

    def lower_tail(self, y: Array, values: Mapping[str, Array]) -> Array:
        """P(Y <= y)."""
        y, under, over = self._inside(y, values)
        own = self.cdf(y, **stacked(self.vectors, values)) if self.cdf else jnp.exp(self.log_tails(y, values)[0])
        return jnp.where(under, 0, jnp.where(over, 1, own))

    def log_tails(self, y: Array, values: Mapping[str, Array]) -> Array:
        """log P(Y <= y) and log P(Y > y)."""
        assert self.log_survival is not None
        y, under, over = self._inside(y, values)
        above = self.log_survival(y, **stacked(self.vectors, values))
        below = jnp.where(above == 0, -jnp.inf, log_one_minus_exp(jnp.where(above == 0, -1, above)))
        below = jnp.where(under, -jnp.inf, jnp.where(over, 0, below))
        return jnp.stack([below, jnp.where(under, 0, jnp.where(over, -jnp.inf, above))])

    def _inside(self, y: Array, values: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """What to hand a supplied function for y, and whether y has nothing below it or nothing above."""
        support, known = self.support, {**self.defaults, **values}
        y = jnp.floor(y) if support.discrete else y
        under, over = ends_passed(y, *support.ends(known), support.discrete, support.atoms)
        return jnp.where(under | over, support.interior(known), y), under, over
