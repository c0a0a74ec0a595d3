"""The expectation of any function of the response, and the information, moments and mass that follow from it.

Each comes with an estimate of its error, and is differentiable in theta in forward mode.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.likelihood.expectations.exponential import Moments, probe_information, probe_moments, relative, score_at
from glmjax.likelihood.quadrature.adaptive import integrate
from glmjax.likelihood.quadrature.modes import Mode, from_line, locate, log_densities, only_if
from glmjax.likelihood.quadrature.sums import Integrand, Sums, nothing, over_points, with_end_atoms
from glmjax.likelihood.row import Distribution

# A result whose error is not below this must not be passed on in silence.
ACCURACY = 1e-6 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2e-3


class Expectation(NamedTuple):
    """The expectation of a vector f, with all that tells how far to trust it.

    Attributes:
        value: E[f].
        error: an estimate of the absolute error of each entry.
        size: E|f|, against which the error of an entry that may be zero counts.
        mean_score: E[u]. Bartlett's identities need it to be zero, which it is not if the support moves with theta.
        doubt: a relative error of every entry, which is large if the function is no density, even up to a constant.
    """

    value: Array
    error: Array
    size: Array
    mean_score: Array
    doubt: Array


def expect(
    distribution: Distribution, function: Callable[[Array, Array], Array], mode: Mode | None = None
) -> Expectation:
    """E[function(y, u)], where u is the score of y and the function returns a vector.

    The sums are divided by the total mass, so the density may lack a constant. A `mode` saves the search for it.
    """

    def integrand(y: Array) -> Array:
        score = score_at(distribution, y)
        return xp.concatenate([score, function(y, score)])

    sums = _sums(distribution, integrand, mode)
    mass = sums.value[0]
    values = sums.value[1:] / mass
    sizes = sums.size[1:] / mass
    errors = (sums.error[1:] + xp.abs(values) * sums.error[0]) / mass
    if distribution.landmarks is not None:
        # A density in several pieces may have one that the sum never met, whatever the score says.
        errors += xp.maximum(-sums.log_mass, 0) * sizes

    # A mass of 1 verifies the density. Failing that, a score of mean zero shows that only a constant is lost.
    k = distribution.theta.size
    mean_score = values[:k]
    doubt = xp.abs(sums.log_mass)
    if k:
        doubt = xp.fmin(doubt, xp.max(relative(xp.abs(mean_score), sizes[:k])))
    errors, sizes, doubt = control.stop_gradient((errors, sizes, doubt))
    return Expectation(values[k:], errors[k:], sizes[k:], mean_score, doubt)


def _sums(distribution: Distribution, function: Integrand, mode: Mode | None = None) -> Sums:
    if distribution.points:
        return over_points(distribution, function)
    if mode is None:
        mode = locate(distribution)
    return with_end_atoms(distribution, function, mode, integrate(distribution, function, mode))


def total_mass(distribution: Distribution) -> tuple[Array, Array]:
    """The sum or integral of the density, by which `expect` divides, and its relative error."""
    sums = _sums(distribution, nothing)
    return xp.exp(sums.log_unit) * sums.value[0], sums.error[0] / sums.size[0]


def expected_information(distribution: Distribution, exponential: bool) -> tuple[Array, Array]:
    """The (k, k) expected information E[u u'], and its error relative to the diagonal."""
    if distribution.points:
        return _gram_of_scores(distribution)
    if exponential:
        return probe_information(distribution)
    k = distribution.theta.size
    lines, columns = np.triu_indices(k)
    products = expect(distribution, lambda _, score: score[lines] * score[columns])
    entry = np.zeros((k, k), int)
    entry[lines, columns] = entry[columns, lines] = np.arange(len(lines))
    information = products.value[entry]

    root = xp.sqrt(xp.diag(information))
    root = xp.where(root == 0, xp.finfo(root.dtype).tiny ** 0.4, root)
    if distribution.discrete and distribution.high is not None:
        # Few values may say nothing of a parameter, as one trial of a correlation. Its score is then all rounding.
        root = xp.maximum(root, tolerances.slight() / (1 + xp.abs(distribution.theta)))
    error = xp.max(products.error[entry] / xp.outer(root, root))
    imbalance = xp.max(xp.abs(products.mean_score) / root)
    return information, control.stop_gradient(xp.maximum(error, imbalance))


def _gram_of_scores(distribution: Distribution) -> tuple[Array, Array]:
    """Σ p u u' over categories. With 20 of them, `expect` takes twice as long, since it sizes up every product."""
    y = xp.asarray(np.array(distribution.points), distribution.theta.dtype)
    mass = xp.exp(log_densities(distribution, y))[:, None]
    scores = xp.where(mass == 0, 0, control.vmap(partial(score_at, distribution))(y))
    weighted = scores * mass / mass.sum()
    matrix = (weighted[:, :, None] * scores[:, None, :]).sum(0)
    root = xp.maximum(xp.sqrt(xp.diagonal(matrix)), tolerances.slight())
    return matrix, control.stop_gradient(xp.max(xp.abs(weighted.sum(0)) / root))


def moments(distribution: Distribution, exponential: bool) -> Moments:
    """The mean and variance: exact where y is a sufficient statistic, and else by a sum or an integral."""
    if not exponential or distribution.points:
        return _integrated_moments(distribution)
    exact = probe_moments(distribution)
    good = xp.maximum(exact.mean_error, exact.variance_error) < 1e3 * xp.finfo(distribution.theta.dtype).eps
    summed = only_if(~good, _integrated_moments, distribution, exact)
    mean_better = (summed.mean_error < exact.mean_error) | xp.isnan(exact.mean_error)
    variance_better = (summed.variance_error < exact.variance_error) | xp.isnan(exact.variance_error)
    better = Moments(mean=mean_better, variance=variance_better, mean_error=mean_better, variance_error=variance_better)
    return jax.tree.map(xp.where, better, summed, exact)


def _integrated_moments(distribution: Distribution) -> Moments:
    mode = locate(distribution)
    centre = from_line(distribution, mode.centre)
    # Counts may sit almost wholly on the lowest value, and the variance about any other would cancel.
    if distribution.discrete and distribution.low is not None:
        centre = xp.where(centre < distribution.low + 1.5, distribution.low, centre)

    powers = expect(distribution, lambda y, _: xp.stack([y, y - centre, (y - centre) ** 2]), mode)
    mean, shift, square = powers.value
    _, shift_error, square_error = powers.error
    variance = square - shift**2
    mean_error, relative_shift_error, _ = relative(powers.error, powers.size)
    # Far from 0, a divergent tail would look small beside |y|.
    mean_error += xp.where(relative_shift_error > 1e-3, relative_shift_error, 0)
    variance_error = relative(square_error + 2 * xp.abs(shift) * shift_error, xp.abs(variance))
    return Moments(mean, variance, *control.stop_gradient((mean_error + powers.doubt, variance_error + powers.doubt)))


def mean_slopes(distribution: Distribution) -> Array:
    """The derivatives of the mean in the parameters, which are the covariances of y with the score."""
    mode = locate(distribution)
    centre = from_line(distribution, mode.centre)
    found = expect(distribution, lambda y, score: (y - centre) * xp.append(score, xp.ones_like(y)), mode)
    products, shift = found.value[:-1], found.value[-1]
    return products - shift * found.mean_score
