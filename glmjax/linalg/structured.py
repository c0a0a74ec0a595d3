"""Matrices in the coefficients of a model with a long factor, held by their structure.

No row is in two levels, so with the levels' coefficients first, X'WX is `Bordered`. Its inverse is `LowRank`:

    [B  C]⁻¹   [B⁻¹ 0]                   [-B⁻¹C]
    [C' A]   = [0   0] + U S⁻¹ U',   U = [  I  ],   S = A - C'B⁻¹C

B has a small block for each level, and the Schur complement S has a row for each other coefficient. So time and
memory grow in step with the levels. The functions at the end take these matrices and plain arrays alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from glmjax.backend import xp
from glmjax.backend.memory import require_memory
from glmjax.linalg.designs import Design
from glmjax.linalg.sparse import Pattern, Sparse

_STATIC = {"static": True}
# An array, or a `Structured` matrix in its place.
Square = Any


class Structured(ABC):
    """A square matrix that is not stored whole. It multiplies arrays with `@`, from either side."""

    __array_ufunc__ = None  # so that an array's operators hand over to these

    @abstractmethod
    def times(self, columns: Array) -> Array:
        """The product with a matrix."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    def T(self) -> Self:
        return self

    def __matmul__(self, other: Array) -> Array:
        other = xp.asarray(other)
        return self.times(other[:, None])[:, 0] if other.ndim == 1 else self.times(other)

    def __rmatmul__(self, other: Array) -> Array:
        return (self.T @ other.T).T


def split(pattern: Pattern, values: Array) -> tuple[Array, Array]:
    """Values for each coefficient as those of each level, with zeros where it has no column, and the shared ones."""
    return xp.concatenate([values, xp.zeros_like(values[:1])])[pattern.by_level], values[pattern.shared]


def joined(pattern: Pattern, by_level: Array, shared: Array) -> Array:
    """The inverse of `split`."""
    return xp.concatenate([by_level.reshape(-1, *shared.shape[1:]), shared])[pattern.order]


def products(left: Array, right: Array) -> Array:
    """The matrix product for each level. The blocks are too small to repay a call of BLAS."""
    return sum((left[:, :, j, None] * right[:, None, j] for j in range(1, left.shape[2])), left[..., :1] * right[:, :1])


