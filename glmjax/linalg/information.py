"""Information matrices, factorised in ways that do not depend on the scales of the coefficients."""

from typing import NamedTuple

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.jaxtools.values import epsilon

_LARGEST_SWEPT = 16


class Information(NamedTuple):
    """A symmetric matrix, ready to solve with. Make one with `fast`, `robust` or `plain`.

    Attributes:
        matrix: the matrix itself.
        inverse: its inverse, made positive definite where the matrix is not.
        definite: whether the matrix is positive definite.
        escape: a step of unit length along the most negative curvature, or zero. Only `robust` looks for one.
    """

    matrix: Array
    inverse: Array
    definite: Array
    escape: Array | None = None

    def solve(self, vector: Array) -> Array:
        """The inverse times a vector."""
        return (self.inverse * vector).sum(1)

    @property
    def diagonal(self) -> Array:
        """The size of the information about each coefficient, were the others known."""
        return xp.abs(xp.diagonal(self.matrix))

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        return xp.diagonal(self.inverse)

    @property
    def inflation(self) -> Array:
        """The largest variance inflation factor: about the condition number once the columns are scaled."""
        return xp.abs((self.matrix * self.inverse * np.eye(len(self.matrix))).sum(-1)).max()

    @property
    def logdet(self) -> Array:
        """The log of the determinant, or NaN unless the matrix is positive definite."""
        return 2 * xp.log(xp.diagonal(factorisations.cholesky(self.matrix))).sum()

    @classmethod
    def fast(cls, matrix: Array) -> "Information":
        """For a well-conditioned matrix. A singular one gives huge or NaN entries, which `inflation` shows."""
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
    def robust(cls, matrix: Array) -> "Information":
        """For any matrix: eigenvalues count by their size, and those lost in rounding are raised to its level."""
        diagonal, usable = xp.abs(xp.diagonal(matrix)), xp.isfinite(matrix).all()
        scale = xp.where(usable & (diagonal * epsilon() * epsilon() > np.finfo(matrix.dtype).tiny), diagonal, 1) ** -0.5
        values, vectors = factorisations.eigh(xp.where(usable, matrix * scale * scale[:, None], 0))
        floor = 4 * epsilon() * xp.maximum(xp.abs(values).max(), 1)
        roots = scale[:, None] * vectors / xp.sqrt(xp.maximum(xp.abs(values), floor))
        escape = xp.where(values[0] < -tolerances.visible(), roots[:, 0], 0)
        return cls(matrix, xp.where(usable, roots @ roots.T, xp.nan), values[0] > 8 * floor, escape)

    @classmethod
    def plain(cls, matrix: Array) -> "Information":
        """As in a textbook: the inverse is that of the matrix as it stands."""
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
