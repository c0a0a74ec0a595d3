"""Where the mass of a law lies, found from its log-density alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.law import Law
from glmjax.likelihood.supports import is_among

_NUDGE = 1e-3 / np.pi  # off a parameter's value, where the density may have a cusp


class Bulk(NamedTuple):
    """The highest point of a law and the width of its hump, both on the line that `to_line` maps onto."""

    centre: Array
    width: Array


def from_line(law: Law, t: Array) -> Array:
    """An increasing map from the real line onto the support."""
    if law.low is None:
        return t if law.high is None else law.high - jnp.exp(-t)
    if law.high is None:
        return law.low + jnp.exp(t)
    gap = (law.high - law.low) * jax.nn.sigmoid(-jnp.abs(t))
    return jnp.where(t < 0, law.low + gap, law.high - gap)


def to_line(law: Law, y: Array) -> Array:
    """The inverse of `from_line`."""
    if law.low is None:
        return y if law.high is None else -jnp.log(law.high - y)
    return jnp.log(y - law.low) - (0.0 if law.high is None else jnp.log(law.high - y))


def log_stretch(law: Law, t: Array) -> Array:
    """The log of the derivative of `from_line`."""
    if law.low is None:
        return jnp.zeros_like(t) if law.high is None else -t
    if law.high is None:
        return t
    return jnp.log(law.high - law.low) - jnp.abs(t) - 2 * jnp.log1p(jnp.exp(-jnp.abs(t)))


def bounds(law: Law) -> tuple[Array, Array]:
    """The ends of the support, infinite where it has none."""
    low, high = -jnp.inf if law.low is None else law.low, jnp.inf if law.high is None else law.high
    return jnp.asarray(low, law.theta.dtype), jnp.asarray(high, law.theta.dtype)


def horizon(law: Law) -> float:
    """The largest value ever tried. Its cube is finite, so plainly written densities hold up to there."""
    return float(jnp.finfo(law.theta.dtype).max) ** (1 / 3) / 4


def just_above(law: Law, y: Array) -> Array:
    """The next number that is sure to differ from y."""
    return y + jnp.abs(y) * jnp.finfo(y.dtype).eps + 1 / horizon(law)


def avoid_atoms(law: Law, y: Array) -> Array:
    """Step off the atoms, where the log-density means something else."""
    return jnp.where(is_among(y, law.atoms), just_above(law, y), y) if law.atoms else y


def log_densities(law: Law, y: Array) -> Array:
    """The log-density at each y, without the atoms. What is not a number counts as outside the support."""
    values = jax.vmap(law.log_density, (0, None))(avoid_atoms(law, y), law.theta).astype(y.dtype)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def only_if(needed: Array, compute: Callable[[Law], Any], law: Law, otherwise: Any) -> Any:
    """Like `lax.cond`, but under `vmap` it still skips the work when no member of the batch needs it."""

    def once(state: tuple) -> tuple:
        # Tying theta to the state keeps the compiler from lifting the work out of the loop.
        return ~state[0], compute(replace(law, theta=jnp.where(state[0], law.theta, jnp.nan)))

    return lax.while_loop(lambda state: state[0], once, (needed, otherwise))[1]


def locate(law: Law, any_unit: bool = True) -> Bulk:
    """Scan the whole line, then close in on the best point until its neighbours are nearly as high."""
    dtype = law.theta.dtype
    # Lopsided, so that no node falls on a round number, where a density may have a cusp.
    even = np.linspace(-0.97, 1, 20)
    if law.low is None and law.high is None:
        scan = np.sinh(np.sinh(even * np.arcsinh(np.arcsinh(horizon(law)))))
    else:
        scan = np.sinh(even * np.arcsinh(np.log(horizon(law))))
    # A parameter is often a location: the only clue to a density that is zero outside a narrow window.
    hints = law.theta + _NUDGE
    hints = to_line(law, jnp.append(hints, law.theta * (1 + _NUDGE**2)) if any_unit else hints)
    points = jnp.concatenate([jnp.asarray(scan, dtype), jnp.where(jnp.isfinite(hints), hints, 0.1)])
    bracket, heights = _best_three(points, _height(law, points))
    fractions = jnp.arange(1, 5, dtype=dtype) / 5

    def unresolved(state: tuple) -> Array:
        _, heights, _, count = state
        return (heights[1] - jnp.minimum(heights[0], heights[2]) > 2) & (count < 40)

    def close_in(state: tuple) -> tuple:
        bracket, heights, width, count = state
        drops = heights[1] - heights
        width = jnp.min(jnp.where(jnp.isfinite(drops) & (drops > 2), jnp.abs(bracket - bracket[1]), width))
        # Even steps in arcsinh cross many orders of magnitude at once, and are plain even steps nearby.
        ends = jnp.arcsinh(bracket)
        wide = jnp.sinh(ends[1] + (ends[::2, None] - ends[1]) * fractions)
        near = bracket[1] + (bracket[::2, None] - bracket[1]) * fractions
        inner = jnp.where(ends[2] - ends[0] > 2, wide, near).ravel()
        best = _best_three(jnp.concatenate([bracket, inner]), jnp.concatenate([heights, _height(law, inner)]))
        return *best, width, count + 1

    start = (bracket, heights, jnp.asarray(jnp.inf, dtype), 0)
    bracket, heights, width, _ = lax.while_loop(unresolved, close_in, lax.stop_gradient(start))
    gaps, drops = jnp.abs(bracket[::2] - bracket[1]), heights[1] - heights[::2]
    parabolic = jnp.sqrt(gaps.sum() / (2 * jnp.sum(drops / gaps)))
    width = jnp.where((parabolic > 0) & (drops.max() <= 2), jnp.minimum(parabolic, width), width)
    return lax.stop_gradient(Bulk(bracket[1], jnp.where(jnp.isfinite(width), width, 1.0)))


def _height(law: Law, t: Array) -> Array:
    """The log-density of t. Counts keep off the ends of their support, where an inflated value would mislead."""
    y, (low, high) = from_line(law, t), bounds(law)
    if not law.discrete:
        return jnp.where((y > low) & (y < high), log_densities(law, y) + log_stretch(law, t), -jnp.inf)
    y = jnp.minimum(jnp.maximum(jnp.minimum(jnp.round(y), high - 1), low + 1), high)
    rounded = jnp.nan_to_num(to_line(law, y), posinf=0.0, neginf=0.0)
    # Beyond 1/eps integers merge, and differences of log-gamma functions are noise.
    usable = jnp.abs(y) < 1 / jnp.finfo(t.dtype).eps
    tie_break = 0.01 * jnp.abs(t - rounded)
    return jnp.where(usable, log_densities(law, y) + log_stretch(law, rounded) - tie_break, -jnp.inf)


def _best_three(points: Array, heights: Array) -> tuple[Array, Array]:
    """The highest point between its two neighbours. At an end it is its own neighbour."""
    # By index: the compiler may compute a value twice, and not to the same last digit.
    best = jnp.argmax(heights)
    gaps = jnp.array([[-1], [1]], points.dtype) * (points - points[best])
    apart = (gaps > 0) & (jnp.arange(len(points)) != best)
    below, above = jnp.where(apart.any(axis=1), jnp.argmin(jnp.where(apart, gaps, jnp.inf), axis=1), best)
    three = jnp.stack([below, best, above])
    return points[three], heights[three]
