"""The distribution of one observation at given parameter values."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array

from glmjax.jaxtools.values import epsilon


def mass_rounding() -> float:
    """How far from 1 the rounding of a plainly written density may leave its total mass."""
    return 1e3 * epsilon() ** 0.7


@dataclass(frozen=True)
class Law:
    """What sums, integrals and samplers need to know. It is built inside a trace, for one row.

    `log_density(y, theta)` takes a scalar and the k free parameters, on whichever scale derivatives are
    wanted. A bound is None where the support has none. `atoms` are points with probabilities of their own in
    an otherwise continuous law: there `log_density` gives the log of the probability.
    """

    log_density: Callable[[Array, Array], Array]
    theta: Array
    low: Array | float | None
    high: Array | float | None
    discrete: bool
    atoms: tuple[float, ...] = ()
    closed: bool = False  # the ends of a continuous law may be observed
    landmarks: Array | None = None  # where there may be a spike or another hump
