"""Information matrices, factorised in ways that do not depend on the scales of the coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.structured import Bordered, LowRank, Square, Structured, diagonal, joined

_LARGEST_SWEPT = 16


class Information(NamedTuple):
    """A symmetric matrix, ready to solve with. Make one with `fast`, `robust` or `plain`.

    The matrix is an array, as is then its inverse, or it is `Bordered` with an inverse that is `LowRank`.

    Attributes:
        matrix: the matrix itself.
        inverse: its inverse, made positive definite where the matrix is not.
        definite: whether the matrix is positive definite.
        escape: a step of unit length along the most negative curvature, or zero. Only `robust` looks for one.
    """

    matrix: Square
    inverse: Square
    definite: Array
    escape: Array | None = None

    def solve(self, vector: Array) -> Array:
        """The inverse times a vector."""
        return self.inverse @ vector if isinstance(self.inverse, Structured) else (self.inverse * vector).sum(1)

    @property
    def diagonal(self) -> Array:
        """The size of the information about each coefficient, were the others known."""
        return xp.abs(diagonal(self.matrix))

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        return diagonal(self.inverse)

    @property
    def inflation(self) -> Array:
        """The largest variance inflation factor: about the condition number once the columns are scaled."""
        if isinstance(self.matrix, Structured):
            return xp.abs(self.diagonal * self.variances).max()
        return xp.abs((self.matrix * self.inverse * np.eye(len(self.matrix))).sum(-1)).max()

    @property
    def logdet(self) -> Array:
        """The log of the determinant, or NaN unless the matrix is positive definite."""
        return 2 * xp.log(xp.diagonal(factorisations.cholesky(self.matrix))).sum()

    @classmethod
    def fast(cls, matrix: Square) -> "Information":
        """For a well-conditioned matrix. A singular one gives huge or NaN entries, which `inflation` shows."""
        if isinstance(matrix, Bordered):
            return cls._by_parts(matrix, cls.fast, cls.fast)
        size = len(matrix)
        if size > _LARGEST_SWEPT:
            whitener = whitening(matrix)
            inverse = whitener.T @ whitener
            return cls(matrix, inverse, xp.isfinite(inverse[0, 0]))

        # The sweep operator: a call of LAPACK costs more than all this arithmetic.
        def sweep(j: Array, swept: Array) -> Array:
            unit = xp.arange(size) == j
            column = xp.where(unit, -1, swept[j])
            return xp.where(unit | unit[:, None], 0, swept) - column[:, None] * (column / xp.abs(swept[j, j]))

        inverse = -control.fori_loop(0, size, sweep, matrix)
        # Each pivot whose sign was changed takes at least 2 from the trace of the product.
        return cls(matrix, inverse, (matrix * inverse).sum() > size - 1)

    @classmethod
    def robust(cls, matrix: Square, sizes: Array | None = None) -> "Information":
        """For any matrix: eigenvalues count by their size, and those lost in rounding are raised to its level.

        That level is set by the diagonal, or by the `sizes` that it had before something was subtracted from it.
        """
        if isinstance(matrix, Bordered):
            return cls._by_parts(matrix, cls.robust, lambda schur: cls.robust(schur, xp.diagonal(matrix.corner)))
        sizes, usable = xp.abs(xp.diagonal(matrix) if sizes is None else sizes), xp.isfinite(matrix).all()
        scale = xp.where(usable & (sizes * epsilon() * epsilon() > np.finfo(matrix.dtype).tiny), sizes, 1) ** -0.5
        scaled = xp.where(usable, matrix * scale * scale[:, None], 0)
        values, vectors = factorisations.eigh(scaled) if len(matrix) > 1 else (scaled[0], xp.ones_like(scaled))
        floor = 4 * epsilon() * xp.maximum(xp.abs(values).max(), 1)
        roots = scale[:, None] * vectors / xp.sqrt(xp.maximum(xp.abs(values), floor))
        escape = xp.where(values[0] < -tolerances.visible(), roots[:, 0], 0)
        return cls(matrix, xp.where(usable, roots @ roots.T, xp.nan), values[0] > 8 * floor, escape)

    @classmethod
    def _by_parts(
        cls, matrix: Bordered, of_block: Callable[[Array], "Information"], of_rest: Callable[[Array], "Information"]
    ) -> "Information":
        """Factorise each level's block, and then the Schur complement. The whole is definite if all of them are."""
        levels = control.vmap(of_block)(matrix.filled_blocks)
        factor, schur = matrix.eliminated(levels.inverse)
        rest, escape = of_rest(schur), None
        if levels.escape is not None and rest.escape is not None:
            within = joined(matrix.pattern, levels.escape, xp.zeros(len(schur)))
            escape = xp.where(within.any(), within, factor @ rest.escape)
        inverse = LowRank(levels.inverse, factor, rest.inverse, matrix.pattern)
        return cls(matrix, inverse, levels.definite.all() & rest.definite, escape)

    @classmethod
    def plain(cls, matrix: Square) -> "Information":
        """As in a textbook: the inverse is that of the matrix as it stands."""
        if isinstance(matrix, Bordered):
            return cls._by_parts(matrix, cls.plain, cls.plain)
        return cls(matrix, factorisations.inv(matrix), xp.array(True))


def whitening(matrix: Array) -> Array:
    """L⁻¹, for the Cholesky factor L of a positive definite matrix."""
    return factorisations.solve_triangular(factorisations.cholesky(matrix), xp.eye(len(matrix)), lower=True)


def positive_root(matrix: Array) -> Array:
    """S with S'S equal to the positive part of a symmetric matrix."""
    scale = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    scale = xp.where(scale > 0, scale, 1)
    values, vectors = factorisations.eigh(matrix / scale / scale[:, None])
    return xp.sqrt(xp.where(values > 64 * epsilon(), values, 0))[:, None] * vectors.T * scale


def block_diagonal(blocks: list[Array]) -> Array:
    """The matrix with these blocks on its diagonal."""
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    return xp.block([[xp.zeros((len(a), before)), a, xp.zeros((len(a), ends[-1] - after))]
                     for a, before, after in zip(blocks, ends, ends[1:])])  # fmt: skip
