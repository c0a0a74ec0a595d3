"""Small dense linear algebra that does not depend on the scales of the coefficients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.jaxtools import factorisations
from glmjax.jaxtools.values import epsilon

_LARGEST_SWEPT = 16


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix, made positive definite where the matrix is not."""

    matrix: Array
    definite: Array
    escape: Array | None = None  # a unit step along the most negative curvature, or zero


def quick_inverse(matrix: Array) -> Inverse:
    """For well-conditioned matrices. A singular one gives huge or NaN entries, which `inflation` shows."""
    size = len(matrix)
    if size > _LARGEST_SWEPT:
        lower = factorisations.cholesky(matrix)
        root = factorisations.solve_triangular(lower, jnp.eye(size, dtype=matrix.dtype), lower=True)
        inverse = root.T @ root
        return Inverse(inverse, jnp.isfinite(inverse[0, 0]))

    # The sweep operator: a LAPACK call costs more than all this arithmetic.
    def sweep(j: Array, swept: Array) -> Array:
        unit = jnp.arange(size) == j
        column = jnp.where(unit, -1, swept[j])
        return jnp.where(unit | unit[:, None], 0, swept) - column[:, None] * (column / jnp.abs(swept[j, j]))

    inverse = -lax.fori_loop(0, size, sweep, matrix)
    # Each pivot whose sign was changed takes at least 2 from the trace of the product.
    return Inverse(inverse, (matrix * inverse).sum() > size - 1)


def robust_inverse(matrix: Any) -> Inverse:
    """For any matrix: eigenvalues count by their size, and those lost in rounding are raised to its level."""
    numpy: Any = np if isinstance(matrix, np.ndarray) else jnp
    eigh: Any = np.linalg.eigh if numpy is np else factorisations.eigh
    diagonal = numpy.abs(numpy.diagonal(matrix))
    usable = numpy.isfinite(matrix).all()
    scale = numpy.where(usable & (diagonal > np.finfo(matrix.dtype).tiny / epsilon() ** 2), diagonal, 1) ** -0.5
    values, vectors = eigh(numpy.where(usable, matrix * scale * scale[:, None], 0))
    floor = 4 * epsilon() * numpy.maximum(numpy.abs(values).max(), 1)
    roots = scale[:, None] * vectors / numpy.sqrt(numpy.maximum(numpy.abs(values), floor))
    escape = numpy.where(values[0] < -(epsilon() ** 0.25), roots[:, 0], 0)
    return Inverse(numpy.where(usable, roots @ roots.T, numpy.nan), values[0] > 8 * floor, escape)


def inflation(matrix: Array, inverse: Array) -> Array:
    """The largest variance inflation factor: about the condition number once the columns are scaled."""
    return jnp.abs((matrix * inverse * np.eye(len(matrix))).sum(-1)).max()


def positive_root(matrix: Array) -> Array:
    """S with S'S equal to the positive part of a symmetric matrix."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = factorisations.eigh(matrix / scale / scale[:, None])
    return jnp.sqrt(jnp.where(values > 64 * epsilon(), values, 0))[:, None] * vectors.T * scale


def absorb(triangle: Array, rows: Array) -> Array:
    """The R of a QR decomposition, updated with more rows. With R on top, tiny rows keep their digits."""
    return factorisations.qr_triangle(jnp.concatenate([triangle, rows]))