def _diagonals(blocks: Array) -> Array:
    return (blocks * np.eye(blocks.shape[1], dtype=bool)).sum(2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bordered(Structured):
    """A symmetric matrix that is block-diagonal but for some rows and columns.

    Attributes:
        blocks: B, of shape (levels, m, m).
        border: C, of shape (levels, m, shared).
        corner: A, of shape (shared, shared).
        pattern: which coefficient is where.
    """

    blocks: Any
    border: Any
    corner: Any
    pattern: Pattern = field(metadata=_STATIC)

    def __len__(self) -> int:
        return self.pattern.shape[1]

    def times(self, columns: Array) -> Array:
        own, shared = split(self.pattern, columns)
        border = self.border.reshape(-1, len(shared))
        above = products(self.blocks, own) + (border @ shared).reshape(own.shape)
        return joined(self.pattern, above, border.T @ own.reshape(len(border), -1) + self.corner @ shared)

    def diagonal(self) -> Array:
        return joined(self.pattern, _diagonals(self.blocks), xp.diagonal(self.corner))

    def plus_diagonal(self, values: Array) -> "Bordered":
        own, shared = split(self.pattern, values)
        blocks = self.blocks + own[:, :, None] * xp.eye(own.shape[1])
        return replace(self, blocks=blocks, corner=self.corner + xp.diag(shared))

    def scaled(self, left: Array, right: Array) -> "Bordered":
        """Each row times a value, and each column too. The result must be symmetric."""
        (rows, shared_rows), (columns, shared) = split(self.pattern, left), split(self.pattern, right)
        blocks, border = self.blocks * rows[:, :, None] * columns[:, None], self.border * rows[:, :, None] * shared
        return Bordered(blocks, border, self.corner * shared_rows[:, None] * shared, self.pattern)

    def __add__(self, other: "Bordered") -> "Bordered":
        return jax.tree.map(xp.add, self, other)

    def __mul__(self, factors: Array) -> "Bordered":
        return self.scaled(xp.ones(len(self)), factors * xp.ones(len(self)))

    @property
    def filled_blocks(self) -> Array:
        """The blocks, with a 1 on the diagonal where a level has no column."""
        missing = xp.asarray(self.pattern.by_level == len(self))
        return self.blocks + missing[:, :, None] * xp.eye(missing.shape[1])

    def eliminated(self, inverse_blocks: Array) -> tuple[Array, Array]:
        """U and S, given B⁻¹."""
        size = len(self.corner)
        solved = products(inverse_blocks, self.border)
        schur = self.corner - self.border.reshape(-1, size).T @ solved.reshape(-1, size)
        return joined(self.pattern, -solved, xp.eye(size)), (schur + schur.T) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRank(Structured):
    """A symmetric matrix that is block-diagonal but for a part of low rank: blocks + factor @ core @ factor'.

    A row of NaN in the factor makes that row and column NaN.
    """

    blocks: Any
    factor: Any
    core: Any
    pattern: Pattern = field(metadata=_STATIC)

    def __len__(self) -> int:
        return self.pattern.shape[1]

    def blocks_times(self, columns: Array) -> Array:
        """The product of the blocks alone with a matrix."""
        own, shared = split(self.pattern, columns)
        return joined(self.pattern, products(self.blocks, own), xp.zeros_like(shared))

    def times(self, columns: Array) -> Array:
        return self.blocks_times(columns) + self.factor @ (self.core @ (self.factor.T @ columns))

    def diagonal(self) -> Array:
        own = joined(self.pattern, _diagonals(self.blocks), xp.zeros(len(self.pattern.shared)))
        return own + ((self.factor @ self.core) * self.factor).sum(1)

    def __mul__(self, factor: Array) -> "LowRank":
        return replace(self, blocks=self.blocks * factor, core=self.core * factor)

    __rmul__ = __mul__

    def __add__(self, other: "LowRank") -> "LowRank":
        between = xp.zeros((len(self.core), len(other.core)))
        core, factor = xp.block([[self.core, between], [between.T, other.core]]), [self.factor, other.factor]
        return LowRank(self.blocks + other.blocks, xp.concatenate(factor, 1), core, self.pattern)

    def sandwich(self, blocks: Array, image: Array) -> "LowRank":
        """This matrix on both sides of M, from M's diagonal blocks and M @ factor.

        It is exact if M is bordered, and otherwise in all entries but those between two levels.
        """
        core, size = self.core, len(self.core)
        # The core goes into the factor first, so that the rounding of M is not multiplied by it twice.
        pulled, one = self.factor @ core, xp.eye(size)
        both = xp.block([[self.factor.T @ image, one], [one, xp.zeros((size, size))]])
        factor = xp.concatenate([pulled, self.blocks_times(image)], 1)
        return LowRank(products(products(self.blocks, blocks), self.blocks), factor, both, self.pattern)

    def by_row(self, designs: tuple[Design, ...], scales: Any, rows: int, complete: bool = True) -> Array:
        """x'Mx for each row x of the designs side by side, each times its scale.

        Unless the matrix is `complete`, that is NaN for a row with entries in the columns of two levels.
        """
        pattern, depth = self.pattern, self.blocks.shape[1]
        order, image, slots, first = xp.asarray(pattern.order), xp.zeros(()), [], 0
        for design, scale in zip(designs, scales):
            scale, part = scale * xp.ones(rows), self.factor[first : first + design.width]
            if isinstance(design, Sparse):
                image = image + scale[:, None] * design.matvec(part)
                in_level = pattern.order[first + design.pattern.whole] < pattern.by_level.size
                slots += [(scale * x, order[first + at]) for x, at in design.slots(np.flatnonzero(in_level))]
            else:
                image = image + scale[:, None] * (design.dense(rows) @ part)
            first += design.width
        total = ((image @ self.core) * image).sum(1)
        lines = xp.concatenate([self.blocks.reshape(-1, depth), xp.zeros((len(pattern.shared), depth))])
        for x, at in slots:
            for other, to in slots:
                total = total + xp.where(at // depth == to // depth, x * other * lines[at, to % depth], 0)
                if not complete:
                    apart = (at // depth != to // depth) & (xp.maximum(at, to) < pattern.by_level.size)
                    total = xp.where(apart & (x * other != 0), xp.nan, total)
        return total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixing(Structured):
    """A change of basis that mixes only the columns which are stored whole.

    Attributes:
        kept: its diagonal for the other columns, 1 or 0.
        block: its rows and columns for the whole ones.
        pattern: which coefficient is where.
    """

    kept: Any
    block: Any
    pattern: Pattern = field(metadata=_STATIC)

    def __len__(self) -> int:
        return self.pattern.shape[1]

    @property
    def T(self) -> "Mixing":
        return replace(self, block=self.block.T)

    def times(self, columns: Array) -> Array:
        whole = self.pattern.whole
        return (self.kept[:, None] * columns).at[whole].set(self.block @ columns[whole], unique_indices=True)


def diagonal(matrix: Square) -> Array:
    """The diagonal."""
    return matrix.diagonal() if isinstance(matrix, Bordered | LowRank) else xp.diagonal(matrix)


def plus_diagonal(matrix: Square, values: Array) -> Square:
    """The matrix with values added to its diagonal."""
    return matrix.plus_diagonal(values) if isinstance(matrix, Bordered) else matrix + xp.diag(values)


def diagonal_in_basis(values: Array, basis: Square | None, pattern: Pattern | None) -> Square:
    """basis' @ diag(values) @ basis, as a curvature changes with the coefficients. With a pattern it is `Bordered`."""
    if pattern is None:
        return xp.diag(values) if basis is None else (basis.T * values) @ basis
    levels, depth = pattern.by_level.shape
    shared, whole = len(pattern.shared), pattern.whole
    corner = xp.zeros((shared, shared))
    if basis is not None:
        places = 1.0 * (whole[:, None] == pattern.shared)
        corner = diagonal_in_basis(values[whole], basis.block @ places.astype(values.dtype), None)
        values = (values * basis.kept).at[whole].set(0, unique_indices=True)
    empty = Bordered(xp.zeros((levels, depth, depth)), xp.zeros((levels, depth, shared)), corner, pattern)
    return empty.plus_diagonal(values)


def with_unit_columns(basis: Square, which: Array, unit: float) -> Square:
    """A basis in which some coefficients, which it mixes with no other, are multiplied by `unit`."""
    if not isinstance(basis, Mixing):
        return xp.where(which & np.eye(len(basis), dtype=bool), unit, basis)
    block = with_unit_columns(basis.block, which[basis.pattern.whole], unit)
    return replace(basis, kept=xp.where(which, unit, basis.kept), block=block)


def identity(pattern: Pattern | None, size: int) -> Square:
    """The basis that changes nothing, in the form that goes with a pattern."""
    return xp.eye(size) if pattern is None else Mixing(xp.ones(size), xp.eye(len(pattern.whole)), pattern)


def trace_of_product(inverse: Square, matrix: Square) -> Array:
    """The trace of an inverse times a symmetric matrix of the same pattern."""
    if not isinstance(inverse, LowRank):
        return (inverse * matrix).sum()
    return (inverse.blocks * matrix.blocks).sum() + ((inverse.factor @ inverse.core) * (matrix @ inverse.factor)).sum()


def cut_loose(matrix: Square, which: Array) -> Square:
    """The matrix with the rows and columns of the identity in some places."""
    kept = 1.0 - which
    others = matrix.scaled(kept, kept) if isinstance(matrix, Bordered) else matrix * kept * kept[:, None]
    return plus_diagonal(others, 1.0 * which)


def quadratic(matrix: Square, vector: Array) -> Array:
    """v'Mv."""
    return vector @ (matrix @ vector) if isinstance(matrix, Structured) else (vector * matrix * vector[:, None]).sum()


def congruent(basis: Square, matrix: Square) -> Square:
    """basis @ matrix @ basis', as a covariance changes with the coefficients."""
    if not isinstance(matrix, LowRank):
        return basis @ matrix @ basis.T
    kept, _ = split(matrix.pattern, basis.kept)
    return replace(matrix, blocks=matrix.blocks * kept[:, :, None] * kept[:, None], factor=basis @ matrix.factor)


def blanked(matrix: Square, which: Array) -> Square:
    """A covariance with NaN in some rows and columns."""
    if isinstance(matrix, LowRank):
        return replace(matrix, factor=xp.where(which[:, None], xp.nan, matrix.factor))
    return xp.where(which | which[:, None], xp.nan, matrix)


def symmetric(matrix: Square) -> Square:
    """The matrix without the asymmetry of its rounding."""
    return matrix if isinstance(matrix, Structured) else (matrix + matrix.T) / 2


def filled_inverse(pattern: Pattern | None, size: int, value: float) -> Square:
    """An inverse in the form that goes with a pattern, filled with one value, as the first state of a loop."""
    if pattern is None:
        return xp.full((size, size), value, float)
    (levels, depth), shared = pattern.by_level.shape, len(pattern.shared)
    blocks, factor, core = (xp.full(to, value, float) for to in ((levels, depth, depth), (size, shared), (shared,) * 2))
    return LowRank(blocks, factor, core, pattern)


def require_room_for_square(size: int) -> None:
    """Raise an error unless a whole matrix in so many coefficients fits in memory."""
    advice = "Standard errors, tables and intervals do not need it."
    require_memory(6 * size**2, f"The whole covariance of {size:,} coefficients", advice)


def as_dense(matrix: Square) -> Array:
    """The matrix as an array, if there is room for that."""
    if not isinstance(matrix, Structured):
        return matrix
    require_room_for_square(len(matrix))
    if isinstance(matrix, LowRank):
        return symmetric(matrix.blocks_times(xp.eye(len(matrix))) + matrix.factor @ matrix.core @ matrix.factor.T)
    return matrix @ xp.eye(len(matrix))
