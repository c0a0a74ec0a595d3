"""The one way to the data: a reduction over blocks of rows. Padding, absent rows and the cache are dealt with here.

A row is differentiated with respect to its few linear predictors, and the designs' products do the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, tuning, xp
from glmjax.backend.mode import mode
from glmjax.jaxtools.shards import localised, on_each_shard, row_at, shard_count
from glmjax.likelihood.density import PRIOR_WEIGHT, Known
from glmjax.likelihood.differentiation import Predictors, Stacked
from glmjax.linalg.cross_products import cross_product
from glmjax.linalg.designs import Design, row_sum
from glmjax.linalg.information import block_diagonal
from glmjax.linalg.structured import Square
from glmjax.model.problem import Problem

_MOST_PAIRS = 1200  # of columns whose products are formed, so that many weights take one product of matrices

T = TypeVar("T")
RowFunction = Callable[[Array, Predictors, Known], T]


class Block:
    """Some rows of a problem, with the sums over them that a model needs."""

    def __init__(self, problem: Problem, reused: bool = False) -> None:
        self.problem = problem
        self.y, self.offsets, self.present = problem.y, problem.offsets, problem.present
        leaders = problem.layout.leaders
        prepared = {j: problem.designs[j].prepared(reused) for j in dict.fromkeys(leaders)}
        self.designs = self._whole_designs = tuple(prepared[j] for j in leaders)
        if problem.held is not None:
            self._move_held_to_offsets(reused)
        self.known, self.multiplier = dict(problem.known), problem.weights
        dispersion = problem.likelihood.density.dispersion
        if dispersion is not None and problem.profiled:
            self.known[dispersion] = 1.0
        elif dispersion is not None and problem.weights is not None:
            self.known[PRIOR_WEIGHT] = xp.where(self.present, problem.weights, 1)
            self.multiplier = self.present.astype(self.y.dtype)
        self._single = self.multiplier
        if problem.frequencies is not None:
            self.multiplier = self.weighted(problem.frequencies)

    def _move_held_to_offsets(self, reused: bool) -> None:
        """A held coefficient is then like an aliased one: its column is zero, and nothing depends on its value."""
        problem = self.problem
        is_held = localised(problem.is_held)
        known_parts = self.changes(problem.with_held_values(xp.zeros(problem.layout.size)))
        self.offsets = tuple(x if offset is None else x + offset for x, offset in zip(known_parts, self.offsets))
        parts = zip(problem.designs, problem.layout.slices)
        self.designs = tuple(design.masked(~is_held[part]).prepared(reused) for design, part in parts)

    def changes(self, coef: Array) -> Predictors:
        """X times coef for each parameter."""
        coef = localised(coef)
        return tuple(design.matvec(coef[part]) for design, part in zip(self.designs, self.problem.layout.slices))

    def predictors(self, coef: Array) -> Predictors:
        """The linear predictors, offsets included."""
        return tuple(x if offset is None else x + offset for x, offset in zip(self.changes(coef), self.offsets))

    def dense_design(self, index: int) -> Array:
        """One parameter's design as an array of shape (rows, columns)."""
        return self.designs[index].dense(self.problem.rows)

    def map(self, function: RowFunction[T], eta: Predictors) -> T:
        """Apply function(y, eta, known) to each row."""
        return control.map_vectors(function, self.y, *localised((tuple(eta), self.known)))

    def weighted(self, values: Array) -> Array:
        """The values times the rows' weights and frequencies."""
        return values if self.multiplier is None else values * self.multiplier

    def weighted_singly(self, values: Array) -> Array:
        """The values times the weights alone: for one of the observations that a row stands for."""
        return values if self._single is None else values * self._single

    def total(self, values: Array) -> Array:
        """The weighted sum over the last axis."""
        values = xp.broadcast_to(values, (*xp.shape(values)[:-1], self.problem.rows))
        return row_sum(values, xp.ones_like(self.y) if self.multiplier is None else self.multiplier)

    def mean(self, values: Array) -> Array:
        """The weighted mean over the last axis."""
        return self.total(values) / self.total(xp.ones(()))

    def vector(self, values: Sequence[Array]) -> Array:
        """X'u, from each parameter's u by row."""
        return xp.concatenate([design.rmatvec(self._for_each_row(u)) for design, u in zip(self.designs, values)])

    def matrix(self, weights: Sequence[Sequence[Array]] | Array | Stacked) -> Square:
        """X'WX, from the k × k entries of W by row."""
        if isinstance(weights, Stacked) and not self.problem.is_sparse:
            groups = list(self.problem.layout.groups.values())
            parts = {(a, b): self._of_groups(weights, a, b) for a in groups for b in groups if b.start <= a.start}
            whole = xp.block([[parts[a, b] if (a, b) in parts else parts[b, a].T for b in groups] for a in groups])
            is_held = self.problem.is_held
            return whole if self.problem.held is None else xp.where(is_held | is_held[:, None], 0, whole)
        return cross_product(self.designs, lambda i, j: self._for_each_row(weights[i][j]), self.problem.pattern)

    def diagonal_matrix(self, weights: Sequence[Array]) -> Square:
        """X'WX for a diagonal W, from its k entries by row."""
        if self.problem.pattern is not None:
            return self.matrix([[w * (i == j) for j in range(len(weights))] for i, w in enumerate(weights)])
        return block_diagonal([design.gram(self._for_each_row(w), design) for design, w in zip(self.designs, weights)])

    def _of_groups(self, weights: Stacked, first: range, second: range) -> Array:
        """The part of X'WX for the elements of two parameters, in code whose length does not depend on their sizes."""
        x, z, k = self._whole_designs[first.start], self._whole_designs[second.start], len(weights)
        (i, j), places = _distinct_pairs(len(first), len(second), first == second)
        entries = weights.values.reshape(-1, k * k)[:, (first.start + i) * k + second.start + j]
        entries = xp.broadcast_to(self.weighted(entries.T), (len(i), self.problem.rows))
        grams = _grams(x, z, entries)[places]
        return grams.transpose((0, 2, 1, 3)).reshape(len(first) * x.width, len(second) * z.width)

    def scaled_designs(self, values: Sequence[Array | float]) -> Array:
        """The designs side by side, of shape (rows, coefficients), each row times its parameter's value."""
        return xp.concatenate([self.dense_design(j).T * u for j, u in enumerate(values)]).T

    def _for_each_row(self, values: Array) -> Array:
        return xp.broadcast_to(self.weighted(values), self.y.shape)


