"""Step rules. A solver is only its step: the one loop in `loop.py` drives them all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from glmjax.errors import InputError
from glmjax.jaxtools.factorisations import solve_triangular
from glmjax.jaxtools.values import epsilon
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective, Point
from glmjax.solvers.linalg import Inverse, absorb, positive_root


class Iterate:
    """What a step rule sees. What it does not read is not computed. All but `row_scores` include any penalty.

    `coef`, `score` and `observed_information` are those of the current point, and `loglik` its log-likelihood
    up to a constant.
    """

    def __init__(self, objective: Objective, coef: Array, point: Point, invert: Callable[[Array], Inverse]) -> None:
        self.coef, self.loglik = coef, point.value
        self.score, self.observed_information = point.score, point.information
        self._objective, self._invert, self._spread = objective, invert, point.spread

    @cached_property
    def expected_information(self) -> Array:
        """The expected information."""
        # A step needs no certified accuracy: convergence is judged by the score and the observed information.
        return self._penalised(self._objective.expected_information(self.coef, strict=False))

    @cached_property
    def outer_product(self) -> Array:
        """The information as BHHH estimates it, Σ uu' over the rows' scores, allowing for weights and dispersion."""
        objective = self._objective
        if objective.problem.profiled:
            # The informations are those at a dispersion of 1, but the scores vary with the true one.
            total = self.row_scores.T @ self.row_scores / jnp.where(self._spread > 0, self._spread, 1)
        else:
            # A weight counts copies of its row, so it enters once, not squared.
            total = objective.score_products(self.coef)
        return self._penalised(objective.pinned(total))

    @cached_property
    def row_scores(self) -> Array:
        """Each row's contribution to the score, of shape (n, p). Padding adds rows of zeros."""
        return self._objective.row_scores(self.coef)

    def solve(self, matrix: Array, vector: Array) -> Array:
        """matrix⁻¹ vector for a symmetric matrix, made positive definite first unless safeguards are off."""
        return self._invert(matrix).matrix @ vector

    def _penalised(self, information: Array) -> Array:
        return information if self._penalty is None else information + self._penalty[1].T @ self._penalty[1]

    @cached_property
    def _penalty(self) -> tuple[Array, Array] | None:
        if self._objective.problem.penalty is None:
            return None
        _, gradient, hessian = self._objective.penalty_derivatives(self.coef)
        return gradient, positive_root(hessian)


@dataclass(frozen=True)
class StepRule:
    """A solver, given by its step. Pass it as `method=`; the loop shortens the step, stops, and traces.

    `step(iterate)` returns the change of the coefficients. With `init(iterate)`, which returns a first state,
    it is `step(iterate, state)` and returns the change and the next state.

    >>> bhhh = StepRule(lambda at: at.solve(at.outer_product, at.score), name="BHHH")
    """

    step: Callable[..., Any]
    init: Callable[[Iterate], Any] | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.step) or not (self.init is None or callable(self.init)):
            raise InputError("StepRule takes functions, as in gj.StepRule(lambda at: 0.1 * at.score, name='ascent').")


def newton(at: Iterate) -> Array:
    """Newton-Raphson: the score over the observed information."""
    return at.solve(at.observed_information, at.score)


def fisher_scoring(at: Iterate) -> Array:
    """Fisher scoring: the score over the expected information."""
    return at.solve(at.expected_information, at.score)


def irls(at: Iterate) -> Array:
    """Weighted least squares of the working response z = η + W⁻¹u on the designs, by QR.

    With W = LL' for each row, that is the ordinary least squares of L'z on L'X.
    """
    objective, size = at._objective, len(at.coef)

    def add_rows(triangle: Array, block: Block) -> Array:
        eta = block.predictors(at.coef)
        k, root_weights = len(eta), jnp.sqrt(block.weighted(jnp.ones_like(block.y)))
        root = _cholesky_by_row(objective.working_weights(block, eta, strict=False))
        score, fitted = block.map(objective.row.derivatives, eta).score, block.changes(at.coef)
        standardised: list[Array] = []  # L⁻¹u
        for j in range(k):
            standardised.append((score[j] - sum(root[j][i] * standardised[i] for i in range(j))) / root[j][j])
            design = block.scaled_designs([root[i][j] for i in range(k)])
            working_response = sum(root[i][j] * fitted[i] for i in range(k)) + standardised[j]
            triangle = absorb(triangle, jnp.column_stack([design, working_response]) * root_weights[:, None])
        return triangle

    triangle = objective.rows.fold(add_rows, jnp.zeros((size + 1, size + 1), at.coef.dtype))
    if objective.aliased is not None:
        triangle = absorb(triangle, jnp.eye(size, size + 1) * objective.aliased[:, None])
    if at._penalty is not None:
        triangle = absorb(triangle, jnp.column_stack([at._penalty[1], at._penalty[1] @ at.coef]))
    r, projected = triangle[:size, :size], triangle[:size, size]
    if at._penalty is not None:
        projected -= solve_triangular(r.T, at._penalty[0], lower=True)
    return solve_triangular(r, projected) - at.coef


def _cholesky_by_row(weights: tuple[tuple[Array, ...], ...]) -> list[list[Array]]:
    k = len(weights)
    root = [[jnp.zeros_like(weights[0][0])] * k for _ in range(k)]
    for j in range(k):
        # A weight that underflowed would make the working response infinite.
        least = jnp.maximum(epsilon() * weights[j][j], jnp.finfo(weights[j][j].dtype).tiny ** 0.5)
        root[j][j] = jnp.sqrt(jnp.maximum(weights[j][j] - sum(root[j][i] ** 2 for i in range(j)), least))
        for below in range(j + 1, k):
            root[below][j] = (weights[below][j] - sum(root[below][i] * root[j][i] for i in range(j))) / root[j][j]
    return root
