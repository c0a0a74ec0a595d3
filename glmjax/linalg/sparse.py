"""Sparse designs: each row keeps its few entries with their columns, as a factor keeps its codes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, tuning, xp
from glmjax.backend.memory import require_memory
from glmjax.jaxtools.values import digest
from glmjax.linalg.designs import Dense, Design

_FULL_SHARE = 0.3  # a column with entries in more of the rows is stored whole
_LEAST_LEVELS = 32
_MOST_BY_LEVEL = 8
_WORKING_COPIES = 6  # of a design, in a fit or what follows it


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which columns of a sparse design are of which kind. Compiled code is specialised on it.

    Attributes:
        shape: that of the matrix as it was given.
        whole: the columns that are stored whole.
        by_level: for each level of the longest factor, the columns that have entries in its rows only, such as its
            effect and its slopes. The design's width stands for none.
        grouping: equal for designs whose rows fall into levels in the same way.
    """

    shape: tuple[int, int]
    whole: np.ndarray
    by_level: np.ndarray
    grouping: str | None

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.shape, self.whole.tobytes(), self.by_level.shape, self.by_level.tobytes(), self.grouping

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def shared(self) -> np.ndarray:
        """The columns that belong to no one level."""
        return np.setdiff1d(np.arange(self.shape[1]), self.by_level)

    @cached_property
    def order(self) -> np.ndarray:
        """The place of each column among those of one level after another, followed by the shared ones."""
        return np.argsort(np.append(self.by_level, self.shared), kind="stable")[: self.shape[1]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(Design):
    """A matrix that is mostly zeros. Make one with `of`. Like all of a problem's arrays, its indices may be floats.

    Attributes:
        whole: the columns that are stored whole.
        entries: the other entries of each row, filled up with zeros. The first are in the columns of the row's level.
        places: the column of each entry.
        level: the level of each row, as one column.
        pattern: which columns are of which kind.
    """

    whole: Any
    entries: Any
    places: Any
    level: Any
    pattern: Pattern = field(metadata={"static": True})

    is_sparse = True

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """The design of a sparse matrix of SciPy's. Its longest factor is found from where its zeros are."""
        from scipy import sparse

        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows, width = matrix.shape
        is_whole = np.bincount(matrix.indices, minlength=width) > _FULL_SHARE * rows
        is_whole[-1] |= not is_whole.any()  # so that no part of the design is empty
        whole, scattered = np.flatnonzero(is_whole), ~is_whole[matrix.indices]
        row = np.repeat(np.arange(rows, dtype=matrix.indptr.dtype), np.diff(matrix.indptr))[scattered]
        column, value = matrix.indices[scattered], matrix.data[scattered]
        # A level so common that it is stored whole must not part its factor in two.
        others = np.flatnonzero(~is_whole)
        level, by_level = _levels(row, (np.cumsum(~is_whole, dtype=np.int32) - 1)[column], rows, len(others))
        by_level = np.append(others, width)[by_level]

        slots = np.full(width + 1, -1, np.int32)
        slots[by_level] = np.arange(by_level.shape[1])
        slot = slots[column]
        counts = np.bincount(rest := row[slot < 0], minlength=rows)
        slot[slot < 0] = by_level.shape[1] + np.arange(len(rest)) - (np.cumsum(counts) - counts)[rest]
        shape = rows, by_level.shape[1] + int(counts.max(initial=0))
        what = f"A sparse design of {rows:,} rows with up to {shape[1] + len(whole):,} entries each"
        require_memory(_WORKING_COPIES * rows * (shape[1] + len(whole)), what)
        entries, places = np.zeros(shape), np.zeros(shape, np.int32)
        entries[row, slot], places[row, slot] = value, column
        pattern = Pattern((rows, width), whole, by_level, digest(level, len(by_level)))
        return cls(matrix[:, whole].toarray(), entries, places, level[:, None], pattern)

    def stored_form(self) -> dict[str, Any]:
        """The design as a dict of arrays, which `from_stored_form` opens."""
        pattern = self.pattern
        columns = np.array(pattern.shape), pattern.whole, pattern.by_level, np.array(pattern.grouping)
        return {"rows": (self.whole, self.entries, self.places, self.level), "columns": columns}

    @classmethod
    def from_stored_form(cls, stored: dict[str, Any]) -> "Sparse":
        """The inverse of `stored_form`."""
        (whole, entries, places, level), (shape, columns, by_level, grouping) = stored["rows"], stored["columns"]
        return cls(whole, entries, places, level, Pattern(tuple(shape.tolist()), columns, by_level, str(grouping)))

    def to_scipy(self) -> Any:
        """A concrete design as SciPy's CSR array."""
        from scipy import sparse

        values = np.column_stack([self.whole, self.entries])
        columns = np.column_stack([np.broadcast_to(self.pattern.whole, self.whole.shape), self.places]).astype(int)
        kept = np.nonzero(values)
        return sparse.csr_array((values[kept], (kept[0], columns[kept])), self.shape)

    def masked(self, kept: Array) -> "Sparse":
        whole = self.whole * kept[self.pattern.whole]
        return replace(self, whole=whole, entries=self.entries * kept[self.places.astype(int)])

    def take(self, columns: np.ndarray) -> "Sparse":
        """Some columns of a concrete design."""
        return Sparse.of(self.to_scipy()[:, columns])

    @property
    def width(self) -> int:
        return self.pattern.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.entries.shape[-2], self.width

    @property
    def stored(self) -> int:
        return self.whole.shape[-1] + self.entries.shape[-1]

    def slots(self, whole: Any = ()) -> list[tuple[Array, Array]]:
        """The entries with their columns, one of each row at a time. `whole` adds some of the whole columns."""
        own = [(self.entries[:, j], self.places[:, j].astype(int)) for j in range(self.entries.shape[1])]
        return own + [(self.whole[:, j], xp.full(len(self.whole), self.pattern.whole[j])) for j in whole]

    def prepared(self, reused: bool) -> "Sparse":
        return replace(self, places=self.places.astype(int), level=self.level.astype(int))

    def shared_part(self) -> "Sparse":
        """The design of the columns that belong to no one level."""
        pattern, first = self.pattern, self.pattern.by_level.shape[1]
        renumbered = np.zeros(self.width, int)
        renumbered[pattern.shared] = np.arange(len(pattern.shared))
        places = xp.asarray(renumbered)[self.places[:, first:].astype(int)]
        own = Pattern((pattern.shape[0], len(pattern.shared)), renumbered[pattern.whole], np.zeros((0, 0), int), None)
        return replace(self, entries=self.entries[:, first:], places=places, pattern=own)

    def _with_whole(self, by_column: Array, of_whole: Array) -> Array:
        # Autodiff can reverse a write only if it is told that no place is written twice.
        return by_column.at[self.pattern.whole].set(of_whole, unique_indices=True)

    def matvec(self, coef: Array) -> Array:
        """X times a vector, or times a matrix."""
        coef = xp.asarray(coef)
        return sum((_by_row(x, coef[at]) for x, at in self.slots()), self.whole @ coef[self.pattern.whole])

    def rmatvec(self, values: Array) -> Array:
        """X' times a vector, or times a matrix."""
        total = self._with_whole(xp.zeros((self.width, *values.shape[1:])), self.whole.T @ values)
        return sum((control.segment_sum(_by_row(x, values), at, self.width) for x, at in self.slots()), total)

    def gram(self, weights: Array, other: Design) -> Array:
        if not isinstance(other, Sparse):
            return self.rmatvec(weights[:, None] * other.dense(len(weights)))
        total = xp.zeros((self.width, other.width))
        for x, at in self.slots():
            total += other.sums_by(at, self.width, weights * x)
        return self._with_whole(total, other.rmatvec(weights[:, None] * self.whole).T)

    def sums_by(self, groups: Array, count: int, weights: Array) -> Array:
        whole = control.segment_sum(weights[:, None] * self.whole, groups, count)
        total = self._with_whole(xp.zeros((self.width, count)), whole.T).T
        if not self.entries.shape[1]:
            return total
        cells = groups[:, None] * self.width + self.places.astype(int)
        sums = control.segment_sum((weights[:, None] * self.entries).ravel(), cells.ravel(), count * self.width)
        return total + sums.reshape(count, self.width)

    def moments(self, shares: Array) -> tuple[Array, Array]:
        slots = [(xp.where(shares > 0, x, 0), at) for x, at in self.slots()]

        def total(term: Any) -> Array:
            sums = (control.segment_sum(xp.where(x != 0, term(x, at), 0), at, self.width) for x, at in slots)
            return sum(sums, xp.zeros(self.width))

        mean = total(lambda x, _: shares * x)
        has_zeros = total(lambda *_: xp.ones_like(shares)) < (shares > 0).sum()
        of_zeros = xp.where(has_zeros, 1 - total(lambda *_: shares), 0) * mean**2
        variance = total(lambda x, at: shares * (x - mean[at]) ** 2) + of_zeros
        variance = xp.where(variance > (tolerances.rounding() * mean) ** 2, variance, 0)
        whole_mean, whole_variance = Dense(self.whole).moments(shares)
        return mean.at[self.pattern.whole].set(whole_mean), variance.at[self.pattern.whole].set(whole_variance)

    def dense(self, rows: int) -> Any:
        """X as an array, if there is room for that. A concrete design gives one of NumPy's."""
        height, width = self.pattern.shape
        what = f"This cannot use a sparse design, and one of {height:,} rows and {width:,} columns made dense"
        require_memory(_WORKING_COPIES * height * width, what)
        if isinstance(self.entries, np.ndarray):
            return self.to_scipy().toarray()
        return self.sums_by(xp.arange(rows), rows, xp.ones(rows))


def best_design(matrix: Any) -> Design:
    """The design of a concrete matrix. One of SciPy's stays sparse, unless it is too small or too full."""
    if isinstance(matrix, np.ndarray):
        return Dense(np.ascontiguousarray(matrix))
    design, (rows, width) = Sparse.of(matrix), matrix.shape
    return design if tuning.keeps_sparse(rows, width, design.entries.shape[1]) else Dense(design.dense(rows))


def concrete_matrix(design: Design, rows: int) -> Any:
    """The inverse of `best_design`."""
    return design.to_scipy() if isinstance(design, Sparse) else np.asarray(design.dense(rows))


def _by_row(weights: Array, values: Array) -> Array:
    return weights * values if values.ndim == 1 else weights[:, None] * values


def _levels(row: np.ndarray, column: np.ndarray, rows: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The level of each row, and the columns of each level, from the places of the entries in the order of the rows.

    The factor is the longest run of columns of which no two share a row. Level 0 holds the rows that are in none.
    """
    clash, neighbours = np.full(width, -1), row[1:] == row[:-1]
    np.maximum.at(clash, column[1:][neighbours], column[:-1][neighbours].astype(int))
    lengths = np.arange(width) - np.maximum.accumulate(clash)
    count, level = int(lengths.max(initial=0)), np.zeros(rows, np.int32)
    if count < _LEAST_LEVELS:
        return level, np.zeros((0, 0), int)
    first = int(lengths.argmax()) - count + 1
    inside = (column >= first) & (column < first + count)
    level[row[inside]] = column[inside] - first + 1

    # A column that stays within one level, as a slope for each level does, joins it.
    lowest, highest = np.full(width, count, np.int32), np.zeros(width, np.int32)
    np.minimum.at(lowest, column, level[row])
    np.maximum.at(highest, column, level[row])
    lowest[first : first + count] = highest[first : first + count] = np.arange(1, count + 1)
    members = np.flatnonzero(lowest == highest)
    members = members[np.argsort(lowest[members], kind="stable")]
    rank = np.arange(len(members)) - np.searchsorted(lowest[members], lowest[members])
    depth = min(_MOST_BY_LEVEL, int((4 * np.bincount(rank) > count).sum()))
    by_level, kept = np.full((count + 1, depth), width), rank < depth
    by_level[lowest[members[kept]], rank[kept]] = members[kept]
    return level, by_level
