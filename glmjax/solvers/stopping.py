"""When to stop. Every rule is judged alike: by what a Newton step would still gain, in units of the dispersion."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from glmjax.jaxtools.values import epsilon
from glmjax.model.objective import Point
from glmjax.solvers.linalg import Inverse, inflation
from glmjax.solvers.start import Start

# How far the information may fall below its reference before the likelihood counts as flattening out.
COLLAPSE = 1e4
# The quick route leaves sooner, since the data sets of a group wait for each other.
_SUSPICIOUS = 1e3


class Outcome(IntEnum):
    RUNNING = 0
    SETTLED = 1  # at a maximum
    FLAT = 2  # the gains have vanished, but the steps have not
    STUCK = 3
    EXHAUSTED = 4


class Limits(NamedTuple):
    """`flat_gain` is a gain that counts as none on a plateau. If it is negative, no plateau stops the loop."""

    tol: Any
    max_iter: Any
    flat_gain: Any = 0.0


class Progress(NamedTuple):
    """What the Newton step from an iterate says."""

    decrement: Array  # score' information⁻¹ score: twice the gain left
    noise: Array  # the rounding error of the log-likelihood
    spread: Array  # about the dispersion
    small: Array  # the decrement is within the tolerance, or within rounding
    reach: Array  # the step's squared length under the reference information
    flattening: Array
    trend: Array  # a running mean of the log of the factor by which `reach` changes

    @classmethod
    def unknown(cls) -> "Progress":
        nan, no = jnp.full((), jnp.nan, float), jnp.array(False)
        return cls(nan, nan, nan, no, nan, no, jnp.zeros((), float))

    @property
    def receding(self) -> Array:
        """Toward infinity the steps keep their length. Toward a point of inflection they halve."""
        return self.trend > -0.5


def measure(point: Point, coef: Array, step: Array, start: Start, tolerance: Array, last: Progress) -> Progress:
    eps, decrement = epsilon(), (step * point.score).sum()
    # The predictors are rounded too, by eps times the size of their terms.
    resolution = (jnp.abs(jnp.diagonal(point.information)) * coef**2).sum() + point.resolution
    noise = 16 * eps * (point.magnitude + jnp.sqrt(point.spread * resolution))
    small = decrement <= tolerance * point.spread + (16 * eps) ** 2 * (resolution + point.magnitude)
    reach = (step * start.reference * step[:, None]).sum()
    trend = (last.trend + jnp.nan_to_num(jnp.log(reach / last.reach), posinf=0, neginf=0)) / 2
    return Progress(decrement, noise, point.spread, small, reach, reach > COLLAPSE * decrement, trend)


def judge_quickly(now: Progress, point: Point, inverse: Inverse) -> Array:
    """Give up at the first sign of trouble."""
    trouble = now.reach > _SUSPICIOUS * now.decrement
    trouble |= ~(inflation(point.information, inverse.matrix) < epsilon() ** -0.45)
    return jnp.where(trouble | (now.small & ~inverse.definite), Outcome.STUCK, now.small * Outcome.SETTLED)


def judge_carefully(
    now: Progress, last: Progress, point: Point, inverse: Inverse, level: Array, limits: Limits, newton: bool
) -> tuple[Progress, Array]:
    """`level` is the squared size of a predictor under the reference information."""
    eps, decrement = epsilon(), now.decrement
    flattening, no_better = now.flattening & (now.reach > eps**0.64 * level), decrement >= last.decrement
    # Newton's decrement falls at every step near a maximum, until rounding takes over.
    small = now.small | (newton & no_better & (decrement <= jnp.minimum(now.noise, eps**0.5 * point.spread)))
    spent = (decrement <= jnp.maximum(4 * now.noise, limits.flat_gain)) & (limits.flat_gain >= 0)
    creeping = (last.flattening & (decrement > 1e-3 * last.decrement)) | (decrement == 0)
    at_rest = small & ~flattening
    assert inverse.escape is not None
    outcome = jnp.select(
        [flattening & spent & creeping, at_rest & inverse.definite, at_rest & no_better & ~inverse.escape.any()],
        [Outcome.FLAT, Outcome.SETTLED, Outcome.STUCK],
        Outcome.RUNNING,
    )
    return now._replace(flattening=flattening), outcome
