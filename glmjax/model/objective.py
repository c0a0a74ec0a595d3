"""The log-likelihood of the coefficients, with its score and both informations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.jaxtools import factorisations
from glmjax.likelihood.density import Derivatives, Known, Predictors, differentiate
from glmjax.likelihood.row_expectations import Matrix, expected_information
from glmjax.likelihood.special import masked_product
from glmjax.model.blocks import Block, Rows
from glmjax.model.interpolation import information_scales, interpolated
from glmjax.model.problem import Problem


class Point(NamedTuple):
    """One pass over the data."""

    value: Array  # the penalised kernel; NaN outside the parameters' range
    score: Array
    information: Array  # observed
    magnitude: Array  # of the terms that make up the value
    spread: Array  # Σu² / ΣW: about the dispersion, in the units of the value
    resolution: Array  # ΣW offset², which with the coefficients sets how finely the predictors are rounded


class Objective:
    """What the solvers maximise.

    The coefficients may be working ones, with the user's equal to `basis` @ coef. `aliased` ones have a
    zero column, and a unit diagonal in every information matrix keeps them at zero.
    """

    def __init__(self, problem: Problem, basis: Array | None = None, aliased: Array | None = None) -> None:
        self.problem, self.row, self.rows = problem, problem.row, Rows(problem)
        self.basis, self.aliased = basis, aliased
        self.edges = [
            (j, edge, side)
            for j, limits in enumerate(problem.traits.ranges)
            for edge, side in zip(limits, (1, -1))
            if np.isfinite(edge)
        ]

    def pinned(self, matrix: Array) -> Array:
        return matrix if self.aliased is None else matrix + jnp.diag(self.aliased.astype(matrix.dtype))

    def distances(self, eta: Predictors) -> list[Array]:
        """How far the predictors are inside each edge of their range."""
        return [side * (eta[j] - edge) for j, edge, side in self.edges]

    def in_range(self, value: Array, eta: Predictors) -> Array:
        # A row can be finite beyond the edge, as a success is at a probability above 1.
        for distance in self.distances(eta):
            value = jnp.where(distance >= 0, value, jnp.nan)
        return value

    def _softened(self, width: Array, y: Array, eta: Predictors, known: Known) -> Derivatives:
        """The row with its kink rounded and a log barrier at each edge, both of the given width."""

        def kernel(at: Predictors) -> Array:
            kinked = self.problem.traits.kinked
            value = self.row.smoothed(y, at, known, width) if kinked else self.row.kernel(y, at, known)
            return sum((masked_product(width, jnp.log(distance)) for distance in self.distances(at)), value)

        return differentiate(kernel, eta)

    def evaluate(self, coef: Array, softening: Array | None = None, exact_magnitude: bool = False) -> Point:
        main = self.problem.main
        derivatives = self.row.derivatives if softening is None else partial(self._softened, softening)

        def of_block(block: Block) -> tuple[Array, ...]:
            eta = block.predictors(coef)
            value, u, w = block.map(derivatives, eta)
            curvature = w[main][main] if self.problem.traits.canonical else jnp.abs(w[main][main])
            offset, zero = block.offsets[main], jnp.zeros(())
            return (
                block.total(self.in_range(value, eta)),
                block.vector(u),
                block.matrix(w),
                block.total(block.map(self.row.magnitude, eta)) if exact_magnitude else zero,
                block.total(block.weighted(u[main] ** 2)),
                block.total(curvature),
                zero if offset is None else block.total(curvature * offset**2),
            )

        value, score, information, magnitude, squares, curvature, resolution = self.rows.sum(of_block)
        magnitude = magnitude if exact_magnitude else jnp.abs(value)
        if self.problem.penalty is not None:
            penalty, gradient, hessian = self.penalty_derivatives(coef)
            value, score, information = value - penalty, score - gradient, information + hessian
            magnitude += jnp.abs(penalty)
        spread = jnp.where(curvature > 0, squares / curvature, 0)
        return Point(value, score, self.pinned(information), magnitude, spread, resolution)

    def loglik(self, coef: Array) -> Array:
        """The log-likelihood with its constant, and no penalty."""
        return self.rows.total(lambda y, eta, known: self.in_range(self.row.loglik(y, eta, known), eta), coef)

    def value(self, coef: Array) -> Array:
        """The penalised kernel."""
        kernel = self.rows.total(lambda y, eta, known: self.in_range(self.row.kernel(y, eta, known), eta), coef)
        return kernel if self.problem.penalty is None else kernel - self.penalty(coef)

    def score(self, coef: Array) -> Array:
        """The score, with no penalty."""
        return self.rows.sum(lambda block: block.vector(block.map(self.row.derivatives, block.predictors(coef)).score))

    def row_scores(self, coef: Array) -> Array:
        """Each row's weighted contribution to the score, of shape (n, p)."""
        block = self.rows.whole()
        score = block.map(self.row.derivatives, block.predictors(coef)).score
        return block.scaled_designs([block.weighted(u) for u in score])

    def score_products(self, coef: Array) -> Array:
        """The weighted sum of the outer products of the rows' scores."""

        def of_block(block: Block) -> Array:
            score = block.map(self.row.derivatives, block.predictors(coef)).score
            return block.matrix([[a * b for a in score] for b in score])

        return self.rows.sum(of_block)

    def observed_information(self, coef: Array, stride: int = 1) -> Array:
        """The negative Hessian, with no penalty. With a stride, only that of some blocks of rows."""

        def of_block(block: Block) -> Array:
            return block.matrix(block.map(self.row.derivatives, block.predictors(coef)).information)

        return self.pinned(self.rows.sum(of_block, stride))

    def working_weights(self, block: Block, eta: Predictors, strict: bool = True) -> Matrix:
        """Each row's expected information about its linear predictors."""
        of_row = partial(expected_information, self.row, strict=strict)
        if self.problem.traits.exponential:
            return block.map(of_row, eta)
        return interpolated(block, of_row, eta, information_scales)

    def expected_information(self, coef: Array, strict: bool = True) -> Array:
        """X'WX, with no penalty. With `strict` it is NaN if a row's integral missed its accuracy."""
        return self.pinned(self.rows.sum(lambda b: b.matrix(self.working_weights(b, b.predictors(coef), strict))))

    def penalty(self, coef: Array) -> Array:
        penalty = self.problem.penalty
        assert penalty is not None
        if penalty.code is not None:
            return penalty.scale * penalty(coef if self.basis is None else self.basis @ coef)
        information = self.expected_information(coef)
        return -penalty.scale * jnp.log(jnp.diagonal(factorisations.cholesky(information))).sum()

    def penalty_derivatives(self, coef: Array) -> tuple[Array, Array, Array]:
        """The penalty, its gradient and its Hessian."""
        assert self.problem.penalty is not None
        if self.problem.penalty.code is None:
            return self._jeffreys_derivatives(coef)
        return self.penalty(coef), jax.grad(self.penalty)(coef), jax.hessian(self.penalty)(coef)

    def _jeffreys_derivatives(self, coef: Array) -> tuple[Array, Array, Array]:
        """Derivatives of -log det(I) / 2, by the chain rule through each row's W, which autodiff differentiates."""
        assert self.problem.penalty is not None
        information = self.expected_information(coef)
        root = factorisations.cholesky(information)
        whitener = factorisations.solve_triangular(root, jnp.eye(len(coef)), lower=True)
        k, inverse = len(self.row.free), whitener.T @ whitener

        def of_block(block: Block) -> tuple[Array, Array, Array]:
            eta = tuple(jnp.broadcast_to(x, block.y.shape) for x in block.predictors(coef))
            designs = [block.scaled_designs([float(i == j) for j in range(k)]) for i in range(k)]
            variances = jnp.array([[((a @ inverse) * b).sum(1) for b in designs] for a in designs])

            def weights(y: Array, at: Array, known: Known) -> tuple[Array, Array]:
                def of(point: Array) -> Array:
                    return jnp.array(expected_information(self.row, y, tuple(point), known, strict=True))

                return jax.jacfwd(lambda point: (jax.jacfwd(of)(point),) * 2, has_aux=True)(at)

            second, first = block.map(lambda y, at, known: weights(y, jnp.stack(at), known), eta)
            gradient = block.vector(tuple(jnp.einsum("abn,nabc->cn", variances, first)))
            curvature = block.matrix(jnp.einsum("abn,nabcd->cdn", variances, second))
            slopes = jnp.einsum("nabc,cnj->jabn", first, jnp.stack(designs))
            return gradient, curvature, jax.lax.map(block.matrix, slopes, batch_size=16)

        gradient, curvature, slopes = self.rows.sum(of_block)
        slopes = whitener @ slopes @ whitener.T
        half = self.problem.penalty.scale / 2
        hessian = curvature - jnp.einsum("iab,jab->ij", slopes, slopes)
        return -2 * half * jnp.log(jnp.diagonal(root)).sum(), -half * gradient, -half * hessian
