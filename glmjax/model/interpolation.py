"""Expectations for many rows from a few integrals.

Rows that differ only in their main linear predictor have expectations that are one smooth function of it. On a
stretch of that predictor, the polynomial through Chebyshev nodes serves them all, once it has passed a test against
some of the rows themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax import devices
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import Known, Predictors, replaced
from glmjax.likelihood.row_expectations import Matrix
from glmjax.model.blocks import Block, RowFunction

_FEWEST_ROWS = 129
_NODES = np.polynomial.chebyshev.chebpts1(48)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))

T = TypeVar("T")
Arguments = tuple[Array, Predictors, Known]


def information_scales(matrix: Matrix) -> Matrix:
    """The size against which the error of each entry counts."""
    roots = [jnp.sqrt(matrix[j][j]) for j in range(len(matrix))]
    return tuple(tuple(a * b for b in roots) for a in roots)


def moment_scales(moments: tuple[Array, Array]) -> tuple[Array, Array]:
    """The same for a mean and a variance. A mean that keeps its sign keeps its digits, however small it gets."""
    mean, variance = moments
    one_sided = (mean > 0).all() | (mean < 0).all()
    return jnp.where(one_sided, jnp.abs(mean), jnp.sqrt(mean**2 + variance)), variance


def interpolated(block: Block, function: RowFunction[T], eta: Predictors, scales: Callable[[T], T]) -> T:
    """`block.map(function, eta)`, for a costly function that does not depend on y."""
    if block.problem.rows < _FEWEST_ROWS:
        return block.map(function, eta)
    arguments = jax.tree.map(lambda x: jnp.asarray(x, block.y.dtype), (block.y, tuple(eta), block.known))
    return _by_row(function, scales, block.problem.main, arguments)


def _mapped(function: RowFunction[T], arguments: Arguments) -> T:
    return jax.vmap(function, jax.tree.map(lambda leaf: 0 if leaf.ndim else None, arguments))(*arguments)


class _Work(NamedTuple):
    results: Any
    waiting: Array  # the rows that have no result yet
    width: Array  # of the next stretch
    setbacks: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _by_row(function: RowFunction[T], scales: Callable[[T], T], main: int, arguments: Arguments) -> T:
    """Each turn integrates at one stretch's nodes or else at some rows, so that the integral is compiled once."""
    y, eta, known = arguments
    rows, length = len(y), devices.integrals_at_once(len(y))
    x = jnp.broadcast_to(eta[main], rows)
    others = [leaf for leaf in jax.tree.leaves((eta[:main], eta[main + 1 :], known)) if leaf.ndim]
    slots = np.arange(length)
    is_node, nodes = slots < len(_NODES), np.resize(_NODES, length).astype(x.dtype)

    @jax.jit
    def compute(index: Array, own_x: Array) -> T:
        own_y, own_eta, own_known = jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, arguments)
        return _mapped(function, (own_y, replaced(own_eta, main, own_x), own_known))

    def advance(work: _Work) -> _Work:
        alike = work.waiting & jnp.isfinite(x)
        for leaf in others:
            alike &= leaf == leaf[jnp.argmax(work.waiting)]
        low = jnp.min(x, where=alike, initial=jnp.inf)
        hopeful = (alike.sum() > length) & (work.setbacks < 2 + rows / length / 3)
        chosen = jnp.where(hopeful, alike & (x <= low + work.width), work.waiting)
        count, radius = chosen.sum(), (jnp.max(x, where=chosen, initial=-jnp.inf) - low) / 2
        by_nodes = hopeful & (count > length)

        # The slots that the nodes leave hold the rows of the test, spread over those chosen.
        spread = jnp.maximum(slots - len(_NODES), 0) * (count - 1) // (length - len(_NODES) - 1)
        index = jnp.searchsorted(jnp.cumsum(chosen), 1 + jnp.where(by_nodes, spread, jnp.minimum(slots, count - 1)))
        values = compute(index, jnp.where(by_nodes & is_node, low + radius * (1 + nodes), x[index]))

        def from_nodes() -> _Work:
            positions = jnp.where(chosen & (radius > 0), (x - low) / radius - 1, 0)
            guesses, error = _polynomial_guess(values, scales, positions, index[len(_NODES) :])
            passed = error < epsilon() ** 0.58
            results = jax.tree.map(partial(jnp.where, chosen & passed), guesses, work.results)
            width = jnp.where(passed, 1.5 * work.width, radius)
            return _Work(results, work.waiting & ~(chosen & passed), width, work.setbacks + ~passed)

        def from_rows() -> _Work:
            results = jax.tree.map(lambda old, new: old.at[index].set(new), work.results, values)
            return _Work(results, work.waiting.at[index].set(False), 2 * work.width, work.setbacks + hopeful)

        return lax.cond(by_nodes, from_nodes, from_rows)

    blank = jax.tree.map(lambda leaf: jnp.zeros(rows, leaf.dtype), compute.eval_shape(slots, nodes))
    first = _Work(blank, jnp.ones(rows, bool), jnp.full((), jnp.inf, x.dtype), jnp.zeros((), int))
    return lax.while_loop(lambda work: work.waiting.any(), advance, first).results


@_by_row.defjvp
def _by_row_jvp(function: Any, scales: Any, main: int, primals: tuple[Arguments], tangents: Any) -> Any:
    # The polynomial knows nothing of how the other arguments act.
    return jax.jvp(partial(_mapped, function), primals, tangents)


def _polynomial_guess(values: T, scales: Callable[[T], T], positions: Array, tested: Array) -> tuple[T, Array]:
    """The values at positions in [-1, 1] from those at the nodes, and the largest relative error that shows."""
    leaves, structure = jax.tree.flatten(values)
    count = len(_NODES)
    table = jnp.stack(leaves)
    sizes = jnp.stack(jax.tree.leaves(scales(jax.tree.map(lambda leaf: leaf[:count], values))))
    # A size often grows exponentially, so its log is interpolated, and the value as a share of it.
    coefficients = jnp.concatenate([jnp.log(sizes), table[:, :count] / sizes]) @ _TO_COEFFICIENTS.T.astype(table.dtype)

    def clenshaw(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient[:, None] + 2 * positions * pair[0] - pair[1], pair[0]), None

    zeros = jnp.zeros((len(coefficients), len(positions)), table.dtype)
    (last, before), _ = lax.scan(clenshaw, (zeros, zeros), coefficients.T, reverse=True)
    log_sizes, shares = jnp.split(last - positions * before, 2)
    guesses = jnp.exp(log_sizes) * shares
    misses = jnp.abs(guesses[:, tested] - table[:, count:]) / jnp.exp(log_sizes[:, tested])
    error = jnp.max(jnp.concatenate([jnp.abs(coefficients[:, -4:]).ravel(), misses.ravel()]))
    return jax.tree.unflatten(structure, list(guesses)), error
