"""Least squares by a QR decomposition that takes its rows a block at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from glmjax.backend import control, factorisations, xp
from glmjax.backend.mode import mode
from glmjax.jaxtools.shards import on_each_shard, shard_count
from glmjax.jaxtools.values import epsilon

_MOST_BY_GRAM_SCHMIDT = 9


def absorb(triangle: Array, rows: Array) -> Array:
    """The R of a QR decomposition, updated with more rows. With R on top, tiny rows keep their digits."""
    if (shards := shard_count(rows)) > 1 and len(rows) % shards == 0:
        rows = on_each_shard(factorisations.qr_triangle, rows)
    return factorisations.qr_triangle(xp.concatenate([triangle, rows]))


class LeastSquares(NamedTuple):
    """The problem of minimising |Xb - z|², held as the R of the QR decomposition of [X z]."""

    triangle: Array

    @classmethod
    def empty(cls, size: int) -> "LeastSquares":
        """The problem in so many coefficients, with no rows yet."""
        return cls(xp.zeros((size + 1, size + 1)))

    def with_rows(self, design: Array, response: Array) -> "LeastSquares":
        """The problem with more rows."""
        if mode.eager or shard_count(design) > 1 or len(self.triangle) > _MOST_BY_GRAM_SCHMIDT:
            return LeastSquares(absorb(self.triangle, xp.column_stack([design, response])))
        return LeastSquares(_gram_schmidt(xp.concatenate([self.triangle.T, xp.vstack([design.T, response])], 1)))

    def solve(self, slope: Array | None = None) -> Array:
        """The b that minimises |Xb - z|² / 2, plus slope · b if a slope is given."""
        r, projected = self.triangle[:-1, :-1], self.triangle[:-1, -1]
        if slope is not None:
            projected -= factorisations.solve_triangular(r.T, slope, lower=True)
        return factorisations.solve_triangular(r, projected)


def _gram_schmidt(columns: Array) -> Array:
    """The R of a matrix, given by its columns. Modified Gram-Schmidt finds it as accurately as reflections do.

    Unlike a call of LAPACK for each matrix, it is vectorised across a batch.
    """
    size, lines = len(columns), []
    for j in range(size):
        products = columns @ columns[0]
        squared = xp.where(products[0] == 0, 1, products[0])
        lines.append(xp.concatenate([xp.zeros(j), products / xp.sqrt(squared)]))
        columns = columns[1:] - (products[1:] / squared)[:, None] * columns[0]
    return xp.stack(lines)


def cholesky_by_row(weights: Sequence[Sequence[Array]]) -> list[list[Array]]:
    """The lower triangular L with LL' = W, for each row's small matrix W. Both are held entry by entry."""
    k = len(weights)
    root = [[xp.zeros_like(weights[0][0])] * k for _ in range(k)]
    for j in range(k):
        least = _least_pivot(weights[j][j])
        root[j][j] = xp.sqrt(xp.maximum(weights[j][j] - sum(root[j][i] ** 2 for i in range(j)), least))
        for below in range(j + 1, k):
            root[below][j] = (weights[below][j] - sum(root[below][i] * root[j][i] for i in range(j))) / root[j][j]
    return root


def solve_by_row(root: Sequence[Sequence[Array]], values: Sequence[Array]) -> list[Array]:
    """L⁻¹u for each row's lower triangular L and vector u."""
    solved: list[Array] = []
    for j, value in enumerate(values):
        solved.append((value - sum(root[j][i] * solved[i] for i in range(j))) / root[j][j])
    return solved


def eliminate_by_row(weights: Array, values: Array) -> tuple[Array, Array]:
    """The columns of each row's L, and L⁻¹u, by a loop. W has the rows on its first axis, and all else on its last."""
    k = len(values)
    whole = xp.broadcast_to(xp.moveaxis(weights.reshape(-1, k, k), 0, -1), (k, *values.shape))

    def eliminate(left: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        matrix, vector = left
        pivot = xp.sqrt(xp.maximum(matrix[j, j], _least_pivot(whole[j, j])))
        places = xp.arange(k)[:, None]
        column, solved = xp.where(places == j, pivot, xp.where(places > j, matrix[j] / pivot, 0)), vector[j] / pivot
        return (matrix - column[:, None] * column, vector - column * solved), (column, solved)

    return control.scan(eliminate, (whole, values), xp.arange(k))[1]


def _least_pivot(weight: Array) -> Array:
    """A weight that underflowed would make the working response infinite."""
    return xp.maximum(epsilon() * weight, xp.finfo(weight.dtype).tiny ** 0.5)
