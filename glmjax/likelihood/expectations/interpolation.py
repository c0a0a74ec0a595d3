"""Expectations for many rows from a few integrals, by Chebyshev interpolation in the linear predictors.

Rows that differ only in their primary predictor have expectations that are one smooth function of it. On a stretch of
that predictor, the polynomial through Chebyshev nodes serves them all, once it has passed a test against some of the
rows themselves. That suits one large data set, and any expectation.

A batch of small data sets has too few rows to a stretch. But the expected information is a function of the predictors
alone, so it is tabulated once for a family. A parameter that only shifts or stretches the response drops out of it,
and in the one or two that may remain there is a polynomial on each cell of a grid. A cell that misses its accuracy
holds NaN, and its rows go by stretches.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import product
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from glmjax import tolerances
from glmjax.backend import control, tuning, xp
from glmjax.backend.execution import probe
from glmjax.backend.mode import mode
from glmjax.jaxtools import caches
from glmjax.jaxtools.shards import localised
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Matrix, Predictors, replaced, with_slope
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.expectations.row_expectations import expected_information
from glmjax.likelihood.links import is_dimensionless
from glmjax.likelihood.properties.equivariance import Equivariance, equivariance
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.special import polynomial

_FEWEST_ROWS = 129
_STRETCH_NODES = 48
# In the table each predictor runs from -5 to 11, which under the log link is from 0.007 to 60,000.
_LOWEST, _WIDTH, _CELLS = -5.0, 4.0, 4
_CELL_NODES = 24
_MOST_AXES = 2

T = TypeVar("T")
RowFunction = Callable[[Array, Predictors, Known], T]
Rows = tuple[Array, Predictors, Known]  # the responses, with arrays or scalars for the rest


def information_by_row(row: RowLikelihood, rows: Rows, primary: int, strict: bool, integrates: bool) -> Matrix:
    """Each row's expected information about its linear predictors, from as few integrals as will do.

    Args:
        row: the log-likelihood.
        rows: the data.
        primary: the position of the predictor in which the rows differ most.
        strict: whether an integral that missed its accuracy gives NaN.
        integrates: if False and the family has a table, rows beyond it get NaN, and no integral is compiled.
    """

    def of_row(y: Array, eta: Predictors, known: Known) -> Matrix:
        return expected_information(row, y, eta, known, strict)

    if traits(row).exponential or row.density.points:
        return _each(of_row, rows)
    # An eager run has too few rows to repay a table.
    _, _, known = rows
    table = None if known or mode.eager or row.vectors else information_table(row)
    if table is None:
        return interpolated(of_row, rows, primary, _information_scales)
    if not integrates:
        return _each(lambda _, eta, __: table.at(eta), rows)

    def from_table(y: Array, eta: Predictors, _: Known) -> Matrix:
        return jax.tree.map(lambda entry: xp.where(table.holds(y, eta), entry, xp.nan), table.at(eta))

    return interpolated(of_row, rows, primary, _information_scales, from_table)


def interpolated(
    function: RowFunction[T],
    rows: Rows,
    primary: int,
    scales: Callable[[T], T],
    shortcut: RowFunction[T] | None = None,
) -> T:
    """A costly function of each row that does not depend on y, by stretches of the `primary` predictor.

    `scales` gives the size against which the error of each result counts. A `shortcut` gives the same as the function
    at little cost, or NaN. Then only the rows for which it fails are computed.
    """
    y, _, _ = rows
    if len(y) < _FEWEST_ROWS and shortcut is None:
        return _each(function, rows)
    return _by_stretches(function, scales, shortcut, primary, jax.tree.map(lambda x: xp.asarray(x, y.dtype), rows))


def _each(function: RowFunction[T], rows: Rows) -> T:
    y, eta, known = rows
    return control.map_vectors(function, y, *localised((eta, known)))


def _information_scales(matrix: Matrix) -> Matrix:
    """The size against which the error of each entry counts."""
    roots = [xp.sqrt(matrix[j][j]) for j in range(len(matrix))]
    return tuple(tuple(a * b for b in roots) for a in roots)


def moment_scales(moments: tuple[Array, Array]) -> tuple[Array, Array]:
    """The same for a mean and a variance. A mean that keeps its sign keeps its digits, however small it gets."""
    mean, variance = moments
    one_sided = (mean > 0).all() | (mean < 0).all()
    return xp.where(one_sided, xp.abs(mean), xp.sqrt(mean**2 + variance)), variance


@cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many nodes in [-1, 1], and the matrix that turns the values there into a Chebyshev series."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


class _Work(NamedTuple, Generic[T]):
    """The state of the interpolation."""

    results: T
    waiting: Array  # the rows that have no result yet
    width: Array  # of the next stretch
    setbacks: Array


def _by_stretches_jvp(
    function: RowFunction[T],
    scales: Callable[[T], T],
    shortcut: RowFunction[T] | None,
    primary: int,
    primals: tuple[Rows],
    tangents: tuple[Rows],
) -> tuple[T, T]:
    # The polynomial knows nothing of how the other arguments act.
    return jax.jvp(lambda arguments: control.map_vectors(function, *arguments), primals, tangents)


@control.with_derivative(_by_stretches_jvp, nondiff_argnums=(0, 1, 2, 3))
def _by_stretches(
    function: RowFunction[T],
    scales: Callable[[T], T],
    shortcut: RowFunction[T] | None,
    primary: int,
    arguments: Rows,
) -> T:
    """Each turn integrates at one stretch's nodes or else at some rows, so that the integral is compiled once."""
    y, eta, known = arguments
    rows = len(y)
    length = tuning.integrals_at_once(rows)
    x = xp.broadcast_to(eta[primary], rows)
    others = [leaf for leaf in jax.tree.leaves((eta[:primary], eta[primary + 1 :], known)) if leaf.ndim]
    slots = np.arange(length)
    is_node = slots < _STRETCH_NODES
    nodes = np.resize(_chebyshev(_STRETCH_NODES)[0], length).astype(x.dtype)

    @control.shared
    def compute(index: Array, own_x: Array) -> T:
        own_y, own_eta, own_known = jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, arguments)
        return control.map_vectors(function, own_y, replaced(own_eta, primary, own_x), own_known)

    def advance(work: _Work[T]) -> _Work[T]:
        alike = work.waiting & xp.isfinite(x)
        for leaf in others:
            alike &= leaf == leaf[xp.argmax(work.waiting)]
        low = xp.min(x, where=alike, initial=xp.inf)
        hopeful = (alike.sum() > length) & (work.setbacks < 2 + rows / length / 3)
        chosen = xp.where(hopeful, alike & (x <= low + work.width), work.waiting)
        count = chosen.sum()
        radius = (xp.max(x, where=chosen, initial=-xp.inf) - low) / 2
        by_nodes = hopeful & (count > length)

        # The slots that the nodes leave hold the rows of the test, spread over those chosen.
        spread = xp.maximum(slots - _STRETCH_NODES, 0) * (count - 1) // (length - _STRETCH_NODES - 1)
        index = xp.searchsorted(xp.cumsum(chosen), 1 + xp.where(by_nodes, spread, xp.minimum(slots, count - 1)))
        values = compute(index, xp.where(by_nodes & is_node, low + radius * (1 + nodes), x[index]))

        def from_nodes() -> _Work[T]:
            positions = xp.where(chosen & (radius > 0), (x - low) / radius - 1, 0)
            guesses, error = _polynomial_guess(values, scales, positions, index[_STRETCH_NODES:])
            passed = error < tolerances.negligible()
            results = jax.tree.map(partial(xp.where, chosen & passed), guesses, work.results)
            width = xp.where(passed, 1.5 * work.width, radius)
            return _Work(results, work.waiting & ~(chosen & passed), width, work.setbacks + ~passed)

        def from_rows() -> _Work[T]:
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
    count = _STRETCH_NODES
    _, to_series = _chebyshev(count)
    table = xp.stack(leaves)
    sizes = xp.stack(jax.tree.leaves(scales(jax.tree.map(lambda leaf: leaf[:count], values))))
    # A size often grows exponentially, so its log is interpolated, and the value as a share of it.
    coefficients = xp.concatenate([xp.log(sizes), table[:, :count] / sizes]) @ to_series.T.astype(table.dtype)

    def clenshaw(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient[:, None] + 2 * positions * pair[0] - pair[1], pair[0]), None

    zeros = xp.zeros((len(coefficients), len(positions)), table.dtype)
    (last, before), _ = control.scan(clenshaw, (zeros, zeros), coefficients.T[::-1])
    log_sizes, shares = (last - positions * before).reshape(2, len(table), -1)
    guesses = xp.exp(log_sizes) * shares
    misses = xp.abs(guesses[:, tested] - table[:, count:]) / xp.exp(log_sizes[:, tested])
    error = xp.max(xp.concatenate([xp.abs(coefficients[:, -4:]).ravel(), misses.ravel()]))
    return jax.tree.unflatten(structure, list(guesses)), error


