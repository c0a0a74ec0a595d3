"""Backtracking: a step is shortened until it gains."""

from typing import NamedTuple

from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.jaxtools.values import epsilon
from glmjax.linalg.structured import diagonal
from glmjax.model.objective import Point
from glmjax.solvers.stopping import Progress

_MOST_SHORTENINGS = 60
_MOST_STEPS_AT_EDGE = 8
# A step that keeps less than this share of the curvature has leapt, unless it was shortened by as much.
_LEAP = 1e-3


class Ray(NamedTuple):
    """An accepted iterate, and the step along which the next one is sought.

    Attributes:
        coef: the iterate.
        value: the objective there.
        step: the full step that the method proposed.
        slope: the derivative of the objective along the step.
    """

    coef: Array
    value: Array
    step: Array
    slope: Array


class Backtracking(NamedTuple):
    """The state of the search.

    Attributes:
        shortenings: how often the present step has been shortened.
        steps_at_edge: how many full steps in a row have left the range of the parameters.
    """

    shortenings: Array
    steps_at_edge: Array

    @property
    def step_size(self) -> Array:
        """1, 1/2, 1/4, 1/8, and then ever faster, since a step from a plateau can be astronomically long."""
        count = self.shortenings.astype(float)
        return xp.exp2(-(count + xp.floor(xp.maximum(count - 3, 0) ** 2 / 6)))

    @property
    def hopeless(self) -> Array:
        """Whether to give up if the present trial fails too."""
        return (self.shortenings >= _MOST_SHORTENINGS) | (self.steps_at_edge > _MOST_STEPS_AT_EDGE)

    def noting_edge(self, trial: Point) -> "Backtracking":
        """The state once it is known whether a full step left the range."""
        in_a_row = xp.where(xp.isnan(trial.value), self.steps_at_edge + 1, 0)
        return self._replace(steps_at_edge=xp.where(self.shortenings == 0, in_a_row, self.steps_at_edge))

    def after(self, accepted: Array) -> "Backtracking":
        """The state for the next trial."""
        return self._replace(shortenings=xp.where(accepted, 0, self.shortenings + 1))


def gains(ray: Ray, progress: Progress, trial: Point) -> Array:
    """Whether a trial point is higher than the start of its ray."""
    change = trial.value - ray.value
    # Where the change is lost in rounding, the slopes at both ends still tell.
    by_slopes = ray.slope + (trial.score * ray.step).sum() >= 0
    return xp.where(xp.abs(change) <= progress.noise, by_slopes, change > 0)


def is_credible(ray: Ray, progress: Progress, trial: Point, step_size: Array, observations: int) -> Array:
    """Whether a gain is to be believed, in a search that may meet a plateau."""
    # One leap onto a plateau may pass the maximum by, and there the way back is lost in rounding.
    collapsed = xp.abs(diagonal(trial.information)) < _LEAP * progress.curvature
    leap = collapsed.any() & (step_size >= _LEAP)
    # Where a formula's terms grow and cancel, rounding alone can look like a gain.
    noise = 16 * epsilon() * trial.magnitude
    harmless = xp.maximum(1.05 * progress.noise, tolerances.slight() * observations * progress.dispersion)
    return ~leap & ((trial.value - ray.value > 300 * noise) | (noise <= harmless))
