"""Expectations for many rows from a few integrals.

Rows that differ only in their primary linear predictor have expectations that are one smooth function of it. On a
stretch of that predictor, the polynomial through Chebyshev nodes serves them all, once it has passed a test against
some of the rows themselves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, tuning, xp
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Matrix, Predictors, replaced
from glmjax.model.blocks import Block, RowFunction

_FEWEST_ROWS = 129
_NODES = np.polynomial.chebyshev.chebpts1(48)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))

T = TypeVar("T")
Arguments = tuple[Array, Predictors, Known]


def information_scales(matrix: Matrix) -> Matrix:
    """The size against which the error of each entry counts."""
    roots = [xp.sqrt(matrix[j][j]) for j in range(len(matrix))]
    return tuple(tuple(a * b for b in roots) for a in roots)


def moment_scales(moments: tuple[Array, Array]) -> tuple[Array, Array]:
    """The same for a mean and a variance. A mean that keeps its sign keeps its digits, however small it gets."""
    mean, variance = moments
    one_sided = (mean > 0).all() | (mean < 0).all()
    return xp.where(one_sided, xp.abs(mean), xp.sqrt(mean**2 + variance)), variance


def interpolated(
    block: Block,
    function: RowFunction[T],
    eta: Predictors,
    scales: Callable[[T], T],
    shortcut: RowFunction[T] | None = None,
) -> T:
    """A costly function of each row that does not depend on y, as `block.map` would give it.

    A `shortcut` gives the same at little cost, or NaN. Then only the rows for which it fails are computed.
    """
    if block.problem.rows < _FEWEST_ROWS and shortcut is None:
        return block.map(function, eta)
    arguments = jax.tree.map(lambda x: xp.asarray(x, block.y.dtype), (block.y, tuple(eta), block.known))
    return _by_row(function, scales, shortcut, block.problem.layout.primary, arguments)


class _Work(NamedTuple):
    """The state of the interpolation."""

    results: Any
    waiting: Array  # the rows that have no result yet
    width: Array  # of the next stretch
    setbacks: Array


def _by_row_jvp(
    function: Any, scales: Any, shortcut: Any, primary: int, primals: tuple[Arguments], tangents: Any
) -> Any:
    # The polynomial knows nothing of how the other arguments act.
    return jax.jvp(lambda arguments: control.map_vectors(function, *arguments), primals, tangents)


@control.with_derivative(_by_row_jvp, nondiff_argnums=(0, 1, 2, 3))
def _by_row(
    function: RowFunction[T],
    scales: Callable[[T], T],
    shortcut: RowFunction[T] | None,
    primary: int,
    arguments: Arguments,
) -> T:
    """Each turn integrates at one stretch's nodes or else at some rows, so that the integral is compiled once."""
    y, eta, known = arguments
    rows, length = len(y), tuning.integrals_at_once(len(y))
    x = xp.broadcast_to(eta[primary], rows)
    others = [leaf for leaf in jax.tree.leaves((eta[:primary], eta[primary + 1 :], known)) if leaf.ndim]
    slots = np.arange(length)
    is_node, nodes = slots < len(_NODES), np.resize(_NODES, length).astype(x.dtype)

    @control.shared
    def compute(index: Array, own_x: Array) -> T:
        own_y, own_eta, own_known = jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, arguments)
        return control.map_vectors(function, own_y, replaced(own_eta, primary, own_x), own_known)

    def advance(work: _Work) -> _Work:
        alike = work.waiting & xp.isfinite(x)
        for leaf in others:
            alike &= leaf == leaf[xp.argmax(work.waiting)]
        low = xp.min(x, where=alike, initial=xp.inf)
        hopeful = (alike.sum() > length) & (work.setbacks < 2 + rows / length / 3)
        chosen = xp.where(hopeful, alike & (x <= low + work.width), work.waiting)
        count, radius = chosen.sum(), (xp.max(x, where=chosen, initial=-xp.inf) - low) / 2
        by_nodes = hopeful & (count > length)

        # The slots that the nodes leave hold the rows of the test, spread over those chosen.
        spread = xp.maximum(slots - len(_NODES), 0) * (count - 1) // (length - len(_NODES) - 1)
        index = xp.searchsorted(xp.cumsum(chosen), 1 + xp.where(by_nodes, spread, xp.minimum(slots, count - 1)))
        values = compute(index, xp.where(by_nodes & is_node, low + radius * (1 + nodes), x[index]))

        def from_nodes() -> _Work:
            positions = xp.where(chosen & (radius > 0), (x - low) / radius - 1, 0)
            guesses, error = _polynomial_guess(values, scales, positions, index[len(_NODES) :])
            passed = error < tolerances.negligible()
            results = jax.tree.map(partial(xp.where, chosen & passed), guesses, work.results)
            width = xp.where(passed, 1.5 * work.width, radius)
            return _Work(results, work.waiting & ~(chosen & passed), width, work.setbacks + ~passed)

        def from_rows() -> _Work:
            results = jax.tree.map(lambda old, new: old.at[index].set(new), work.results, values)
            return _Work(results, work.waiting.at[index].set(False), 2 * work.width, work.setbacks + hopeful)

        return control.cond(by_nodes, from_nodes, from_rows)

    if shortcut is None:
        results = jax.tree.map(
            lambda leaf: xp.full(rows, xp.nan, leaf.dtype), control.zeros_from(compute, slots, nodes)
        )
    else:
        results = control.map_vectors(shortcut, *arguments)
    waiting = xp.isnan(sum(jax.tree.leaves(results)))
    first = _Work(results, waiting, xp.full((), xp.inf, x.dtype), xp.zeros((), int))
    return control.while_loop(lambda work: work.waiting.any(), advance, first).results


def _polynomial_guess(values: T, scales: Callable[[T], T], positions: Array, tested: Array) -> tuple[T, Array]:
    """The values at positions in [-1, 1] from those at the nodes, and the largest relative error that shows."""
    leaves, structure = jax.tree.flatten(values)
    count = len(_NODES)
    table = xp.stack(leaves)
    sizes = xp.stack(jax.tree.leaves(scales(jax.tree.map(lambda leaf: leaf[:count], values))))
    # A size often grows exponentially, so its log is interpolated, and the value as a share of it.
    coefficients = xp.concatenate([xp.log(sizes), table[:, :count] / sizes]) @ _TO_COEFFICIENTS.T.astype(table.dtype)

    def clenshaw(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient[:, None] + 2 * positions * pair[0] - pair[1], pair[0]), None

    zeros = xp.zeros((len(coefficients), len(positions)), table.dtype)
    (last, before), _ = control.scan(clenshaw, (zeros, zeros), coefficients.T[::-1])
    log_sizes, shares = (last - positions * before).reshape(2, len(table), -1)
    guesses = xp.exp(log_sizes) * shares
    misses = xp.abs(guesses[:, tested] - table[:, count:]) / xp.exp(log_sizes[:, tested])
    error = xp.max(xp.concatenate([xp.abs(coefficients[:, -4:]).ravel(), misses.ravel()]))
    return jax.tree.unflatten(structure, list(guesses)), error
