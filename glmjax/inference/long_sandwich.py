"""The sandwich of a model with a long factor, from products with the designs. No row's score is ever written out."""

from jax import Array

from glmjax.backend import control, xp
from glmjax.backend.memory import require_memory
from glmjax.linalg.cross_products import level_entries
from glmjax.linalg.structured import LowRank, require_room_for_square
from glmjax.model.blocks import Block


def within_levels(block: Block, scores: list[Array], bread: LowRank, cluster: Array | None, groups: int) -> LowRank:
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


def whole(block: Block, scores: list[Array], bread: LowRank, cluster: Array, groups: int) -> Array:
    """The clustered sandwich with all its entries."""
    require_room_for_square(len(bread))
    what = f"The whole clustered covariance of {len(bread):,} coefficients"
    require_memory(5 * groups * len(bread), what, "Standard errors, tables and intervals do not need it.")
    changes = xp.concatenate([x.sums_by(cluster, groups, u) for x, u in zip(block.designs, scores)], 1) @ bread
    return changes.T @ changes