class InformationTable(NamedTuple):
    """The expected information of a family at its standard location and scale.

    Attributes:
        row: the family's log-likelihood.
        moves: which parameters shift and stretch the response.
        axes: the positions of the other parameters.
        coefficients: for each axis a cell and a power, and then the entries of the lower triangle: the log of each
            on the diagonal, and off it the correlation.
    """

    row: RowLikelihood
    moves: Equivariance
    axes: tuple[int, ...]
    coefficients: np.ndarray

    def at(self, eta: Predictors) -> Matrix:
        """One row's expected information about its linear predictors, or NaN where the table has none."""
        k = len(eta)
        values = self._interpolated(eta)
        entries = dict(zip([(i, j) for i in range(k) for j in range(i + 1)], values))
        roots = [xp.exp(entries[j, j] / 2) * rate for j, rate in enumerate(self._rates(eta))]
        return tuple(
            tuple(roots[i] * roots[j] * (1 if i == j else entries[max(i, j), min(i, j)]) for j in range(k))
            for i in range(k)
        )

    def holds(self, y: Array, eta: Predictors) -> Array | bool:
        """Whether the density at a row's own response is the standard one, moved, as probing found it to be."""
        if len(self.axes) == len(eta):
            return True
        theta = tuple(self.row.parameters(eta)[name] for name in self.row.free)
        shift, factor = self.moves.shift_and_factor(theta)
        return self.moves.holds(replace(self.row, linked=False), (y - shift) / factor, theta, {})

    def _interpolated(self, eta: Predictors) -> list[Array]:
        values = xp.asarray(self.coefficients)
        if not self.axes:
            return list(values)
        if len(self.axes) == 2:
            # The later parameter is usually a constant, and is then dealt with once for all rows.
            cell, x = _located(eta[self.axes[1]])
            values = xp.einsum("abne,n->abe", values[:, :, cell], xp.stack([x**n for n in range(_CELL_NODES)]))
        cell, x = _located(eta[self.axes[0]])

        def of_cell(options: Array) -> Array:
            # Unlike indexing, this is vectorised across the rows.
            return reduce(lambda chosen, j: xp.where(cell == j, options[j], chosen), range(1, _CELLS), options[0])

        return [polynomial(x, list(map(of_cell, entry.T))) for entry in xp.moveaxis(values, 2, 0)]

    def _rates(self, eta: Predictors) -> list[Array | float]:
        """How fast each predictor moves the standard response, in the units of the table."""
        moves, free = self.moves, self.row.free
        theta = tuple(self.row.parameters(eta)[name] for name in free)
        slopes = self.row.parameter_slopes(eta)
        rates: list[Array | float] = [1.0] * len(eta)
        if moves.location is not None:
            rates[moves.location] = slopes[moves.location] / moves.shift_and_factor(theta)[1]
        if moves.scale is not None:
            here, there = (
                with_slope(lambda at: xp.log(moves.stretch.factor(at[0])), 0, (xp.asarray(value),))[1]
                for value in (theta[moves.scale], moves.stretch.standard)
            )
            rates[moves.scale] = slopes[moves.scale] * here / there
        return rates


