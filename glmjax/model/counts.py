"""Rows that stand for several observations each.

A row of count k is k equal rows, and a row of count 0 is absent. Whatever summarises, splits or draws rows does it
here, so that it gives what the repeated rows would. The counts of a problem are `Problem.copies`.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from glmjax.backend.memory import require_memory

# Up to so many repeats, observations are dealt or drawn one by one, exactly as the repeated rows are.
_MOST_REPEATS = 2**22


def as_counts(frequencies: ArrayLike | None, rows: int) -> np.ndarray:
    """The count of each row: 1 without frequencies, and 0 for a frequency that is missing or negative."""
    if frequencies is None:
        return np.ones(rows, np.int64)
    given = np.broadcast_to(np.asarray(frequencies, float), rows)
    return np.where(np.isfinite(given), given, 0).clip(0).round().astype(np.int64)


def repeated_rows(counts: np.ndarray, what: str, columns: int = 1, advice: str = "") -> np.ndarray:
    """Each row's position, as often as it counts. It is refused if `what` has no room for so many rows of `columns`."""
    total = int(counts.sum())
    require_memory(total * (columns + 1), f"{what}, with its {total:,} observations written out,", advice)
    return np.repeat(np.arange(len(counts)), counts.astype(np.int64))


def is_few(counts: np.ndarray) -> bool:
    """Whether the repeats are few enough to be taken one by one."""
    return bool(counts.sum() - np.count_nonzero(counts) <= _MOST_REPEATS)


def rows_at_ranks(values: ArrayLike, counts: np.ndarray, ranks: ArrayLike) -> np.ndarray:
    """The rows that hold the given order statistics, of which the least has rank 0."""
    order = np.argsort(values, kind="stable")
    return order[np.searchsorted(np.cumsum(counts[order]), ranks, side="right")]


def median_row(values: ArrayLike, counts: np.ndarray) -> int:
    """The row that holds the median, or the upper of the two middle values."""
    return int(rows_at_ranks(values, counts, counts.sum() // 2))


def modal_row(codes: np.ndarray, counts: np.ndarray) -> int:
    """The first present row with the commonest code. Codes count from 0, and the least wins a tie."""
    commonest = np.bincount(codes, counts).argmax()
    return int(np.argmax((codes == commonest) & (counts > 0)))


def quantile(values: ArrayLike, counts: np.ndarray, shares: ArrayLike) -> np.ndarray:
    """The quantiles of a vector, interpolated between order statistics as NumPy and R do by default."""
    values = np.asarray(values, float)
    rank = np.asarray(shares, float) * (counts.sum() - 1)
    below, above = values[rows_at_ranks(values, counts, [np.floor(rank), np.ceil(rank)])]
    return below + rank % 1 * (above - below)


def deal(counts: np.ndarray, strata: np.ndarray, folds: int) -> Iterator[np.ndarray]:
    """Deal the observations out at random, each stratum evenly, and give each fold's counts. Strata count from 0.

    An even split of each row would not do: every fold would be a copy of the others, and no fit would seem overfitted.
    """
    random = np.random.default_rng(0)
    # In a huge stratum each observation picks its own fold, which is even enough.
    is_huge = np.bincount(strata, np.maximum(counts - 1, 0))[strata] > _MOST_REPEATS
    left = np.where(is_huge, counts, 0)
    deck = random.permutation(repeated_rows(counts - left, "Cross-validation"))
    deck = deck[np.argsort(strata[deck], kind="stable")]
    for fold in range(folds):
        picked = random.binomial(left, 1 / (folds - fold))
        left = left - picked
        yield picked + np.bincount(deck[fold::folds], minlength=len(counts))


def resample(key: Array, counts: np.ndarray) -> Array:
    """The counts of as many observations, drawn with replacement: a multinomial draw."""
    total = int(counts.sum())
    if not is_few(counts):
        return jax.random.multinomial(key, float(total), jnp.asarray(counts / total))
    rows = jnp.asarray(repeated_rows(counts, "Resampling"))[draw_positions(key, total)]
    return jnp.bincount(rows, length=len(counts)).astype(float)


def draw_positions(key: Array, total: int) -> Array:
    """The positions of so many observations, drawn from as many with replacement."""
    return jax.random.randint(key, (total,), 0, total)
