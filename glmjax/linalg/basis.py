"""A well-conditioned basis for the columns of a design, and what a design with aliased columns still determines."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.structured import Square

_NEGLIGIBLE = 1e-6  # for columns scaled to a largest value of 1: above the rounding of data in single precision


class Basis(NamedTuple):
    """A change from the user's coefficients to working ones.

    Attributes:
        matrix: the user's coefficients are this times the working ones.
        inverse: the working coefficients are this times the user's.
        aliased: which columns are determined by earlier ones.
        mixed: False where the columns were good as they stood, so that only the aliased ones were set to zero.
    """

    matrix: Square
    inverse: Square
    aliased: Array
    mixed: Array


def orthonormalise(triangle: Array, rows: int) -> Basis:
    """Gram-Schmidt on the R of X = QR, from the left, so that the later of two dependent columns gives way."""
    size = triangle.shape[1]
    largest = xp.abs(triangle).max(0)
    largest = xp.where(largest > 0, largest, 1)
    norms = largest * xp.maximum(xp.linalg.norm(triangle / largest, axis=0), 1)
    tolerance = epsilon() * (16 + rows**0.5 if epsilon() < 1e-10 else 4 + rows**0.25)

    def add_column(carried: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (q, t), (residual, unit) = carried, given
        coordinates = xp.zeros(size, triangle.dtype)
        for _ in range(2):
            overlap = residual @ q
            residual, coordinates = residual - q @ overlap, coordinates + overlap
        combination, length = unit - t @ coordinates, xp.linalg.norm(residual)
        # Aliased means that the residual is no more than the rounding of the terms that cancelled in it.
        kept = length > tolerance * xp.abs(combination).sum()
        share = xp.where(kept, 1 / length, 0) * unit
        carried = q + xp.outer(residual, share), t + xp.outer(combination, share)
        return carried, coordinates + xp.where(kept, length, 0) * unit

    zeros = xp.zeros((size, size), triangle.dtype)
    (_, t), r = control.scan(add_column, (zeros, zeros), ((triangle / norms).T, xp.eye(size, dtype=triangle.dtype)))
    return Basis(t / norms[:, None], r.T * norms, xp.diagonal(t) == 0, xp.array(True))


def unless_well_conditioned(basis: Basis) -> Basis:
    """The basis if the columns need it. Mixing them buries a column that few rows inform under the others' rounding."""
    inflation = ((basis.matrix * xp.linalg.norm(basis.inverse, axis=0)[:, None]) ** 2).sum(1).max()
    mixed = inflation > 1 / tolerances.visible()
    kept = xp.diag(~basis.aliased).astype(basis.matrix.dtype)
    folded = xp.where(basis.aliased, basis.matrix @ basis.inverse, kept)
    return Basis(xp.where(mixed, basis.matrix, kept), xp.where(mixed, basis.inverse, folded), basis.aliased, mixed)


@traced_by_row
def _halves(precision: np.finfo, x: Array) -> tuple[Array, Array]:
    """A number as the sum of two with half its digits each, whose products are exact."""
    high = lax.reduce_precision(x, precision.nexp, (precision.nmant - 1) // 2)
    return high, x - high


def _product_jvp(primals: tuple[Array, Array, Array], tangents: Any) -> tuple[Array, Array]:
    return exact_product(*primals), tangents[0] @ primals[1]


@control.with_derivative(_product_jvp)
def exact_product(design: Array, matrix: Array, mixed: Array) -> Array:
    """design @ matrix in twice the precision: for a raw polynomial, nearly all the leading digits cancel.

    Unless `mixed`, the matrix is diagonal. It carries no derivative.
    """
    precision = np.finfo(design.dtype)

    def add_column(j: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        total, error = carried
        (x_high, x_low), (t_high, t_low) = _halves(precision, design[:, j, None]), _halves(precision, matrix[j])
        term = x_high * t_high  # exact, as is the sum below with its error (Knuth's two-sum)
        new = total + term
        seen = new - total
        return new, error + ((total - (new - seen)) + (term - seen)) + (x_high * t_low + x_low * matrix[j])

    first = xp.where(mixed, 0, design * xp.diagonal(matrix))
    total, error = control.fori_loop(0, xp.where(mixed, len(matrix), 0), add_column, (first, xp.zeros_like(design)))
    return total + error


def _relation(design: np.ndarray, aliased: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The aliased columns as combinations of the others, once each is divided by its scale, and those scales."""
    design = np.asarray(design, float)
    scale = np.where(design.any(0), np.abs(design).max(0, initial=0), 1)
    design = design / scale
    return np.linalg.lstsq(design[:, ~aliased], design[:, aliased])[0], scale


def inestimable_rows(design: np.ndarray, aliased: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Which new rows break the dependence among the design's columns, so that it cannot predict them."""
    relation, scale = _relation(design, aliased)
    new = np.asarray(new) / scale
    return np.abs(new[:, ~aliased] @ relation - new[:, aliased]).max(1) > _NEGLIGIBLE * np.abs(new).max(1)


def moved_rows(new: Any, change: np.ndarray) -> np.ndarray:
    """The same for rows that may be sparse, given a change of the coefficients that moves no row of the design.

    The change is of length about 1 in each aliased column.
    """
    return np.abs(new @ change) > _NEGLIGIBLE * (_NEGLIGIBLE**0.5 + abs(new) @ np.abs(change))


def confounded(design: np.ndarray, aliased: np.ndarray) -> np.ndarray:
    """Which coefficients are aliased, or take up an aliased one's effect. A column of zeros affects no other."""
    found = aliased.copy()
    if design[:, aliased].any():
        found[~aliased] = (np.abs(_relation(design, aliased)[0]) > _NEGLIGIBLE).any(1)
    return found
