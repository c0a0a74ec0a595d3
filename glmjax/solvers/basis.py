"""Finds aliased columns, and a well-conditioned basis for the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from glmjax.jaxtools.values import epsilon
from glmjax.model.blocks import Block, Rows
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.linalg import absorb, positive_root


class Basis(NamedTuple):
    """The user's coefficients are `matrix` @ working ones, and the working ones are `inverse` @ the user's."""

    matrix: Array
    inverse: Array
    aliased: Array
    mixed: Array  # False where the columns were good as they stood, and only aliased ones were zeroed


def orthonormalise(triangle: Array, rows: int) -> Basis:
    """Gram-Schmidt on the R of X = QR, from the left, so that the later of two dependent columns gives way."""
    size = triangle.shape[1]
    largest = jnp.abs(triangle).max(0)
    largest = jnp.where(largest > 0, largest, 1)
    norms = largest * jnp.maximum(jnp.linalg.norm(triangle / largest, axis=0), 1)
    tolerance = epsilon() * (16 + rows**0.5 if epsilon() < 1e-10 else 4 + rows**0.25)

    def add_column(carried: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (q, t), (residual, unit) = carried, given
        coordinates = jnp.zeros(size, triangle.dtype)
        for _ in range(2):
            overlap = residual @ q
            residual, coordinates = residual - q @ overlap, coordinates + overlap
        combination, length = unit - t @ coordinates, jnp.linalg.norm(residual)
        # Aliased means that the residual is no more than the rounding of the terms that cancelled in it.
        kept = length > tolerance * jnp.abs(combination).sum()
        share = jnp.where(kept, 1 / length, 0) * unit
        carried = q + jnp.outer(residual, share), t + jnp.outer(combination, share)
        return carried, coordinates + jnp.where(kept, length, 0) * unit

    zeros = jnp.zeros((size, size), triangle.dtype)
    (_, t), r = lax.scan(add_column, (zeros, zeros), ((triangle / norms).T, jnp.eye(size, dtype=triangle.dtype)))
    return Basis(t / norms[:, None], r.T * norms, jnp.diagonal(t) == 0, jnp.array(True))


def _unless_well_conditioned(basis: Basis) -> Basis:
    # Mixing columns would bury a column that few rows inform under the rounding of the others.
    inflation = ((basis.matrix * jnp.linalg.norm(basis.inverse, axis=0)[:, None]) ** 2).sum(1).max()
    mixed = inflation > epsilon() ** -0.28
    kept = jnp.diag(~basis.aliased).astype(basis.matrix.dtype)
    folded = jnp.where(basis.aliased, basis.matrix @ basis.inverse, kept)
    return Basis(jnp.where(mixed, basis.matrix, kept), jnp.where(mixed, basis.inverse, folded), basis.aliased, mixed)


def find_basis(problem: Problem, row_weights: Callable[[Block], Array], aliased: Array | None = None) -> Basis:
    """A basis for each design, orthonormal under the weights if the columns need it. It carries no derivative."""
    problem = lax.stop_gradient(problem)
    rows = Rows(problem)
    heaviest = rows.fold(lambda most, block: jnp.maximum(most, row_weights(block).max()), jnp.zeros(()))
    curvature = None
    if problem.penalty is not None and problem.penalty.code is not None:
        # A ridge identifies what the data do not.
        curvature = jnp.nan_to_num(jax.hessian(problem.penalty)(jnp.full(problem.size, 0.1)), posinf=0, neginf=0)
    parts = []
    for j, (width, part) in enumerate(zip(problem.widths, problem.slices)):
        if width is None:
            parts.append(Basis(jnp.ones((1, 1)), jnp.ones((1, 1)), jnp.zeros(1, bool), jnp.array(False)))
            continue

        def add_rows(triangle: Array, block: Block, j: int = j) -> Array:
            weights = row_weights(block)
            roots = jnp.sqrt(jnp.where(weights > 0, jnp.maximum(weights, 64 * epsilon() * heaviest), 0))
            return absorb(triangle, block.problem.designs[j] * roots[:, None])

        top = jnp.zeros((width, width)) if curvature is None else positive_root(curvature[part, part])
        triangle = rows.fold(add_rows, top)
        if aliased is not None:
            triangle = jnp.where(aliased[part], 0, triangle)
        parts.append(_unless_well_conditioned(orthonormalise(triangle, problem.rows)))
    matrices, inverses, aliases, mixed = zip(*parts)
    return Basis(block_diag(*matrices), block_diag(*inverses), jnp.concatenate(aliases), jnp.stack(mixed).any())


def in_basis(problem: Problem, basis: Basis) -> Objective:
    """The objective as a function of the working coefficients."""
    designs = tuple(
        None if design is None else _product(design, basis.matrix[part, part], basis.mixed)
        for design, part in zip(problem.designs, problem.slices)
    )
    return Objective(replace(problem, designs=designs), basis.matrix, basis.aliased)


@jax.custom_jvp
def _product(design: Array, matrix: Array, mixed: Array) -> Array:
    """design @ matrix in twice the precision: for a raw polynomial, nearly all the leading digits cancel."""
    half = (jnp.finfo(design.dtype).nmant - 1) // 2

    def split(x: Array) -> tuple[Array, Array]:
        high = lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, half)
        return high, x - high

    def add_column(j: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, error), (x_high, x_low), (t_high, t_low) = carried, split(design[:, j, None]), split(matrix[j])
        term = x_high * t_high  # exact, as is the sum below with its error (Knuth's two-sum)
        new = total + term
        seen = new - total
        return new, error + ((total - (new - seen)) + (term - seen)) + (x_high * t_low + x_low * matrix[j])

    first = jnp.where(mixed, 0, design * jnp.diagonal(matrix))
    total, error = lax.fori_loop(0, jnp.where(mixed, len(matrix), 0), add_column, (first, jnp.zeros_like(design)))
    return total + error


_product.defjvps(lambda change, _, design, matrix, mixed: change @ matrix, None, None)
