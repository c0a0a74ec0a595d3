"""The distribution of one observation at given parameter values."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from glmjax import tolerances
from glmjax.likelihood.differentiation import Derivatives


def mass_rounding() -> float:
    """How far from 1 the rounding of a plainly written density may leave its total mass."""
    return 1e3 * tolerances.rounding()


@dataclass(frozen=True)
class Distribution:
    """The distribution of one observation, in the form that sums, integrals and samplers need.

    `log_density(y, theta)` takes a scalar and the k free parameters, on whichever scale derivatives are
    wanted. `score` and `derivatives` take the same.
    A bound is None where the support has none. `atoms` are points with probabilities of their own in
    an otherwise continuous distribution: there `log_density` gives the log of the probability.
    """

    log_density: Callable[[Array, Array], Array]
    score: Callable[[Array, Array], tuple[Array, ...]]
    derivatives: Callable[[Array, Array], Derivatives]
    theta: Array
    low: Array | float | None
    high: Array | float | None
    discrete: bool
    atoms: tuple[float, ...] = ()
    closed: bool = False  # the ends of a continuous distribution may be observed
    landmarks: Array | None = None  # where there may be a spike or another hump
    points: range = range(0)  # the whole support, where plain sums over it serve
