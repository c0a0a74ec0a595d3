"""Maximises a smooth function of one number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.density import differentiate_at_once


def maximise_scalar(function: Callable[[Array], Array], start: Array, wanted: Array | bool = True) -> Array:
    """Where the function peaks, or as near as rounding allows to an edge or to infinity. It carries no derivative.

    Newton steps stay inside a bracket, which the slope's sign and any NaN narrow. Unless `wanted`, it does nothing.
    """

    def advance(carried: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, highest, low, high, stride, _, count = carried
        value, (slope,), ((curvature,),) = differentiate_at_once(lambda at: function(at[0]), (trial,))
        noise = 1e3 * epsilon() * jnp.abs(highest)
        good = jnp.isfinite(value + slope) & ~(value < highest - noise - epsilon() ** 0.25 * jnp.abs(highest))
        upward = jnp.where(good, slope > 0, trial < best)
        low, high = jnp.where(upward, trial, low), jnp.where(upward, high, trial)
        best, highest = jnp.where(good, trial, best), jnp.where(good, value, highest)
        newton = trial + slope / curvature
        outward = trial + jnp.sign(slope) * stride
        usable = good & (curvature > 0) & (newton >= low) & (newton <= high) & ((count < 8) | (count % 3 > 0))
        following = jnp.where(usable, newton, jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward))
        moved = jnp.abs(following - trial)
        done = ~(moved > 4 * epsilon() * jnp.abs(trial)) | (
            good & (slope**2 <= epsilon() ** 1.5 * curvature * jnp.abs(value))
        )
        return following, best, highest, low, high, 2 * jnp.maximum(moved, stride / 2), done, count + 1

    start = lax.stop_gradient(start)
    nan, far = jnp.full_like(start, jnp.nan), jnp.full_like(start, jnp.inf)
    first: tuple[Array, ...] = (
        start,
        start,
        nan,
        -far,
        far,
        0.5 + jnp.abs(start) / 4,
        ~jnp.asarray(wanted),
        jnp.zeros((), int),
    )
    return lax.stop_gradient(lax.while_loop(lambda carried: ~carried[6] & (carried[7] < 150), advance, first)[1])
