"""Where each parameter's coefficients lie among all of them."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from glmjax.likelihood.vectors import Vectors, whole

Mask = TypeVar("Mask", np.ndarray, Array)


class Term(NamedTuple):
    """A product of variables in one parameter's formula. Without a formula, each column is a term.

    Attributes:
        name: the variables, after the parameter's name unless that is the primary one.
        position: that of the parameter, or of a vector's first element.
        variables: their labels.
        columns: which columns of the parameter's design are the term's.
    """

    name: str
    position: int
    variables: frozenset[str]
    columns: np.ndarray

    def is_margin_of(self, other: "Term") -> bool:
        """Whether the other term is an interaction that holds this one."""
        return self.position == other.position and self.variables < other.variables


@dataclass(frozen=True)
class Layout:
    """The free parameters of a model, in the order of their coefficients.

    Attributes:
        parameters: their names. Each element of a vector counts as one, and all its elements have the same design.
        widths: the number of coefficients of each.
        constant: which of them have no design of their own, and so one value for all rows.
        vectors: the family's vectors, by name.
        points: the support, if there are vectors and it is finite.
        terms: the terms of the designs. Compiled code does not depend on them, so only a fit's layout has them.
    """

    parameters: tuple[str, ...]
    widths: tuple[int, ...]
    constant: tuple[bool, ...]
    vectors: Vectors = field(default_factory=dict, compare=False)
    points: range = range(0)
    terms: tuple[Term, ...] = field(default=(), compare=False)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(self.widths)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Each parameter's part of the coefficients."""
        ends = [0, *accumulate(self.widths)]
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def ordered(self) -> list[str]:
        """The names of the vectors whose elements increase."""
        return [name for name, vector in self.vectors.items() if vector.ordered]

    @cached_property
    def groups(self) -> dict[str, range]:
        """For each parameter as the family names it, its position, or for a vector those of its elements."""
        wholes = list(map(whole, self.parameters))
        return {name: range(wholes.index(name), wholes.index(name) + wholes.count(name)) for name in wholes}

    @cached_property
    def leaders(self) -> tuple[int, ...]:
        """For each parameter its own position, and for an element that of its vector's first."""
        if not self.vectors:
            return tuple(range(len(self.widths)))
        return tuple(group.start for group in self.groups.values() for _ in group)

    def span(self, name: str) -> slice:
        """The coefficients of a parameter, which for a vector are those of all its elements."""
        group = self.groups[name]
        return slice(self.slices[group[0]].start, self.slices[group[-1]].stop)

    def coefficients_of(self, *terms: Term) -> np.ndarray:
        """Which coefficients belong to some terms. A vector has some for each of its elements."""
        chosen = np.zeros(self.size, bool)
        for term in terms:
            chosen[self.slices[term.position]] |= term.columns
        return self.for_all_elements(chosen)

    @property
    def owners(self) -> np.ndarray:
        """For each coefficient, the position of its parameter."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def primary(self) -> int:
        """The position of the first parameter with a design, which residuals, deviance and existence speak of."""
        return self.constant.index(False) if False in self.constant else 0

    @property
    def of_primary(self) -> np.ndarray:
        """Which coefficients belong to the primary parameter, or to another element of its vector."""
        return np.array(self.leaders)[self.owners] == self.primary

    def for_all_elements(self, chosen: Mask) -> Mask:
        """A choice of coefficients, widened so that the elements of a vector have the same columns."""
        partners = np.tile(np.arange(self.size), (max(map(len, self.groups.values())), 1))
        for name, group in self.groups.items():
            span = self.span(name)
            elements = np.arange(span.start, span.stop).reshape(len(group), -1)
            partners[: len(group), span] = np.tile(elements, len(group))
        return chosen[partners].sum(0) > 0

    @property
    def secondary(self) -> list[int]:
        """The positions of the other parameters."""
        return [j for j in range(len(self.widths)) if j != self.primary]
