"""Design matrices. A model reaches its predictors only through these methods, so each kind keeps its own storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, tuning, xp

# Up to so many columns, a design is faster with its rows on the last axis.
_NARROW = 12


class Design(ABC):
    """The matrix X of one linear predictor.

    A design is a pytree whose leaves have the rows on their first axis, so rows are taken with `jax.tree.map`.
    """

    is_constant = False
    is_sparse = False

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abstractmethod
    def matvec(self, coef: Array) -> Array:
        """X times coef."""

    @abstractmethod
    def rmatvec(self, values: Array) -> Array:
        """X' times one value for each row."""

    @abstractmethod
    def gram(self, weights: Array, other: "Design") -> Array:
        """X'WZ, with one weight for each row and Z the other design."""

    @abstractmethod
    def dense(self, rows: int) -> Any:
        """X as an array of shape (rows, width)."""

    @abstractmethod
    def masked(self, kept: Array) -> "Design":
        """The design with zeros in the columns that are not kept."""

    @property
    def stored(self) -> int:
        """How many numbers a row holds."""
        return self.width

    def sums_by(self, groups: Array, count: int, weights: Array) -> Array:
        """The weighted sums of the rows in each of `count` groups, of shape (count, width)."""
        return control.segment_sum(weights[:, None] * self.dense(len(weights)), groups, count)

    def moments(self, shares: Array) -> tuple[Array, Array]:
        """Each column's mean and variance, under shares that sum to 1. A constant column's variance is exactly 0."""
        matrix = self.dense(len(shares))
        origin = matrix[xp.argmax(shares)]
        shifted = xp.where(shares[:, None] > 0, matrix - origin, 0)
        mean = shares @ shifted
        return origin + mean, shares @ (shifted - mean) ** 2

    def take(self, columns: np.ndarray) -> "Design":
        """Some columns of a concrete design that has several."""
        raise NotImplementedError

    def prepared(self, reused: bool) -> "Design":
        """The design with what speeds up its products worked out, and more of that if it is to be `reused`."""
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constant(Design):
    """A column of ones: the parameter is the same in every row. Where it is `masked`, `kept` may make them zeros."""

    kept: Array | None = None

    is_constant = True

    @property
    def width(self) -> int:
        return 1

    def _times_column(self, values: Array) -> Array:
        return values if self.kept is None else values * self.kept

    def matvec(self, coef: Array) -> Array:
        # It stays a scalar, so its functions are computed once and not for each row.
        return self._times_column(coef[0])

    def rmatvec(self, values: Array) -> Array:
        return self._times_column(row_sum(values, xp.ones_like(values))[None])

    def gram(self, weights: Array, other: Design) -> Array:
        return self._times_column(other.rmatvec(weights)[None, :])

    def dense(self, rows: int) -> Array:
        return self._times_column(xp.ones((rows, 1)))

    def masked(self, kept: Array) -> "Constant":
        return Constant(kept[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Design):
    """A matrix that is stored whole. In a batch it may have a leading axis of data sets."""

    matrix: Any
    transposed: Any = None
    pair_products: Any = None  # of the columns, in the order of the lower triangle

    @property
    def width(self) -> int:
        return self.matrix.shape[-1]

    @property
    def _columns(self) -> Array:
        return self.matrix.T if self.transposed is None else self.transposed

    def prepared(self, reused: bool) -> "Dense":
        if not (reused and tuning.keeps_products(*self.matrix.shape)):
            return Dense(self.matrix, self.matrix.T)
        # XLA's own transposition of a narrow matrix is several times slower.
        x = control.barrier(xp.concatenate([self.matrix[None, :, j] for j in range(self.width)]))
        return Dense(self.matrix, x, xp.concatenate([x[j] * x[: j + 1] for j in range(len(x))]))

    def masked(self, kept: Array) -> "Dense":
        return Dense(self.matrix * kept)

    def take(self, columns: np.ndarray) -> "Dense":
        """Some columns of the design."""
        return Dense(self.matrix.take(columns, axis=-1))

    def matvec(self, coef: Array) -> Array:
        return self.matrix @ coef if self.width > _NARROW else coef @ self._columns

    def rmatvec(self, values: Array) -> Array:
        return values @ self.matrix if self.width > _NARROW else xp.einsum("n,jn->j", values, self._columns)

    def gram(self, weights: Array, other: Design) -> Array:
        x = self._columns
        if not isinstance(other, Dense):
            return other.gram(weights, self).T
        if other is self and self.pair_products is not None:
            place = np.zeros((len(x), len(x)), int)
            place[np.tril_indices(len(x))] = np.arange(len(self.pair_products))
            return (self.pair_products @ weights)[np.maximum(place, place.T)]
        if other is self and tuning.halves_products(len(x)):
            half = len(x) // 2
            top = _left_factor(x[:half] * weights) @ x[:half].T
            bottom = _left_factor(x[half:] * weights) @ x.T
            return xp.block([[top, bottom[:, :half].T], [bottom]])
        return _left_factor(x * weights) @ other._columns.T

    def dense(self, rows: int) -> Any:
        return self.matrix


def row_sum(values: Array, weights: Array) -> Array:
    """The weighted sum over the last axis.

    The values get one more axis first. Otherwise XLA may write them over an array of the same shape that they are made
    from, and on a CPU such a loop is not vectorised.
    """
    return (control.barrier(values[..., None, :]) @ weights)[..., 0]


def _left_factor(columns: Array) -> Array:
    """On a CPU, XLA would fold the transpose of a wide factor into X'WX, which then runs at half the speed."""
    return control.barrier(columns) if len(columns) > _NARROW and tuning.on_cpu() else columns


def as_design(matrix: Any) -> Design:
    """The design that an array stands for. None stands for a constant, and a design for itself."""
    if isinstance(matrix, Design):
        return matrix
    return Constant() if matrix is None else Dense(matrix)


def as_matrix(design: Design) -> Any:
    """The inverse of `as_design`."""
    return design.matrix if isinstance(design, Dense) else None if design.is_constant else design
