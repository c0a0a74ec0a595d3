"""The plain facts of a fit that its reports state: counts of rows, and where the estimate lies.

Like all that is evaluated for each fit, a function takes the problem and the estimate, even if it needs only one.
"""

from jax import Array

from glmjax.backend import xp
from glmjax.inference.estimate import Estimate
from glmjax.linalg.structured import as_dense, diagonal
from glmjax.model.blocks import Blocks
from glmjax.model.censoring import response_limits
from glmjax.model.components import spikes
from glmjax.model.problem import Problem
from glmjax.model.validity import has_fractional_counts, is_valid


def count_observations(problem: Problem, _: Estimate) -> Array:
    """The number of rows that are present, each as often as its frequency says."""
    return problem.nobs if problem.frequencies is None else problem.nobs.round().astype(int)


def count_censored(problem: Problem, _: Estimate) -> Array:
    """The numbers of right, left and interval censored rows. An interval that reaches an end of the support is open."""
    lower, upper = response_limits(problem)
    density = problem.likelihood.density
    low, high = density.support.ends({**density.defaults, **problem.known})
    open_above = upper >= high
    open_below = lower < low if density.support.discrete else lower <= low
    sides = open_above, open_below & ~open_above, ~open_below & ~open_above
    return xp.stack([(problem.copies * (side & (lower < upper))).sum() for side in sides])


def has_valid_data(problem: Problem, _: Estimate) -> Array:
    """Whether the data can be fitted at all."""
    return is_valid(problem)


def has_fractions(problem: Problem, _: Estimate) -> Array:
    """Whether a discrete family was given a response that is not whole."""
    return has_fractional_counts(problem)


def whole_covariance(_: Problem, estimate: Estimate) -> Array:
    """The estimate's own covariance with every entry written out."""
    return as_dense(estimate.cov)


def own_variances(_: Problem, estimate: Estimate) -> Array:
    """The diagonal of the estimate's own covariance."""
    return diagonal(estimate.cov)


def at_first_coefficients(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """Each parameter at its first coefficient, which for a constant is its value."""
    return problem.likelihood.parameters(tuple(estimate.coef[part.start] for part in problem.layout.slices))


def least_gaps(problem: Problem, estimate: Estimate) -> Array:
    """For each predictor but the first, its least distance above the one before."""
    block = Blocks(problem).gathered()
    eta = xp.stack([xp.broadcast_to(x, block.y.shape) for x in block.predictors(estimate.effective_coef)])
    return xp.diff(eta, axis=0).min(1)


def which_spikes(problem: Problem, estimate: Estimate) -> Array:
    """Which components of a mixture have closed in on a few rows."""
    return spikes(problem, estimate.effective_coef)
