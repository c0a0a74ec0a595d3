"""Sums over rows. A row is differentiated with respect to its few predictors; matrix products do the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax import devices
from glmjax.likelihood.density import PRIOR_WEIGHT, Known, Predictors
from glmjax.model.problem import Problem

_NARROW = 12

T = TypeVar("T")
RowFunction = Callable[[Array, Predictors, Known], T]


class Block:
    """Some rows of a problem, with the rows on the last axis."""

    def __init__(self, problem: Problem, reused: bool = False) -> None:
        self.problem = problem
        self.y, self.offsets, self.present = problem.y, problem.offsets, problem.present
        self.columns = tuple(None if design is None else design.T for design in problem.designs)
        self.known, self.multiplier = dict(problem.known), problem.weights
        dispersion = problem.row.density.dispersion
        if dispersion is not None and problem.profiled:
            self.known[dispersion] = 1.0
        elif dispersion is not None and problem.weights is not None:
            self.known[PRIOR_WEIGHT] = jnp.where(self.present, problem.weights, 1)
            self.multiplier = self.present.astype(self.y.dtype)
        self._products = [
            jnp.concatenate([x[j] * x[: j + 1] for j in range(len(x))])
            if reused and x is not None and devices.keeps_products(problem.rows, len(x))
            else None
            for x in self.columns
        ]

    def changes(self, coef: Array) -> Predictors:
        """X times coef for each parameter. A constant stays a scalar, so its functions are computed once."""
        return tuple(_combination(x, coef[part]) for x, part in zip(self.columns, self.problem.slices))

    def predictors(self, coef: Array) -> Predictors:
        """The linear predictors, offsets included."""
        return tuple(x if offset is None else x + offset for x, offset in zip(self.changes(coef), self.offsets))

    def map(self, function: RowFunction[T], eta: Predictors) -> T:
        """Apply function(y, eta, known) to each row."""
        arguments = (self.y, tuple(eta), self.known)
        axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, arguments)
        return jax.vmap(function, in_axes=axes)(*arguments)

    def weighted(self, values: Array) -> Array:
        return values if self.multiplier is None else values * self.multiplier

    def total(self, values: Array) -> Array:
        """The weighted sum over the last axis."""
        values = jnp.broadcast_to(values, (*jnp.shape(values)[:-1], self.problem.rows))
        return values @ (jnp.ones_like(self.y) if self.multiplier is None else self.multiplier)

    def vector(self, values: Sequence[Array]) -> Array:
        """X'u, from each parameter's u by row."""
        return jnp.concatenate([self._project(x, u) for x, u in zip(self.columns, values)])

    def matrix(self, weights: Sequence[Sequence[Array]] | Array) -> Array:
        """X'WX, from the k × k entries of W by row."""
        k = len(self.columns)
        lower = {(i, j): self._cross(i, j, weights[i][j]) for i in range(k) for j in range(i + 1)}
        return jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in range(k)] for i in range(k)])

    def scaled_designs(self, values: Sequence[Array | float]) -> Array:
        """The designs side by side, of shape (rows, p), each row times its parameter's value."""
        parts = [(u * jnp.ones_like(self.y))[None] if x is None else x * u for x, u in zip(self.columns, values)]
        return jnp.concatenate(parts).T

    def _project(self, x: Array | None, values: Array) -> Array:
        if x is None:
            return self.total(values)[None]
        values = jnp.broadcast_to(self.weighted(values), self.y.shape)
        # A wide design is read as it lies in memory: transposing it would cost as much as the product.
        return values @ x.T if len(x) > _NARROW else x @ values

    def _cross(self, i: int, j: int, weight: Array) -> Array:
        left, right, products = self.columns[i], self.columns[j], self._products[i]
        if left is None:
            return self._project(right, weight)[None, :]
        if right is None:
            return self._project(left, weight)[:, None]
        if i == j and products is not None:
            place = np.zeros((len(left), len(left)), int)
            place[np.tril_indices(len(left))] = np.arange(len(products))
            return (products @ jnp.broadcast_to(self.weighted(weight), self.y.shape))[np.maximum(place, place.T)]
        if i == j and devices.halves_products(len(left)):
            half = len(left) // 2
            top = devices.for_product(left[:half] * self.weighted(weight)) @ left[:half].T
            bottom = devices.for_product(left[half:] * self.weighted(weight)) @ left.T
            return jnp.block([[top, bottom[:, :half].T], [bottom]])
        return devices.for_product(left * self.weighted(weight)) @ right.T


