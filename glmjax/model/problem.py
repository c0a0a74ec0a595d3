"""A family with its data, as one pytree."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.likelihood.density import Row
from glmjax.likelihood.traits import Traits, traits
from glmjax.model.penalties import Penalty


def static(**options: Any) -> Any:
    """A dataclass field that compiled code is specialised on."""
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One data set. Designs and offsets follow `row.free`; a design of None is one constant."""

    designs: tuple[Any, ...]
    y: Any
    weights: Any
    offsets: tuple[Any, ...]
    known: dict[str, Any]
    row: Row = static()
    profiled: bool = static()  # the marked dispersion is left out of the coefficients, and taken as 1
    masked: bool = static()  # rows of weight zero may hold anything
    penalty: Penalty | None = None

    @property
    def cache_owner(self) -> Any:
        return self.row.density

    @property
    def traits(self) -> Traits:
        return traits(self.row)

    @property
    def rows(self) -> int:
        return self.y.shape[-1]

    @property
    def widths(self) -> tuple[int | None, ...]:
        return tuple(None if design is None else design.shape[-1] for design in self.designs)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(width or 1 for width in self.widths)

    @property
    def slices(self) -> tuple[slice, ...]:
        """Where each parameter's coefficients lie."""
        ends = [0, *accumulate(width or 1 for width in self.widths)]
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def main(self) -> int:
        """The first parameter with a design: the one that residuals, deviance and existence speak of."""
        return next((j for j, design in enumerate(self.designs) if design is not None), 0)

    @property
    def is_classical(self) -> bool:
        """Whether it is an exponential family with one linear predictor, as in R's glm."""
        return len(self.designs) == 1 and self.traits.exponential

    @property
    def has_several_peaks(self) -> bool:
        """Whether even one row's log-likelihood has, so that where a climb starts matters."""
        return self.traits.several_peaks[self.main]

    @property
    def has_jeffreys_penalty(self) -> bool:
        return self.penalty is not None and self.penalty.code is None

    @property
    def present(self) -> Array:
        return jnp.ones(self.rows, bool) if self.weights is None else self.weights > 0

    def map_rows(self, function: Callable[[Array], Array]) -> "Problem":
        """Apply a function to every array that has a value for each row."""
        designs, y, weights, offsets, known = jax.tree.map(
            lambda leaf: function(leaf) if jnp.ndim(leaf) else leaf,
            (self.designs, self.y, self.weights, self.offsets, self.known),
        )
        return replace(self, designs=designs, y=y, weights=weights, offsets=offsets, known=known)

    def at_dispersion(self, dispersion: Array) -> "Problem":
        """The problem with a profiled dispersion fixed, so that its rows are true densities."""
        if not self.profiled:
            return self
        return replace(self, known={**self.known, str(self.row.density.dispersion): dispersion}, profiled=False)
