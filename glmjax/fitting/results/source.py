"""The data of a concrete batch, which its result refers to but does not copy."""

from itertools import compress
from typing import Any

import jax
import numpy as np

from glmjax.errors import InputError
from glmjax.fitting.batches import Batched, pick
from glmjax.model.problem import Problem


def _checksums(leaf: np.ndarray) -> np.ndarray:
    """Return one number for each data set, which changes with any of its values or their order."""
    length = leaf[0].size
    multipliers, step = np.sin(np.arange(1.0, length + 1)), max(1, 2**16 // length)
    sums = np.empty(len(leaf))
    with np.errstate(all="ignore"):
        for first in range(0, len(leaf), step):
            part = leaf[first : first + step].reshape(-1, length)
            found = np.einsum("ij,j->i", part, multipliers)
            if not np.isfinite(found).all():
                found = np.einsum("ij,j->i", np.nan_to_num(part, nan=0.1, posinf=0.2, neginf=0.3), multipliers)
            sums[first : first + step] = found
    return sums


class Source:
    """A source holds a batch's data. If the caller overwrites an array, that is noticed, and never answered from.

    Attributes:
        shapes: the problem, unchecked, and so for its shapes and family only.
    """

    def __init__(self, problem: Problem, batched: Batched) -> None:
        shared = tuple(not each for each in batched)
        self.shapes = pick(problem, shared, lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
        self._batched = batched
        self._sums = [_checksums(leaf) for leaf in self._mutable()]

    def _mutable(self) -> list[np.ndarray]:
        return [leaf for leaf in compress(jax.tree.leaves(self.shapes), self._batched) if isinstance(leaf, np.ndarray)]

    def problem(self, index: Any = slice(None)) -> Problem:
        """Return the data sets at `index`, once they are known to be unchanged."""
        for leaf, sums in zip(self._mutable(), self._sums):
            chosen = [index] if isinstance(index, int) else index
            if not np.allclose(_checksums(leaf[chosen]), sums[chosen], rtol=1e-12, atol=0, equal_nan=True):
                raise InputError(
                    "An array given to fit_many has changed since, and this needs the data. The estimates still "
                    "hold. Pass a copy to fit_many if the array is to be reused."
                )
        if isinstance(index, slice) and index == slice(None):
            return self.shapes
        return pick(self.shapes, self._batched, lambda leaf: np.asarray(leaf)[index])
