"""Covariances of the coefficients: from either information, or by the sandwich."""

from typing import NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.inference.diagnostics.influence import hat_values
from glmjax.inference.estimate import Estimate, information_for_covariance, information_kind
from glmjax.inference.rows import primary_score_and_weight
from glmjax.inference.state import scaled_state
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.information import Information, positive_root
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem

INFORMATIONS = ("expected", "observed")
SANDWICHES = ("HC0", "HC1", "HC2", "HC3")
LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}


class Choice(NamedTuple):
    """A choice of covariance: its kind, a bound on any cluster codes, and the sign of each column of those."""

    kind: str
    groups: int = 0
    signs: tuple[int, ...] = ()


def lost_coefficients(estimate: Estimate) -> Array:
    """Which coefficients are not aliased, yet have no standard error."""
    return xp.isnan(xp.diagonal(estimate.cov)) & ~estimate.aliased


def covariance(problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice) -> Array:
    """The chosen covariance of the user's coefficients. It is NaN for those that are aliased or lost."""
    objective, _, matrix = working_covariance(problem, estimate, cluster, choice)
    assert objective.basis is not None
    matrix, missing = objective.basis @ matrix @ objective.basis.T, estimate.aliased | lost_coefficients(estimate)
    return xp.where(missing | missing[:, None], xp.nan, (matrix + matrix.T) / 2)


def working_covariance(
    problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice
) -> tuple[Objective, Array, Array]:
    """The objective and the estimate in a well-conditioned basis, and the covariance there."""
    objective, coef, dispersion = scaled_state(problem, estimate)
    kind = choice.kind if choice.kind in INFORMATIONS else information_kind(problem)
    bread = Information.robust(information_for_covariance(objective, coef, kind)).inverse
    if choice.kind in INFORMATIONS:
        return objective, coef, dispersion * bread
    if cluster is None:
        return objective, coef, _sandwich(bread, *_row_scores(objective, coef, choice.kind))
    # Cameron, Gelbach and Miller's sum over the ways of clustering and their intersections.
    parts = [
        sign * _sandwich(bread, *_cluster_scores(objective, coef, bread, cluster[:, j], choice))
        for j, sign in enumerate(choice.signs)
    ]
    return objective, coef, sum(parts[1:], parts[0])


def _sandwich(bread: Array, scores: Array, factor: Array | float) -> Array:
    changes = scores @ bread
    return factor * changes.T @ changes


def _counts(objective: Objective) -> tuple[Array, Array]:
    """The number of rows, and the residual degrees of freedom."""
    assert objective.aliased is not None
    rows = objective.problem.nobs
    return rows, rows - (~objective.aliased).sum()


def _row_scores(objective: Objective, coef: Array, kind: str) -> tuple[Array, Array | float]:
    scores, (rows, df) = objective.score_roots(coef), _counts(objective)
    if kind in LEVERAGE_POWERS:
        leverage = hat_values(objective, coef)[:, None]
        return xp.where(leverage < 1, scores / (1 - leverage) ** LEVERAGE_POWERS[kind], xp.nan), 1.0
    return scores, rows / df if kind == "HC1" else 1.0


def _cluster_scores(
    objective: Objective, coef: Array, bread: Array, cluster: Array, choice: Choice
) -> tuple[Array, Array | float]:
    """Each cluster's score, and the factor for small samples, as in R's vcovCL."""

    def by_cluster(values: Array) -> Array:
        return control.segment_sum(values, cluster, choice.groups)

    scores, (rows, df) = by_cluster(objective.row_scores(coef)), _counts(objective)
    count = (by_cluster(objective.problem.present.astype(scores.dtype)) > 0).sum()
    factor = xp.where(count > 1, count / (count - 1), xp.nan)
    if choice.kind not in LEVERAGE_POWERS:
        return scores, factor * ((rows - 1) / df if choice.kind == "HC1" else 1)
    # X'(I - H)^-a u for a cluster's block H = X bread X'W, through p × p matrices whatever the cluster's size.
    block, power = objective.blocks.gathered(), LEVERAGE_POWERS[choice.kind]
    score, weight = primary_score_and_weight(block, block.predictors(coef))
    score, weight, design = block.weighted_singly(score), block.weighted(weight), block.dense_design(0)
    white = design @ positive_root(bread).T

    def products(left: Array, right: Array) -> Array:
        return control.map(lambda column: by_cluster(column[:, None] * right), left.T).swapaxes(0, 1)

    leverages, axes = factorisations.eigh(products(white * weight[:, None], white))
    gains = xp.where(xp.abs(leverages) > epsilon(), xp.expm1(-power * xp.log1p(-leverages)) / leverages, power)
    gains = xp.where(leverages < 1 - tolerances.rounding(), gains, xp.nan)
    pulls = xp.einsum("gab,gb,gcb,gc->ga", axes, gains, axes, by_cluster(white * (weight * score)[:, None]))
    return scores + xp.einsum("gab,gb->ga", products(design * block.problem.copies[:, None], white), pulls), 1.0
