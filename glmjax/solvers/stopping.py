"""When to stop. Every method is judged alike: by what a Newton step would still gain, in units of the dispersion."""

from enum import IntEnum
from typing import Any, NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.information import Information
from glmjax.linalg.structured import Square, quadratic
from glmjax.model.objective import Point

# How far the information may fall below its reference before the likelihood counts as flattening out.
COLLAPSE = 1e4
# The fast strategy leaves sooner, since the data sets of a batch wait for each other.
_SUSPICIOUS = 1e3
# Near a maximum each step leaves less than this share of the last one's decrement, and on a plateau more.
_CREEP = 1e-3


class Stop(IntEnum):
    """Why the loop stopped."""

    RUNNING = 0
    SETTLED = 1  # at a maximum
    FLAT = 2  # the gains have vanished, but the steps have not
    STUCK = 3  # no step gains
    EXHAUSTED = 4  # the iterations ran out


class Limits(NamedTuple):
    """The thresholds for stopping.

    Attributes:
        tol: the distance from the maximum, in standard errors, that counts as none.
        max_iter: the most steps to take.
        least_gain: the gain that counts as none on a plateau. If it is negative, no plateau stops the loop.
    """

    tol: Any
    max_iter: Any
    least_gain: Any = 0.0


class Reference(NamedTuple):
    """The information that the data would hold were they fitted without trouble. A plateau shows itself against it.

    Attributes:
        information: that about the coefficients.
        row_weight: that of a typical row about its linear predictor.
    """

    information: Square
    row_weight: Array


class Progress(NamedTuple):
    """What the Newton step from an iterate says about the way that is left.

    Attributes:
        decrement: score' information⁻¹ score, which is twice the gain that the step promises.
        noise: the rounding error of the objective.
        dispersion: a rough estimate of it, which is the unit of the gains.
        curvature: the diagonal of the observed information.
        small: whether the decrement is within the tolerance, or within rounding.
        squared_length: that of the step, under the reference information.
        flattening: whether the step is far longer than its gain would warrant.
        trend: a running mean of the log of the factor by which the squared length changes.
    """

    decrement: Array
    noise: Array
    dispersion: Array
    curvature: Array
    small: Array
    squared_length: Array
    flattening: Array
    trend: Array

    @classmethod
    def unknown(cls, size: int) -> "Progress":
        """The progress before the first iterate."""
        nan, no = xp.full((), xp.nan, float), xp.array(False)
        return cls(nan, nan, nan, xp.zeros(size), no, nan, no, xp.zeros((), float))

    @property
    def receding(self) -> Array:
        """Whether the iterates head for infinity: there the steps keep their length, and toward an inflection halve."""
        return self.trend > -0.5


def measure(
    coef: Array,
    step: Array,
    point: Point,
    information: Information,
    reference: Reference,
    tolerance: Array,
    last: Progress,
) -> Progress:
    """The progress at coef, by Newton's step. `tolerance` is the decrement that counts as small at dispersion 1."""
    rounding = 16 * epsilon()
    decrement = (step * point.score).sum()
    # The predictors are rounded too, by epsilon times the size of their terms.
    resolution = (information.diagonal * coef**2).sum() + point.resolution
    noise = rounding * (point.magnitude + xp.sqrt(point.dispersion * resolution))
    small = decrement <= tolerance * point.dispersion + rounding**2 * (resolution + point.magnitude)
    length = quadratic(reference.information, step)
    trend = (last.trend + xp.nan_to_num(xp.log(length / last.squared_length), posinf=0, neginf=0)) / 2
    flattening = length > COLLAPSE * decrement
    return Progress(decrement, noise, point.dispersion, information.diagonal, small, length, flattening, trend)


def at_first_trouble(now: Progress, information: Information) -> Array:
    """The rule of the fast strategy: settle at a well-conditioned maximum, and give up at any sign of another end."""
    trouble = now.squared_length > _SUSPICIOUS * now.decrement
    trouble |= ~(information.inflation < 1 / tolerances.slight())
    return xp.where(trouble | (now.small & ~information.definite), Stop.STUCK, now.small * Stop.SETTLED)


def without_rounding(now: Progress, predictor_size: Array) -> Progress:
    """The progress with no flattening seen in a step that is only the rounding of a predictor of this squared size."""
    return now._replace(flattening=now.flattening & (now.squared_length > tolerances.negligible() * predictor_size))


def at_any_end(now: Progress, last: Progress, information: Information, limits: Limits, newton: bool) -> Array:
    """The rule of the robust strategy: tell a maximum from a plateau, a ridge and a saddle."""
    decrement, no_better = now.decrement, now.decrement >= last.decrement
    # Newton's decrement falls at every step near a maximum, until rounding takes over.
    in_noise = decrement <= xp.minimum(now.noise, tolerances.half_precision() * now.dispersion)
    at_rest = (now.small | (newton & no_better & in_noise)) & ~now.flattening
    spent = (decrement <= xp.maximum(4 * now.noise, limits.least_gain)) & (limits.least_gain >= 0)
    creeping = (last.flattening & (decrement > _CREEP * last.decrement)) | (decrement == 0)
    no_escape = information.escape is None or ~information.escape.any()
    return xp.select(
        [now.flattening & spent & creeping, at_rest & information.definite, at_rest & no_better & no_escape],
        [Stop.FLAT, Stop.SETTLED, Stop.STUCK],
        Stop.RUNNING,
    )


def at_least_gain(now: Progress, limits: Limits) -> Array:
    """The rule for one stage of a longer search: settle once the step promises no more than `least_gain`."""
    return (now.decrement <= limits.least_gain) * Stop.SETTLED