def _distinct_pairs(first: int, second: int, symmetric: bool) -> tuple[Any, np.ndarray]:
    """The lines and columns of a matrix's distinct entries, and for every entry its place among those."""
    pairs = np.tril_indices(first) if symmetric else tuple(np.indices((first, second)).reshape(2, -1))
    places = np.zeros((first, second), int)
    places[pairs] = np.arange(len(pairs[0]))
    return pairs, np.maximum(places, places.T) if symmetric else places


def _grams(x: Design, z: Design, weights: Array) -> Array:
    """X'WZ for each line of weights."""
    if x.width * z.width > _MOST_PAIRS:
        return control.map(lambda own: x.gram(own, z), weights)
    ((a, b), places), rows = _distinct_pairs(x.width, z.width, x is z), weights.shape[1]
    return (weights @ (x.dense(rows).T[a] * z.dense(rows).T[b]).T)[:, places]


class Blocks:
    """All rows of a problem, visited in blocks that fit the cache. What absent rows hold cannot be seen.

    Where the rows are sharded, each device adds up its own and only the sums travel. `fold` then sees one block.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._sharded = shard_count(problem.y) > 1
        self._length = (
            problem.rows if self._sharded else tuning.block_rows(problem.rows, problem.layout.size, problem.is_sparse)
        )
        if mode.eager:
            self._length = max(self._length, tuning.eager_block_rows(problem.rows, problem.layout.size))
        self._count = -(-problem.rows // self._length)
        self._stand_in = None
        if problem.masked:
            first = xp.argmax(problem.present)
            self._stand_in = control.stop_gradient(problem.map_rows(lambda values: row_at(values, first)))
        self._only = Block(self._cleaned(problem), reused=True) if self._count == 1 else None

    def fold(self, function: Callable[[T, Block], T], initial: T, stride: int = 1) -> T:
        """Carry a value through the blocks, or through every stride-th. All other sums are made of this one."""
        if self._only is not None:
            return function(initial, self._only)
        steps = -(-self._count // stride)
        return control.fori_loop(0, steps, lambda step, value: function(value, self._block(step * stride)), initial)

    def sum(self, function: Callable[[Block], T], stride: int = 1) -> T:
        """Add up a pytree over the blocks."""
        if self._sharded:
            sums = _on_each_shard(
                self.gathered().problem,
                lambda own: jax.tree.map(lambda x: xp.asarray(x)[None], Blocks(own).sum(function, stride)),
            )
            return jax.tree.map(lambda parts: parts.sum(0), sums)
        if self._only is not None:
            return function(self._only)
        once = control.shared(lambda part: function(Block(part)))
        zeros = control.zeros_from(once, self._block(0).problem)
        return self.fold(lambda total, block: jax.tree.map(xp.add, total, once(block.problem)), zeros, stride)

    def total(self, function: RowFunction[Array], coef: Array) -> Array:
        """The weighted sum of function(y, eta, known) over the rows."""
        return self.sum(lambda block: block.total(block.map(function, block.predictors(coef))))

    def maximum(self, function: Callable[[Block], Array], shape: tuple[int, ...] = ()) -> Array:
        """The largest value over the rows, which are on the first axis of what the function gives."""
        return self.fold(lambda most, block: xp.maximum(most, function(block).max(0)), xp.full(shape, -xp.inf, float))

    def gathered(self, stride: int = 1) -> Block:
        """All rows, or every stride-th, as one block: for a search that has to hold them side by side."""
        if stride == 1 and self._only is not None:
            return self._only
        return Block(self._cleaned(self.problem.map_rows(self._every(stride))))

    def by_row(self, function: Callable[[Block], Any]) -> Any:
        """A result for each row, with the rows on its first axis."""
        return by_row(self.problem, lambda block: function(Block(self._cleaned(block.problem))))

    def _every(self, stride: int) -> Callable[[Array], Array]:
        """Each shard counts from its own first row, so that no row moves."""
        if not self._sharded:
            return lambda values: values[::stride]
        return lambda values: on_each_shard(lambda own: own[0][::stride], (values, self.problem.y))

    def _cleaned(self, part: Problem) -> Problem:
        """Absent rows become copies of a present one, since 0 × NaN would not remove them."""
        if self._stand_in is None:
            return part
        present = part.present

        def clean(values: Array, stand_in: Array) -> Array:
            if not xp.ndim(values):
                return values
            return xp.where(present.reshape((-1,) + (1,) * (values.ndim - 1)), values, stand_in)

        cleaned = jax.tree.map(clean, part.data_only, self._stand_in.data_only)
        return part.with_data(replace(cleaned, weights=xp.where(present, part.weights, 0), masked=False))

    def _block(self, index: Array | int) -> Block:
        length, rows = self._length, self.problem.rows
        first = xp.minimum(index * length, rows - length)
        part = self._cleaned(self.problem.map_rows(lambda values: control.slice_rows(values, first, length)))
        if rows % length:
            # The last block overlaps the one before it.
            fresh = (first + xp.arange(length) >= index * length).astype(part.y.dtype)
            part = replace(part, weights=fresh if part.weights is None else fresh * part.weights)
        return Block(part)


def _on_each_shard(problem: Problem, function: Callable[[Problem], T]) -> T:
    return on_each_shard(lambda own: function(problem.with_data(own)), problem.data_only)


def by_row(problem: Problem, function: Callable[[Block], Any]) -> Any:
    """A result for each row as it stands, absent ones too, computed a block at a time. Rows are on its first axis."""
    if shard_count(problem.y) > 1:
        return _on_each_shard(problem, lambda own: by_row(own, function))
    length = tuning.block_rows(problem.rows, problem.layout.size, problem.is_sparse)
    if problem.rows == length:
        return function(Block(problem))
    count = -(-problem.rows // length)

    def of_block(first: Array) -> Any:
        return function(Block(problem.map_rows(lambda values: control.slice_rows(values, first, length))))

    def join(parts: Array) -> Array:
        whole = parts[:-1].reshape(-1, *parts.shape[2:])
        return xp.concatenate([whole, parts[-1, count * length - problem.rows :]])

    return jax.tree.map(join, control.map(of_block, xp.minimum(xp.arange(count) * length, problem.rows - length)))
