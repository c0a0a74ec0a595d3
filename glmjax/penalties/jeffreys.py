"""Jeffreys' prior as a penalty, which for the logit link is Firth's correction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.traced import traced_by_row
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors, as_square
from glmjax.likelihood.expectations.row_expectations import expected_information
from glmjax.likelihood.row import RowLikelihood
from glmjax.linalg.information import Information, whitening
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.penalty import Penalty, PenaltyTerms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jeffreys(Penalty):
    """Minus half the log-determinant of the expected information, X'WX, of all coefficients, be they held or not."""

    name = "jeffreys"
    description = "Jeffreys' prior (Firth)"
    from_information = True

    def value(self, objective: Objective, coef: Array) -> Array:
        objective, coef = objective.released(coef)
        return -self.scale / 2 * Information.plain(objective.expected_information(coef)).logdet

    def terms(self, objective: Objective, coef: Array) -> PenaltyTerms:
        """The penalty with its derivatives, by the chain rule through each row's W, which autodiff differentiates."""
        free = ~objective.problem.is_held
        objective, coef = objective.released(coef)
        information = objective.expected_information(coef)
        whitener, k = whitening(information), len(objective.likelihood.free)
        inverse = whitener.T @ whitener

        def of_block(block: Block) -> tuple[Array, Array, Array]:
            eta = tuple(xp.broadcast_to(x, block.y.shape) for x in block.predictors(coef))
            designs = [block.scaled_designs([float(i == j) for j in range(k)]) for i in range(k)]
            variances = xp.array([[((a @ inverse) * b).sum(1) for b in designs] for a in designs])
            second, first = block.map(lambda *arguments: _weight_derivatives(objective.likelihood, *arguments), eta)
            gradient = block.vector(tuple(xp.einsum("abn,nabc->cn", variances, first)))
            curvature = block.matrix(xp.einsum("abn,nabcd->cdn", variances, second))
            slopes = xp.einsum("nabc,cnj->jabn", first, xp.stack(designs))
            return gradient, curvature, control.map(block.matrix, slopes, batch_size=16)

        gradient, curvature, slopes = objective.blocks.sum(of_block)
        slopes = whitener @ slopes @ whitener.T
        hessian = curvature - xp.einsum("iab,jab->ij", slopes, slopes)
        logdet = -2 * xp.log(xp.diagonal(whitener)).sum()
        terms = logdet, gradient * free, hessian * free * free[:, None]
        return PenaltyTerms(*(-self.scale / 2 * term for term in terms))


@traced_by_row
def _weight_derivatives(row: RowLikelihood, y: Array, eta: Predictors, known: Known) -> tuple[Array, Array]:
    """The second and first derivatives of one row's W in its linear predictors."""

    def weights(at: Array) -> Array:
        return as_square(expected_information(row, y, tuple(at), known, True))

    return jax.jacfwd(lambda at: (jax.jacfwd(weights)(at),) * 2, has_aux=True)(jnp.stack(eta))