def _combination(columns: Array | None, coef: Array) -> Array:
    if columns is None:
        return coef[0]
    return columns.T @ coef if len(columns) > _NARROW else coef @ columns


class Rows:
    """All rows of a problem, visited in blocks that fit the cache. Rows of weight zero cannot be seen."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._length = devices.block_rows(problem.rows, problem.size)
        self._stand_in = None
        if problem.masked:
            first = jnp.argmax(problem.present)
            self._stand_in = lax.stop_gradient(problem.map_rows(lambda values: values[first]))
        self._only = Block(self._cleaned(problem), reused=True) if problem.rows <= self._length else None

    def _cleaned(self, part: Problem) -> Problem:
        """Absent rows become copies of a present one, since 0 × NaN would not remove them."""
        if self._stand_in is None:
            return part
        present = part.present

        def clean(values: Array, stand_in: Array) -> Array:
            if not jnp.ndim(values):
                return values
            return jnp.where(present.reshape((-1,) + (1,) * (values.ndim - 1)), values, stand_in)

        cleaned = jax.tree.map(clean, replace(part, penalty=None), replace(self._stand_in, penalty=None))
        return replace(cleaned, weights=jnp.where(present, part.weights, 0), masked=False, penalty=part.penalty)

    def every(self, stride: int) -> Problem:
        """Every stride-th row, cleaned."""
        return self._cleaned(self.problem.map_rows(lambda values: values[::stride]))

    def whole(self) -> Block:
        """All rows as one block."""
        return self._only or Block(self._cleaned(self.problem))

    def _block(self, index: Array) -> Block:
        length, rows = self._length, self.problem.rows
        first = jnp.minimum(index * length, rows - length)
        part = self._cleaned(self.problem.map_rows(lambda values: lax.dynamic_slice_in_dim(values, first, length)))
        if rows % length:
            # The last block overlaps the one before it.
            fresh = (first + jnp.arange(length) >= index * length).astype(part.y.dtype)
            part = replace(part, weights=fresh if part.weights is None else fresh * part.weights)
        return Block(part)

    def fold(self, function: Callable[[T, Block], T], initial: T) -> T:
        """Carry a value through the blocks."""
        if self._only is not None:
            return function(initial, self._only)
        count = -(-self.problem.rows // self._length)
        return lax.fori_loop(0, count, lambda index, carried: function(carried, self._block(index)), initial)

    def sum(self, function: Callable[[Block], T], stride: int = 1) -> T:
        """Add up a pytree over the blocks, or over every stride-th."""
        if self._only is not None:
            return function(self._only)
        once = jax.jit(lambda index: function(self._block(index)))
        first = jnp.zeros((), int)
        zeros = jax.tree.map(jnp.zeros_like, once.eval_shape(first))
        indices = jnp.arange(0, -(-self.problem.rows // self._length), stride)
        return lax.scan(lambda total, index: (jax.tree.map(jnp.add, total, once(index)), None), zeros, indices)[0]

    def total(self, function: RowFunction[Array], coef: Array) -> Array:
        """The weighted sum of function(y, eta, known)."""
        return self.sum(lambda block: block.total(block.map(function, block.predictors(coef))))


def by_row(problem: Problem, function: Callable[[Block], Any]) -> Any:
    """Results for every row, absent ones too, computed a block at a time. Rows are on their first axis."""
    length = devices.block_rows(problem.rows, problem.size)
    if problem.rows == length:
        return function(Block(problem))
    count = -(-problem.rows // length)

    def one(first: Array) -> Any:
        return function(Block(problem.map_rows(lambda values: lax.dynamic_slice_in_dim(values, first, length))))

    def join(parts: Array) -> Array:
        whole = parts[:-1].reshape(-1, *parts.shape[2:])
        return jnp.concatenate([whole, parts[-1, count * length - problem.rows :]])

    return jax.tree.map(join, lax.map(one, jnp.minimum(jnp.arange(count) * length, problem.rows - length)))
