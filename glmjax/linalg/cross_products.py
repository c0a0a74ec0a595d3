"""X'WX for several designs side by side: as an array, or `Bordered` where one of them has a long factor."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, factorisations, xp
from glmjax.linalg.designs import Design
from glmjax.linalg.information import Information
from glmjax.linalg.sparse import Pattern, Sparse
from glmjax.linalg.structured import Bordered, Square, joined

Weights = Callable[[int, int], Array]
_NEGLIGIBLE = 1e-6  # of the largest entry of a relation among columns of length 1


def pattern_of(designs: Sequence[Design]) -> Pattern | None:
    """The pattern of the designs side by side, by the levels of the longest factor. None if there is no long one."""
    if not any(isinstance(x, Sparse) and x.pattern.by_level.size for x in designs):
        return None
    return _side_by_side(tuple(x.pattern if isinstance(x, Sparse) else x.width for x in designs))


@lru_cache(maxsize=8)
def _side_by_side(parts: tuple[Pattern | int, ...]) -> Pattern:
    grouping = max((x for x in parts if isinstance(x, Pattern)), key=lambda x: x.by_level.size).grouping
    *firsts, size = 0, *accumulate(x.shape[1] if isinstance(x, Pattern) else x for x in parts)
    whole = [first + (x.whole if isinstance(x, Pattern) else np.arange(x)) for first, x in zip(firsts, parts)]
    by_level = [
        np.where(x.by_level < x.shape[1], first + x.by_level, size)
        for first, x in zip(firsts, parts)
        if isinstance(x, Pattern) and x.grouping == grouping
    ]
    return Pattern((0, size), np.concatenate(whole), np.hstack(by_level), grouping)


def level_entries(designs: Sequence[Design], pattern: Pattern) -> tuple[Array, list[tuple[int, Array]]]:
    """Each row's level, and its entries in that level's columns, each with the position of its design."""
    long = [(j, x) for j, x in enumerate(designs) if isinstance(x, Sparse) and x.pattern.grouping == pattern.grouping]
    entries = [(j, x.entries[:, slot]) for j, x in long for slot in range(x.pattern.by_level.shape[1])]
    return long[0][1].level[:, 0].astype(int), entries


def cross_product(designs: Sequence[Design], weights: Weights, pattern: Pattern | None) -> Square:
    """X'WX, where weights(i, j) gives each row's entry of W for the designs i ≥ j."""
    x, k = designs, len(designs)
    if pattern is None:
        lower = {(i, j): x[i].gram(weights(i, j), x[j]) for i in range(k) for j in range(i + 1)}
        return xp.block([[lower[i, j] if j <= i else lower[j, i].T for j in range(k)] for i in range(k)])
    (level, entries), count = level_entries(designs, pattern), len(pattern.by_level)
    shared = [z.shared_part() if isinstance(z, Sparse) and j in dict(entries) else z for j, z in enumerate(x)]
    blocks, border = [], []
    for i, own in entries:
        weighted = [weights(max(i, j), min(i, j)) * own for j in range(k)]
        blocks.append(xp.stack([control.segment_sum(weighted[j] * other, level, count) for j, other in entries], 1))
        border.append(xp.concatenate([z.sums_by(level, count, w) for z, w in zip(shared, weighted)], 1))
    return Bordered(xp.stack(blocks, 1), xp.stack(border, 1), cross_product(shared, weights, None), pattern)


def dependent_columns(gram: Bordered) -> Array:
    """Which columns of X are determined by earlier ones, from X'X.

    A level's own columns are compared first. The null space that is left comes from the Schur complement, and a
    column is determined by earlier ones exactly if it is the last in some relation.
    """
    squares, tolerance = gram.diagonal(), tolerances.rounding()
    scale = xp.where(squares > 0, squares, xp.inf) ** -0.5
    gram = gram.scaled(scale, scale)
    blocks, within = gram.blocks, []
    for j in range(blocks.shape[1]):
        within.append(blocks[:, j, j] <= tolerance)
        column = blocks[:, j] * xp.where(within[-1], 0, blocks[:, j, j] ** -0.5)[:, None]
        blocks = blocks - column[:, :, None] * column[:, None]
    found = joined(gram.pattern, xp.stack(within, 1), xp.diagonal(gram.corner) == 0)
    gram = gram.scaled(1.0 - found, 1.0 - found).plus_diagonal(1.0 * found)
    factor, schur = gram.eliminated(control.vmap(Information.fast)(gram.filled_blocks).inverse)
    values, vectors = factorisations.eigh(schur)
    relations = factor @ vectors
    relations = xp.where(values <= tolerance, relations / xp.abs(relations).max(0), 0)

    def set_aside(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        relations, found = carried
        places = xp.arange(len(found))
        last = xp.where(xp.abs(relations).max(1) > _NEGLIGIBLE, places, 0).max()
        pivot = xp.argmax(xp.abs(relations[last]))
        relations = relations - xp.outer(relations[:, pivot], relations[last] / relations[last, pivot])
        return xp.where((places < last)[:, None], relations, 0), found | (places == last)

    return control.while_loop(lambda at: (xp.abs(at[0]) > _NEGLIGIBLE).any(), set_aside, (relations, found))[1]
