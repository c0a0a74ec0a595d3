"""Rules that integrate or sum over one panel, from the polynomial through its nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 24
LEVELS = 80  # a panel of a sum holds NODES * 2**level integers


class Rule(NamedTuple):
    """A rule for one panel, as matrices that act on the values at its nodes. The first axis is the level."""

    nodes: np.ndarray  # in [0, 1] for an integral; whole numbers for a sum
    cumulative: np.ndarray  # the sum of their polynomial up to each node, over the panel's length
    slope: np.ndarray  # the derivative of that sum
    summary: np.ndarray  # its average, then its highest coefficients, which measure the error
    barycentric: np.ndarray  # the weights with which it is evaluated elsewhere


@cache
def panel_rule(discrete: bool) -> Rule:
    """Gauss-Lobatto, or its like on the integers. Both hold their ends, so no jump can hide between panels."""
    if not discrete:
        inner = legendre.Legendre.basis(NODES - 1).deriv().roots().real
        nodes = np.concatenate([[0.0], (inner + 1) / 2, [1.0]])[None]
        return _interpolatory(nodes, nodes, np.zeros((1, 1)))
    # The zeros of the discrete Chebyshev polynomial lie more than 1 apart, so they round to distinct integers.
    count, k = NODES * 2.0 ** np.arange(1, LEVELS)[:, None], np.arange(1.0, NODES + 1)
    jacobi = np.eye(NODES, k=-1) * np.sqrt(k**2 * (count**2 - k**2) / (16 * k**2 - 4))[:, None]
    nodes = np.round(np.linalg.eigvalsh(jacobi) + (count - 1) / 2)
    nodes[:, :1], nodes[:, -1:] = 0, count - 1
    average = np.vstack([np.full(NODES, 1 / NODES), np.zeros((3, NODES))])
    exact = Rule(k - 1, np.tri(NODES) / NODES, np.eye(NODES), average, np.ones(NODES))
    longer = _interpolatory(nodes, (nodes + 1) / count, 1 / count)
    return Rule(*(np.concatenate([first[None], rest]) for first, rest in zip(exact, longer)))


def _interpolatory(nodes: np.ndarray, x: np.ndarray, spacing: np.ndarray) -> Rule:
    """The rules for rows of nodes at x in [0, 1], each on a lattice of its own spacing: 0 gives the integral."""
    values = legendre.legvander(2 * x - 1, NODES)
    coefficients = np.linalg.inv(values[..., :-1])
    difference = 2 * spacing[..., None] * np.vstack([legendre.legder(np.eye(NODES)), np.zeros(NODES)])
    # Euler and Maclaurin: the running sum of q has the derivative D / (1 - exp(-D)) q, and D is nilpotent.
    series = term = np.eye(NODES)
    for order in range(2, NODES + 1):
        term = -term @ difference / order
        series = series + term
    slope = np.linalg.solve(series, coefficients)
    cumulative = values @ legendre.legint(np.eye(NODES), lbnd=-1, scl=0.5) @ slope
    summary = np.concatenate([cumulative[:, -1:], coefficients[:, -3:] / 4], axis=1)
    barycentric = 1 / (4 * (x[..., None] - x[:, None]) + np.eye(NODES)).prod(axis=-1)
    return Rule(nodes, cumulative, values[..., :-1] @ slope, summary, barycentric)
