"""Maximises a smooth function of one number."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.jaxtools.values import epsilon

_MOST_TRIALS = 150


class Parabola(NamedTuple):
    """A function's value at a point, with its slope and its curvature, which is the negative second derivative."""

    value: Array
    slope: Array
    curvature: Array


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        trial: the point to evaluate next.
        best, highest: the best point so far, and its value.
        ceiling: the highest value that the slopes so far make credible.
        low, high: the bracket.
        stride: how far to go where the bracket is still open.
    """

    trial: Array
    best: Array
    highest: Array
    ceiling: Array
    low: Array
    high: Array
    stride: Array
    done: Array
    trials: Array


def maximise_scalar(function: Callable[[Array], Parabola], start: Array, wanted: Array | bool = True) -> Array:
    """Where the function peaks, or as near as rounding allows to an edge or to infinity. It carries no derivative.

    Newton steps stay inside a bracket, which the slope's sign and any NaN narrow. Unless `wanted`, it does nothing.
    """
    eps = epsilon()

    def advance(last: _Search) -> _Search:
        trial = last.trial
        value, slope, curvature = function(trial)
        noise = tolerances.visible() * xp.abs(last.highest)
        # Far along a plateau a formula may lose its digits, and then seems to rise again.
        spurious = value > last.ceiling
        good = xp.isfinite(value + slope) & ~(value < last.highest - noise) & ~spurious
        upward = xp.where(good, slope > 0, trial < last.best)
        low, high = xp.where(upward, trial, last.low), xp.where(upward, last.high, trial)
        best, highest = xp.where(good, trial, last.best), xp.where(good, value, last.highest)
        decrement = xp.where(good & (curvature > 0), slope**2 / curvature, xp.inf)
        bound = value + 30 * decrement + 1e3 * eps * xp.abs(value)
        ceiling = xp.where(decrement < 1e-4, xp.minimum(last.ceiling, bound), last.ceiling)

        newton, outward = trial + slope / curvature, trial + xp.sign(slope) * last.stride
        in_turn = (last.trials < 8) | (last.trials % 3 > 0)
        usable = good & (curvature > 0) & (newton >= low) & (newton <= high) & in_turn
        following = xp.where(usable, newton, xp.where(xp.isfinite(high - low), (low + high) / 2, outward))
        moved = xp.abs(following - trial)
        arrived = good & (slope**2 <= eps * tolerances.half_precision() * curvature * abs(value))
        done = spurious | ~(moved > 4 * eps * xp.abs(trial)) | arrived
        stride = 2 * xp.maximum(moved, last.stride / 2)
        return _Search(following, best, highest, ceiling, low, high, stride, done, last.trials + 1)

    start = control.stop_gradient(start)
    nan, far = xp.full_like(start, xp.nan), xp.full_like(start, xp.inf)
    first = _Search(start, start, nan, far, -far, far, 0.5 + abs(start) / 4, ~xp.asarray(wanted), xp.zeros((), int))
    found = control.while_loop(lambda at: ~at.done & (at.trials < _MOST_TRIALS), advance, first)
    return control.stop_gradient(found.best)