def _located(eta: Array) -> tuple[Array, Array]:
    """The cell of a predictor, and its place there from -1 to 1, which is NaN outside the grid."""
    position = (eta - _LOWEST) / _WIDTH
    cell = xp.clip(xp.floor(position), 0, _CELLS - 1)
    return cell.astype(int), xp.where((position >= 0) & (position <= _CELLS), 2 * (position - cell) - 1, xp.nan)


@caches.cached
def information_table(row: RowLikelihood) -> InformationTable | None:
    """The table of a row that has no known arguments, or None if it would take too many axes or hold nothing."""
    moves = equivariance(replace(row, linked=False))
    axes = tuple(j for j in range(len(row.free)) if j not in (moves.location, moves.scale))
    if len(axes) > _MOST_AXES or not all(is_dimensionless(row.density.links[row.free[j]]) for j in axes):
        return None
    size = len(row.free) * (len(row.free) + 1) // 2
    coefficients = np.empty((_CELLS, _CELL_NODES) * len(axes) + (size,), float_type())
    for cells in product(range(_CELLS), repeat=len(axes)):
        coefficients[tuple(part for cell in cells for part in (cell, slice(None)))] = _of_cell(row, moves, axes, cells)
    return InformationTable(row, moves, axes, coefficients) if np.isfinite(coefficients).any() else None


