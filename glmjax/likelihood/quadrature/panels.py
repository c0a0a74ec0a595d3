"""Rules that integrate or sum over one panel, from the polynomial through its nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 24
LEVELS = 80  # a panel of a sum holds NODES * 2**level integers


class Rule(NamedTuple):
    """For values at `nodes`, each matrix gives something of their polynomial. The first axis is the level."""

    nodes: np.ndarray  # in [0, 1] for an integral; whole numbers for a sum
    cumulative: np.ndarray  # its sum up to each node, over the panel's length
    slope: np.ndarray  # the derivative of that sum
    summary: np.ndarray  # its average, then its highest coefficients, which measure the error
    barycentric: np.ndarray  # the weights with which it is evaluated elsewhere


@cache
def panel_rule(discrete: bool) -> Rule:
    """Gauss-Lobatto, or its like on the integers. Both hold their ends, so no jump can hide between panels."""
    if discrete:
        levels = [_summation(NODES * 2.0**level) for level in range(LEVELS)]
    else:
        inner = legendre.Legendre.basis(NODES - 1).deriv().roots().real
        nodes = np.concatenate([[0.0], (inner + 1) / 2, [1.0]])
        levels = [_interpolatory(nodes, nodes, 0.0)]
    return Rule(*(np.stack(part) for part in zip(*levels)))


def _summation(count: float) -> Rule:
    if count == NODES:
        average = np.vstack([np.full(NODES, 1 / NODES), np.zeros((3, NODES))])
        return Rule(np.arange(count), np.tri(NODES) / NODES, np.eye(NODES), average, np.ones(NODES))
    # The zeros of the discrete Chebyshev polynomial lie more than 1 apart, so they round to distinct integers.
    k = np.arange(1.0, NODES)
    jacobi = np.diag(np.sqrt(k**2 * (count**2 - k**2) / (16 * k**2 - 4)), -1)
    nodes = np.round(np.linalg.eigvalsh(jacobi) + (count - 1) / 2)
    nodes[0], nodes[-1] = 0, count - 1
    return _interpolatory(nodes, (nodes + 1) / count, 1 / count)


def _interpolatory(nodes: np.ndarray, x: np.ndarray, spacing: float) -> Rule:
    """The rule for nodes at x in [0, 1], on a lattice of this spacing: 0 gives the integral."""
    coefficients = np.linalg.inv(legendre.legvander(2 * x - 1, NODES - 1))
    difference = np.vstack([legendre.legder(np.eye(NODES), scl=2 * spacing), np.zeros(NODES)])
    # Euler and Maclaurin: the running sum of q has the derivative D / (1 - exp(-D)) q, and D is nilpotent.
    series = term = np.eye(NODES)
    for order in range(2, NODES + 1):
        term = -term @ difference / order
        series = series + term
    slope = np.linalg.solve(series, coefficients)
    cumulative = legendre.legval(2 * x - 1, legendre.legint(slope, lbnd=-1, scl=0.5)).T
    summary = np.vstack([cumulative[-1], coefficients[-3:] / 4])
    barycentric = 1 / (4 * (x[:, None] - x) + np.eye(NODES)).prod(axis=1)
    return Rule(nodes, cumulative, legendre.legval(2 * x - 1, slope).T, summary, barycentric)
