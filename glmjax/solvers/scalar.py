"""Maximises a smooth function of one number."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import differentiate_at_once

_MOST_TRIALS = 150


class _Search(NamedTuple):
    trial: Array
    best: Array
    highest: Array
    ceiling: Array  # the most that the slopes so far make credible
    low: Array
    high: Array
    stride: Array
    done: Array
    trials: Array


def maximise_scalar(function: Callable[[Array], Array], start: Array, wanted: Array | bool = True) -> Array:
    """Where the function peaks, or as near as rounding allows to an edge or to infinity. It carries no derivative.

    Newton steps stay inside a bracket, which the slope's sign and any NaN narrow. Unless `wanted`, it does nothing.
    """
    eps = epsilon()

    def advance(last: _Search) -> _Search:
        trial = last.trial
        value, (slope,), ((curvature,),) = differentiate_at_once(lambda at: function(at[0]), (trial,))
        noise = eps**0.25 * jnp.abs(last.highest)
        # Far along a plateau a formula may lose its digits, and then seems to rise again.
        spurious = value > last.ceiling
        good = jnp.isfinite(value + slope) & ~(value < last.highest - noise) & ~spurious
        upward = jnp.where(good, slope > 0, trial < last.best)
        low, high = jnp.where(upward, trial, last.low), jnp.where(upward, last.high, trial)
        best, highest = jnp.where(good, trial, last.best), jnp.where(good, value, last.highest)
        decrement = jnp.where(good & (curvature > 0), slope**2 / curvature, jnp.inf)
        bound = value + 30 * decrement + 1e3 * eps * jnp.abs(value)
        ceiling = jnp.where(decrement < 1e-4, jnp.minimum(last.ceiling, bound), last.ceiling)

        newton, outward = trial + slope / curvature, trial + jnp.sign(slope) * last.stride
        in_turn = (last.trials < 8) | (last.trials % 3 > 0)
        usable = good & (curvature > 0) & (newton >= low) & (newton <= high) & in_turn
        following = jnp.where(usable, newton, jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward))
        moved = jnp.abs(following - trial)
        done = spurious | ~(moved > 4 * eps * jnp.abs(trial)) | (good & (slope**2 <= eps**1.5 * curvature * abs(value)))
        stride = 2 * jnp.maximum(moved, last.stride / 2)
        return _Search(following, best, highest, ceiling, low, high, stride, done, last.trials + 1)

    start = lax.stop_gradient(start)
    nan, far = jnp.full_like(start, jnp.nan), jnp.full_like(start, jnp.inf)
    first = _Search(start, start, nan, far, -far, far, 0.5 + abs(start) / 4, ~jnp.asarray(wanted), jnp.zeros((), int))
    return lax.stop_gradient(lax.while_loop(lambda at: ~at.done & (at.trials < _MOST_TRIALS), advance, first).best)