def _of_cell(row: RowLikelihood, moves: Equivariance, axes: tuple[int, ...], cells: tuple[int, ...]) -> np.ndarray:
    """The coefficients of the powers in one cell, from integrals at its Chebyshev nodes."""
    nodes, to_series = _chebyshev(_CELL_NODES)
    k = len(row.free)
    grid = np.array(list(product(*(_LOWEST + _WIDTH * (cell + (1 + nodes) / 2) for cell in cells))))
    eta = np.ones((k, len(grid)), float_type())
    eta[list(axes)] = grid.T
    matrices, errors = probe(_integrated, (row, moves, axes), tuple(eta))
    with np.errstate(all="ignore"):
        logs = np.log(np.diagonal(matrices, 0, 1, 2))
        i, j = np.tril_indices(k)
        values = np.where(i == j, logs[:, i], matrices[:, i, j] / np.exp((logs[:, i] + logs[:, j]) / 2))
        values = values.reshape((_CELL_NODES,) * len(axes) + (-1,))
        series = _on_each_axis(to_series, values)
        # The last terms of a Chebyshev series measure what it leaves out.
        error = sum(np.abs(np.take(series, [-2, -1], axis)).max() for axis in range(len(axes)))
        powers = [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, _CELL_NODES - 1 - n)) for n in range(_CELL_NODES)]
        accurate = errors.max() <= expectation.ACCURACY and error <= tolerances.half_precision() / 10
        return _on_each_axis(np.transpose(powers), series) * (1 if accurate else np.nan)


def _on_each_axis(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix applied along every axis but the last."""
    for axis in range(values.ndim - 1):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _integrated(row: RowLikelihood, moves: Equivariance, axes: tuple[int, ...], eta: Predictors) -> tuple[Array, Array]:
    """The information at each setting, and its error: about the predictors of the axes, and the other parameters."""

    def of_setting(at: Predictors) -> tuple[Array, Array]:
        theta = moves.standard(tuple(row.parameters(at)[name] for name in row.free))
        distribution = replace(row, linked=False).distribution(theta, {})
        matrix, error = expectation.expected_information(distribution, False)
        slopes = xp.stack([slope if j in axes else 1.0 for j, slope in enumerate(row.parameter_slopes(at))])
        return matrix * slopes * slopes[:, None], error

    return control.vmap(of_setting)(eta)
