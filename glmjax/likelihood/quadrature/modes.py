"""Where the mass of a distribution lies, found from its log-density alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.row import Distribution
from glmjax.likelihood.supports import is_among

_NUDGE = 1e-3 / np.pi  # off a parameter's value, where the density may have a cusp


class Mode(NamedTuple):
    """The highest point of a distribution and the width of its hump, both on the line that `to_line` maps onto."""

    centre: Array
    width: Array


def from_line(distribution: Distribution, t: Array) -> Array:
    """An increasing map from the real line onto the support."""
    if distribution.low is None:
        return t if distribution.high is None else distribution.high - xp.exp(-t)
    if distribution.high is None:
        return distribution.low + xp.exp(t)
    gap = (distribution.high - distribution.low) * (1 / (1 + xp.exp(xp.abs(t))))
    return xp.where(t < 0, distribution.low + gap, distribution.high - gap)


def to_line(distribution: Distribution, y: Array) -> Array:
    """The inverse of `from_line`."""
    if distribution.low is None:
        return y if distribution.high is None else -xp.log(distribution.high - y)
    return xp.log(y - distribution.low) - (0.0 if distribution.high is None else xp.log(distribution.high - y))


def log_stretch(distribution: Distribution, t: Array) -> Array:
    """The log of the derivative of `from_line`."""
    if distribution.low is None:
        return xp.zeros_like(t) if distribution.high is None else -t
    if distribution.high is None:
        return t
    return xp.log(distribution.high - distribution.low) - xp.abs(t) - 2 * xp.log1p(xp.exp(-xp.abs(t)))


def bounds(distribution: Distribution) -> tuple[Array, Array]:
    """The ends of the support, infinite where it has none."""
    low = -xp.inf if distribution.low is None else distribution.low
    high = xp.inf if distribution.high is None else distribution.high
    return xp.asarray(low, distribution.theta.dtype), xp.asarray(high, distribution.theta.dtype)


def horizon(distribution: Distribution) -> float:
    """The largest value ever tried. Its cube is finite, so plainly written densities hold up to there."""
    return float(xp.finfo(distribution.theta.dtype).max) ** (1 / 3) / 4


def just_above(distribution: Distribution, y: Array) -> Array:
    """The next number that is sure to differ from y."""
    return y + xp.abs(y) * xp.finfo(y.dtype).eps + 1 / horizon(distribution)


def avoid_atoms(distribution: Distribution, y: Array) -> Array:
    """Step off the atoms, where the log-density means something else."""
    return xp.where(is_among(y, distribution.atoms), just_above(distribution, y), y) if distribution.atoms else y


def log_densities(distribution: Distribution, y: Array) -> Array:
    """The log-density at each y, without the atoms. What is not a number counts as outside the support."""
    values = control.vmap(distribution.log_density, (0, None))(avoid_atoms(distribution, y), distribution.theta)
    return xp.where(xp.isfinite(values), values.astype(y.dtype), -xp.inf)


def only_if(needed: Array, compute: Callable[[Distribution], Any], distribution: Distribution, otherwise: Any) -> Any:
    """Compute something of a distribution if it is needed. Under `vmap` it is skipped when no lane needs it."""

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        pending, _ = state
        # Tying theta to the state keeps the compiler from lifting the work out of the loop.
        return ~pending, compute(replace(distribution, theta=xp.where(pending, distribution.theta, xp.nan)))

    _, result = control.while_loop(lambda state: state[0], once, (needed, otherwise))
    return result


class _Bracket(NamedTuple):
    """The state of the search for the mode."""

    points: Array  # the highest point so far, between its two neighbours
    heights: Array  # the log-density at each
    width: Array  # the least distance at which the log-density has dropped by 2
    count: Any  # of the refinements


def locate(distribution: Distribution, any_unit: bool = True) -> Mode:
    """Find the mode: scan the line, then close in on the best point until its neighbours are nearly as high."""
    dtype = distribution.theta.dtype
    # Lopsided, so that no node falls on a round number, where a density may have a cusp.
    even = np.linspace(-0.97, 1, 20)
    if distribution.low is None and distribution.high is None:
        scan = np.sinh(np.sinh(even * np.arcsinh(np.arcsinh(horizon(distribution)))))
    else:
        scan = np.sinh(even * np.arcsinh(np.log(horizon(distribution))))
    # A parameter is often a location: the only clue to a density that is zero outside a narrow window.
    hints = distribution.theta + _NUDGE
    hints = to_line(distribution, xp.append(hints, distribution.theta * (1 + _NUDGE**2)) if any_unit else hints)
    points = xp.concatenate([xp.asarray(scan, dtype), xp.where(xp.isfinite(hints), hints, 0.1)])
    bracket, heights = _best_three(points, _height(distribution, points))
    fractions = xp.arange(1, 5, dtype=dtype) / 5

    def unresolved(state: _Bracket) -> Array:
        left, middle, right = state.heights
        return (middle - xp.minimum(left, right) > 2) & (state.count < 40)

    def close_in(state: _Bracket) -> _Bracket:
        bracket, heights = state.points, state.heights
        drops = heights[1] - heights
        width = xp.min(xp.where(xp.isfinite(drops) & (drops > 2), xp.abs(bracket - bracket[1]), state.width))
        # Even steps in arcsinh cross many orders of magnitude at once, and are plain even steps nearby.
        ends = xp.arcsinh(bracket)
        wide = xp.sinh(ends[1] + (ends[::2, None] - ends[1]) * fractions)
        near = bracket[1] + (bracket[::2, None] - bracket[1]) * fractions
        inner = xp.where(ends[2] - ends[0] > 2, wide, near).ravel()
        best = _best_three(xp.concatenate([bracket, inner]), xp.concatenate([heights, _height(distribution, inner)]))
        return _Bracket(*best, width, state.count + 1)

    start = _Bracket(bracket, heights, xp.asarray(xp.inf, dtype), 0)
    last = control.while_loop(unresolved, close_in, control.stop_gradient(start))
    bracket, heights, width = last.points, last.heights, last.width
    gaps, drops = xp.abs(bracket[::2] - bracket[1]), heights[1] - heights[::2]
    parabolic = xp.sqrt(gaps.sum() / (2 * xp.sum(drops / gaps)))
    width = xp.where((parabolic > 0) & (drops.max() <= 2), xp.minimum(parabolic, width), width)
    return control.stop_gradient(Mode(bracket[1], xp.where(xp.isfinite(width), width, 1.0)))


def _height(distribution: Distribution, t: Array) -> Array:
    """The log-density of t. Counts keep off the ends of their support, where an inflated value would mislead."""
    y, (low, high) = from_line(distribution, t), bounds(distribution)
    if not distribution.discrete:
        return xp.where((y > low) & (y < high), log_densities(distribution, y) + log_stretch(distribution, t), -xp.inf)
    y = xp.minimum(xp.maximum(xp.minimum(xp.round(y), high - 1), low + 1), high)
    rounded = xp.nan_to_num(to_line(distribution, y), posinf=0.0, neginf=0.0)
    # Beyond 1/eps integers merge, and differences of log-gamma functions are noise.
    usable = xp.abs(y) < 1 / xp.finfo(t.dtype).eps
    tie_break = 0.01 * xp.abs(t - rounded)
    return xp.where(usable, log_densities(distribution, y) + log_stretch(distribution, rounded) - tie_break, -xp.inf)


def _best_three(points: Array, heights: Array) -> tuple[Array, Array]:
    """The highest point between its two neighbours. At an end it is its own neighbour."""
    # By index: the compiler may compute a value twice, and not to the same last digit.
    best = xp.argmax(heights)
    gaps = xp.array([[-1], [1]], points.dtype) * (points - points[best])
    apart = (gaps > 0) & (xp.arange(len(points)) != best)
    below, above = xp.where(apart.any(axis=1), xp.argmin(xp.where(apart, gaps, xp.inf), axis=1), best)
    three = xp.stack([below, best, above])
    return points[three], heights[three]
