"""Where each parameter's coefficients lie among all of them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The free parameters of a model, in the order of their coefficients.

    Attributes:
        parameters: their names.
        widths: the number of coefficients of each.
        constant: which of them have no design of their own, and so one value for all rows.
    """

    parameters: tuple[str, ...]
    widths: tuple[int, ...]
    constant: tuple[bool, ...]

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
    def owners(self) -> np.ndarray:
        """For each coefficient, the position of its parameter."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def primary(self) -> int:
        """The position of the first parameter with a design, which residuals, deviance and existence speak of."""
        return self.constant.index(False) if False in self.constant else 0

    @property
    def secondary(self) -> list[int]:
        """The positions of the other parameters."""
        return [j for j in range(len(self.widths)) if j != self.primary]
