"""Covariances of the coefficients: from either information, or by the sandwich."""

from typing import Any, NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.backend.memory import require_memory
from glmjax.inference.distribution import primary_score_and_weight
from glmjax.inference.estimate import Estimate, information_for_covariance, information_kind
from glmjax.inference.influence import hat_values
from glmjax.inference.state import scaled_state
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.cross_products import level_entries
from glmjax.linalg.information import Information, positive_root
from glmjax.linalg.structured import (
    LowRank,
    Square,
    as_dense,
    blanked,
    congruent,
    diagonal,
    plus_diagonal,
    quadratic,
    require_room_for_square,
    symmetric,
)
from glmjax.model.blocks import Block
from glmjax.model.objective import Objective
from glmjax.model.problem import Problem
from glmjax.solvers.start.values import start_values
from glmjax.solvers.stopping import COLLAPSE

INFORMATIONS = ("expected", "observed")
SANDWICHES = ("HC0", "HC1", "HC2", "HC3")
LEVERAGE_POWERS = {"HC2": 0.5, "HC3": 1.0}


class Choice(NamedTuple):
    """A choice of covariance: its kind, a bound on any cluster codes, and the sign of each column of those."""

    kind: str
    groups: int = 0
    signs: tuple[int, ...] = ()


class Covariance(NamedTuple):
    """A covariance in a well-conditioned basis.

    Attributes:
        objective: the objective in that basis.
        coef: the estimate there.
        matrix: the covariance there.
        bread: the inverse of the information.
        floor: a variance within this multiple of the bread's is zero but for rounding. A sandwich gives such a one to
            a combination whose scores vanish in every row or cluster, as those of a level with one row do.
    """

    objective: Objective
    coef: Array
    matrix: Square
    bread: Square
    floor: Array


def lost_coefficients(estimate: Estimate) -> Array:
    """Which coefficients are not aliased, yet have no standard error."""
    return xp.isnan(diagonal(estimate.cov)) & ~estimate.aliased


def covariance(problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice) -> tuple[Array, Array]:
    """The chosen covariance of the user's coefficients, and for which it is degenerate.

    It is NaN for those, and for those that are aliased or lost.
    """
    matrix, degenerate = _for_user(estimate, chosen_covariance(problem, estimate, cluster, choice))
    return symmetric(matrix), degenerate


def variances(problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice) -> tuple[Array, Array]:
    """As `covariance`, but only its diagonal, which with a long factor costs far less than the whole."""
    matrix, degenerate = _for_user(estimate, chosen_covariance(problem, estimate, cluster, choice, whole=False))
    return diagonal(matrix), degenerate


def _for_user(estimate: Estimate, working: Covariance) -> tuple[Square, Array]:
    basis = working.objective.basis
    matrix = congruent(basis, working.matrix)
    missing = estimate.aliased | lost_coefficients(estimate)
    least = working.floor * diagonal(congruent(basis, working.bread))
    degenerate = (xp.abs(diagonal(matrix)) < least) & ~missing
    return blanked(matrix, missing | degenerate), degenerate


def limiting_variances(
    problem: Problem, estimate: Estimate, gradients: Array, cluster: Array | None, choice: Choice
) -> Array:
    """The variances g'Vg of quantities that involve a coefficient which has none, or NaN where they have none either.

    An average over the rows hardly depends on a coefficient that has run off to infinity, and so it keeps a variance.
    Its uncertainty then lies along directions in which the information has not collapsed.
    """
    # The rounding of a variance that is nearly infinite would swamp the others.
    damping = tolerances.negligible()
    objective, _, matrix, bread, floor = chosen_covariance(problem, estimate, cluster, choice, damping=damping)
    assert objective.basis is not None
    working = gradients @ objective.basis
    directions = working @ bread
    found = ((working @ matrix) * working).sum(1)
    modelled = (directions * working).sum(1)
    usual = start_values(objective, Information.robust, thorough=False).reference.information
    collapsed = ((directions @ usual) * directions).sum(1) > COLLAPSE * modelled
    return xp.where(collapsed | (found < floor * modelled), xp.nan, found)


def absorbs_clusters(problem: Problem, estimate: Estimate, cluster: Array, groups: int) -> Array:
    """Whether some predictor's scores sum to zero in every cluster, as they do if each has an effect of its own."""
    scores = xp.stack(Objective(problem).predictor_scores(estimate.effective_coef), 1)
    sums = control.segment_sum(scores, cluster, groups)
    sizes = control.segment_sum(xp.abs(scores), cluster, groups)
    return (xp.abs(sums).sum(0) < tolerances.slight() * sizes.sum(0)).any()


