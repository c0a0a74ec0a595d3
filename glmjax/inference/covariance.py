"""Covariances of the coefficients: from either information, or by the sandwich."""

from typing import Any, NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.inference import long_sandwich
from glmjax.inference.diagnostics.influence import hat_values
from glmjax.inference.estimate import Estimate, information_for_covariance, information_kind
from glmjax.inference.rows import primary_score_and_weight
from glmjax.inference.state import scaled_state
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.information import Information, positive_root
from glmjax.linalg.structured import LowRank, Square, as_dense, blanked, congruent, diagonal, symmetric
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
    return xp.isnan(diagonal(estimate.cov)) & ~estimate.aliased


def covariance(problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice) -> Array:
    """The chosen covariance of the user's coefficients. It is NaN for those that are aliased or lost."""
    objective, _, matrix = working_covariance(problem, estimate, cluster, choice)
    return symmetric(blanked(congruent(objective.basis, matrix), estimate.aliased | lost_coefficients(estimate)))


def variances(problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice) -> Array:
    """The diagonal of `covariance`, which with a long factor costs far less than the whole."""
    objective, _, matrix = working_covariance(problem, estimate, cluster, choice, whole=False)
    return diagonal(blanked(congruent(objective.basis, matrix), estimate.aliased | lost_coefficients(estimate)))


def working_covariance(
    problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice, whole: bool = True
) -> tuple[Objective, Array, Square]:
    """The objective and the estimate in a well-conditioned basis, and the covariance there.

    Unless it must be `whole`, that of a long factor is `LowRank`, and right only within each level if it is clustered.
    """
    structured = cluster is None or choice.kind not in LEVERAGE_POWERS
    objective, coef, dispersion = scaled_state(problem, estimate, structured)
    kind = choice.kind if choice.kind in INFORMATIONS else information_kind(problem)
    bread = Information.robust(information_for_covariance(objective, coef, kind)).inverse
    if choice.kind in INFORMATIONS:
        return objective, coef, (as_dense(bread) if whole else bread) * dispersion
    if isinstance(bread, LowRank):
        return objective, coef, _long_sandwich(objective, coef, bread, cluster, choice, whole)
    if cluster is None:
        return objective, coef, _sandwich(bread, *_adjusted(objective, coef, objective.score_roots(coef), choice.kind))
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


def _long_sandwich(
    objective: Objective, coef: Array, bread: LowRank, cluster: Array | None, choice: Choice, whole: bool
) -> Square:
    block, scores = objective.blocks.gathered(), objective.predictor_scores(coef)
    if cluster is None:
        roots = xp.stack(scores, 1) / xp.sqrt(xp.maximum(objective.problem.copies, 1))[:, None]
        roots, factor = _adjusted(objective, coef, roots, choice.kind)
        matrix = long_sandwich.within_levels(block, list(roots.T), bread, None, 0) * factor
        return as_dense(matrix) if whole else matrix
    sandwich = long_sandwich.whole if whole else long_sandwich.within_levels
    parts: list[Square] = [
        sandwich(block, scores, bread, codes, choice.groups) * (sign * _cluster_factor(objective, codes, choice))
        for codes, sign in zip(cluster.T, choice.signs)
    ]
    return sum(parts[1:], parts[0])


def _cluster_factor(objective: Objective, cluster: Array, choice: Choice) -> Array:
    """The factor for small samples of HC0 and HC1, as in R's vcovCL."""
    rows, df = _counts(objective)
    count = (control.segment_sum(objective.problem.present.astype(float), cluster, choice.groups) > 0).sum()
    return xp.where(count > 1, count / (count - 1), xp.nan) * ((rows - 1) / df if choice.kind == "HC1" else 1)


def _adjusted(objective: Objective, coef: Array, scores: Array, kind: str) -> tuple[Array, Any]:
    """The rows' scores allowing for their leverage, and the factor for small samples."""
    rows, df = _counts(objective)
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

    scores = by_cluster(objective.row_scores(coef))
    if choice.kind not in LEVERAGE_POWERS:
        return scores, _cluster_factor(objective, cluster, choice)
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
