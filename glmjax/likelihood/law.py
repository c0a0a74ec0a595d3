"""The distribution of one observation at given parameter values."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array


@dataclass(frozen=True)
class Law:
    """What sums, integrals and samplers need to know. It is built inside a trace, for one row.

    `log_density(y, theta)` takes a scalar and the k free parameters, on whichever scale derivatives are
    wanted. A bound is None where the support has none. `atom` is a point with a probability of its own in
    an otherwise continuous law: there `log_density` gives the log of that probability.
    """

    log_density: Callable[[Array, Array], Array]
    theta: Array
    low: Array | float | None
    high: Array | float | None
    discrete: bool
    atom: float | None = None
    closed: bool = False  # the ends of a continuous law may be observed