def chosen_covariance(
    problem: Problem, estimate: Estimate, cluster: Array | None, choice: Choice, whole: bool = True, damping: float = 0
) -> Covariance:
    """The chosen covariance, in a well-conditioned basis.

    Unless it must be `whole`, that of a long factor is `LowRank`, and right only within each level if it is clustered.
    `damping` is the share by which the information's diagonal is raised.
    """
    structured = cluster is None or choice.kind not in LEVERAGE_POWERS
    objective, coef, dispersion = scaled_state(problem, estimate, structured)
    kind = choice.kind if choice.kind in INFORMATIONS else information_kind(problem)
    curvature = information_for_covariance(objective, coef, kind)
    information = Information.robust(plus_diagonal(curvature, damping * diagonal(curvature)) if damping else curvature)
    bread = information.inverse
    if choice.kind in INFORMATIONS:
        return Covariance(objective, coef, (as_dense(bread) if whole else bread) * dispersion, bread, xp.zeros(()))
    if isinstance(bread, LowRank):
        matrix = _long_sandwich(objective, coef, bread, cluster, choice, whole)
    elif cluster is None:
        matrix = _sandwich(bread, *_adjusted(objective, coef, objective.score_roots(coef), choice.kind))
    else:
        # Cameron, Gelbach and Miller's sum over the ways of clustering and their intersections.
        parts = [
            sign * _sandwich(bread, *_cluster_scores(objective, coef, bread, cluster[:, j], choice))
            for j, sign in enumerate(choice.signs)
        ]
        matrix = sum(parts[1:], parts[0])
    return Covariance(
        objective, coef, matrix, bread, tolerances.rounding() * _usual_ratio(objective, coef, information)
    )


def _usual_ratio(objective: Objective, coef: Array, information: Information) -> Array:
    """About how many times its bread a sandwich is: the squared scores over the information, along one direction."""
    direction = xp.where(information.diagonal > 0, information.diagonal**-0.5, 0)
    changes = objective.blocks.by_row(
        lambda block: [xp.broadcast_to(x, block.y.shape) for x in block.changes(direction)]
    )
    scores = sum(u * change for u, change in zip(objective.predictor_scores(coef), changes))
    return (scores**2 / xp.maximum(objective.problem.copies, 1)).sum() / quadratic(information.matrix, direction)


def _sandwich(bread: Array, scores: Array, factor: Array | float) -> Array:
    changes = scores @ bread
    return factor * changes.T @ changes


def _counts(objective: Objective) -> tuple[Array, Array]:
    """The number of rows, and the residual degrees of freedom."""
    rows = objective.problem.nobs
    return rows, rows - objective.rank


def _long_sandwich(
    objective: Objective, coef: Array, bread: LowRank, cluster: Array | None, choice: Choice, whole: bool
) -> Square:
    """The sandwich of a model with a long factor, from products with the designs. No row's score is written out."""
    block, scores = objective.blocks.gathered(), objective.predictor_scores(coef)
    if cluster is None:
        roots = xp.stack(scores, 1) / xp.sqrt(xp.maximum(objective.problem.copies, 1))[:, None]
        roots, factor = _adjusted(objective, coef, roots, choice.kind)
        matrix = _within_levels(block, list(roots.T), bread, None, 0) * factor
        return as_dense(matrix) if whole else matrix
    sandwich = _across_levels if whole else _within_levels
    parts: list[Square] = [
        sandwich(block, scores, bread, codes, choice.groups) * (sign * _cluster_factor(objective, codes, choice))
        for codes, sign in zip(cluster.T, choice.signs)
    ]
    return sum(parts[1:], parts[0])


def _within_levels(block: Block, scores: list[Array], bread: LowRank, cluster: Array | None, groups: int) -> LowRank:
    """bread @ meat @ bread, given each row's scores in its predictors.

    With clusters, its entries between two different levels are left incomplete. Variances do not need them.
    """
    parts = list(zip(block.designs, block.problem.layout.slices, scores))
    level, entries = level_entries(block.designs, bread.pattern)
    own = xp.stack([scores[j] * x for j, x in entries], 1)

    def with_meat(column: Array) -> Array:
        changes = sum(u * design.matvec(column[part]) for design, part, u in parts)
        changes = changes if cluster is None else control.segment_sum(changes, cluster, groups)[cluster]
        return xp.concatenate([design.rmatvec(u * changes) for design, _, u in parts])

    totals = own
    if cluster is not None:
        order = xp.argsort(level)
        order = order[xp.argsort(cluster[order])]
        level, own = level[order], own[order]
        starts = (xp.diff(level) != 0) | (xp.diff(cluster[order]) != 0)
        cell = xp.concatenate([xp.zeros(1, int), xp.cumsum(starts)])
        totals = control.segment_sum(own, cell, len(cell))[cell]
    blocks = control.segment_sum(own[:, :, None] * totals[:, None], level, len(bread.blocks))
    return bread.sandwich(blocks, control.map(with_meat, bread.factor.T).T)


def _across_levels(block: Block, scores: list[Array], bread: LowRank, cluster: Array, groups: int) -> Array:
    """The clustered sandwich with all its entries."""
    require_room_for_square(len(bread))
    what = f"The whole clustered covariance of {len(bread):,} coefficients"
    require_memory(5 * groups * len(bread), what, "Standard errors, tables and intervals do not need it.")
    changes = xp.concatenate([x.sums_by(cluster, groups, u) for x, u in zip(block.designs, scores)], 1) @ bread
    return changes.T @ changes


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
