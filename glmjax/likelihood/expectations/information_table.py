"""The expected information of a family, tabulated once for all rows and data sets.

It is a function of the family's few linear predictors alone. A parameter that only shifts or stretches the response
drops out of it. In the one or two that may remain, it is interpolated by a polynomial on each cell of a grid. A cell
whose integrals or polynomial miss their accuracy holds NaN, and its rows are then integrated one by one.
"""

from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.backend.execution import probe
from glmjax.jaxtools import caches
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.differentiation import Matrix, Predictors, with_slope
from glmjax.likelihood.expectations import expectation
from glmjax.likelihood.links import is_dimensionless
from glmjax.likelihood.properties.equivariance import Equivariance, equivariance
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.special import polynomial

# Each predictor runs from -5 to 11, which under the log link is from 0.007 to 60,000.
_LOWEST, _WIDTH, _CELLS, _NODES = -5.0, 4.0, 4, 24
_MOST_AXES = 2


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
        k, values = len(eta), self._interpolated(eta)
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
            values = xp.einsum("abne,n->abe", values[:, :, cell], xp.stack([x**n for n in range(_NODES)]))
        cell, x = _located(eta[self.axes[0]])

        def of_cell(options: Array) -> Array:
            # Unlike indexing, this is vectorised across the rows.
            return reduce(lambda chosen, j: xp.where(cell == j, options[j], chosen), range(1, _CELLS), options[0])

        return [polynomial(x, list(map(of_cell, entry.T))) for entry in xp.moveaxis(values, 2, 0)]

    def _rates(self, eta: Predictors) -> list[Array | float]:
        """How fast each predictor moves the standard response, in the units of the table."""
        moves, free = self.moves, self.row.free
        theta, slopes = tuple(self.row.parameters(eta)[name] for name in free), self.row.parameter_slopes(eta)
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
    coefficients = np.empty((_CELLS, _NODES) * len(axes) + (size,), float_type())
    for cells in product(range(_CELLS), repeat=len(axes)):
        coefficients[tuple(part for cell in cells for part in (cell, slice(None)))] = _of_cell(row, moves, axes, cells)
    return InformationTable(row, moves, axes, coefficients) if np.isfinite(coefficients).any() else None


def _of_cell(row: RowLikelihood, moves: Equivariance, axes: tuple[int, ...], cells: tuple[int, ...]) -> np.ndarray:
    """The coefficients of the powers in one cell, from integrals at its Chebyshev nodes."""
    nodes, k = chebyshev.chebpts1(_NODES), len(row.free)
    grid = np.array(list(product(*(_LOWEST + _WIDTH * (cell + (1 + nodes) / 2) for cell in cells))))
    eta = np.ones((k, len(grid)), float_type())
    eta[list(axes)] = grid.T
    matrices, errors = probe(_integrated, (row, moves, axes), tuple(eta))
    with np.errstate(all="ignore"):
        logs, (i, j) = np.log(np.diagonal(matrices, 0, 1, 2)), np.tril_indices(k)
        values = np.where(i == j, logs[:, i], matrices[:, i, j] / np.exp((logs[:, i] + logs[:, j]) / 2))
        values = values.reshape((_NODES,) * len(axes) + (-1,))
        series = _on_each_axis(np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1)), values)
        # The last terms of a Chebyshev series measure what it leaves out.
        error = sum(np.abs(np.take(series, [-2, -1], axis)).max() for axis in range(len(axes)))
        powers = [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, _NODES - 1 - n)) for n in range(_NODES)]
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
