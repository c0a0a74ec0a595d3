"""Expectations under a distribution, each with an estimate of its relative error.

All are differentiable in theta in forward mode.
"""

from functools import partial

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import control, xp
from glmjax.likelihood.distribution import Distribution
from glmjax.likelihood.expectations.exponential import (
    Moments,
    choose_probes,
    probe_information,
    probe_moments,
    score_at,
)
from glmjax.likelihood.quadrature.adaptive import integrate
from glmjax.likelihood.quadrature.modes import Mode, from_line, locate, log_densities, only_if
from glmjax.likelihood.quadrature.sums import Integrand, Sums, nothing, weigh, with_end_atoms

# A result whose error is not below this must not be passed on in silence.
ACCURACY = 1e-6 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2e-3


def expected_information(distribution: Distribution, exponential: bool) -> tuple[Array, Array]:
    """The (k, k) expected information, and its error relative to the diagonal."""
    if distribution.points:
        return _summed_information(distribution)
    if exponential:
        return probe_information(distribution, choose_probes(distribution))
    k = distribution.theta.size
    rows, columns = np.triu_indices(k)

    def score_and_products(y: Array) -> Array:
        score = score_at(distribution, y)
        return xp.stack([*score, *(score[i] * score[j] for i, j in zip(rows, columns))])

    sums = _sums(distribution, score_and_products, locate(distribution))
    values, errors = _averages(sums)
    entry = np.zeros((k, k), int)
    entry[rows, columns] = entry[columns, rows] = k + np.arange(len(rows))
    root = xp.sqrt(xp.diag(values[entry]))
    root = xp.where(root == 0, xp.finfo(root.dtype).tiny ** 0.4, root)
    if distribution.discrete and distribution.high is not None:
        # Few values may say nothing of a parameter, as one trial of a correlation. Its score is then all rounding.
        root = xp.maximum(root, tolerances.slight() / (1 + xp.abs(distribution.theta)))
    # Under a density the score has mean zero. If not, a term is wrong or mass was missed.
    error = xp.maximum(xp.max(errors[entry] / xp.outer(root, root)), xp.max(xp.abs(values[:k]) / root))
    return values[entry], control.stop_gradient(error + _missed(distribution, sums))


def _summed_information(distribution: Distribution) -> tuple[Array, Array]:
    """Σ p u u' over a finite support. A score whose mean is not zero shows that the function is no density."""
    y = xp.asarray(np.array(distribution.points), distribution.theta.dtype)
    mass = xp.exp(log_densities(distribution, y))[:, None]
    scores = xp.where(mass == 0, 0, control.vmap(partial(score_at, distribution))(y))
    weighted = scores * mass / mass.sum()
    matrix = (weighted[:, :, None] * scores[:, None, :]).sum(0)
    root = xp.maximum(xp.sqrt(xp.diagonal(matrix)), tolerances.slight())
    return matrix, control.stop_gradient(xp.max(xp.abs(weighted.sum(0)) / root))


def moments(distribution: Distribution, exponential: bool) -> Moments:
    """Compute the mean and variance: exactly where y is a sufficient statistic, and else by a sum or an integral."""
    if not exponential or distribution.points:
        return _integrated_moments(distribution)
    exact = probe_moments(distribution)
    good = xp.maximum(exact.mean_error, exact.variance_error) < 1e3 * xp.finfo(distribution.theta.dtype).eps
    summed = only_if(~good, _integrated_moments, distribution, exact)
    mean_better = (summed.mean_error < exact.mean_error) | xp.isnan(exact.mean_error)
    variance_better = (summed.variance_error < exact.variance_error) | xp.isnan(exact.variance_error)
    better = Moments(mean=mean_better, variance=variance_better, mean_error=mean_better, variance_error=variance_better)
    return jax.tree.map(xp.where, better, summed, exact)


def mean_slopes(distribution: Distribution) -> Array:
    """The derivatives of the mean in the parameters, which are the covariances of y with the score."""
    mode, k = locate(distribution), distribution.theta.size
    centre = from_line(distribution, mode.centre)

    def products(y: Array) -> Array:
        score = score_at(distribution, y)
        return xp.stack([y - centre, *score, *((y - centre) * score)])

    values, _ = _averages(_sums(distribution, products, mode))
    return values[1 + k :] - values[0] * values[1 : 1 + k]


def total_mass(distribution: Distribution) -> tuple[Array, Array]:
    """The sum or integral of the density, and its relative error."""
    sums = _sums(distribution, nothing, locate(distribution))
    return xp.exp(sums.log_unit) * sums.value[0], sums.error[0] / sums.size[0]


def _integrated_moments(distribution: Distribution) -> Moments:
    mode = locate(distribution)
    centre = from_line(distribution, mode.centre)
    # Counts may sit almost wholly on the lowest value, and the variance about any other would cancel.
    if distribution.discrete and distribution.low is not None:
        centre = xp.where(centre < distribution.low + 1.5, distribution.low, centre)

    def powers_and_score(y: Array) -> Array:
        return xp.stack([y, y - centre, (y - centre) ** 2, *score_at(distribution, y)])

    sums = _sums(distribution, powers_and_score, mode)
    (values, errors), sizes = _averages(sums), sums.size[1:] / sums.size[0]
    variance = values[2] - values[1] ** 2
    # A mass of 1 verifies the density. Failing that, a score of mean zero shows that only a constant is lost.
    imbalance = xp.max(xp.where(values[3:] == 0, 0, xp.abs(values[3:]) / sizes[3:]), initial=0)
    doubt = xp.fmin(xp.abs(sums.log_mass), imbalance if distribution.theta.size else xp.inf)
    doubt += _missed(distribution, sums)
    mean_error = xp.where(errors[0] == 0, 0, errors[0] / sizes[0]) + doubt
    # Far from 0, a divergent tail would look small beside |y|.
    mean_error += xp.where(errors[1] > 1e-3 * sizes[1], errors[1] / sizes[1], 0)
    variance_error = errors[2] + 2 * xp.abs(values[1]) * errors[1]
    variance_error = xp.where(variance_error == 0, 0, variance_error / xp.abs(variance)) + doubt
    return Moments(values[0], variance, *control.stop_gradient((mean_error, variance_error)))


def _missed(distribution: Distribution, sums: Sums) -> Array | float:
    """Return the mass that a density in several pieces lacks, which a score of mean zero does not excuse."""
    return 0.0 if distribution.landmarks is None else xp.maximum(-sums.log_mass, 0)


def _sums(distribution: Distribution, function: Integrand, mode: Mode) -> Sums:
    if distribution.points:
        y = xp.asarray(np.array(distribution.points), distribution.theta.dtype)
        terms = weigh(log_densities(distribution, y), control.vmap(function, out_axes=1)(y), keep_invalid=True)
        return Sums(xp.zeros((), y.dtype), terms.sum(1), xp.abs(terms).sum(1), xp.zeros(len(terms), y.dtype))
    return with_end_atoms(distribution, function, mode, integrate(distribution, function, mode))


def _averages(sums: Sums) -> tuple[Array, Array]:
    """The sums over the mass, and their absolute errors."""
    values = sums.value[1:] / sums.value[0]
    return values, control.stop_gradient((sums.error[1:] + xp.abs(values) * sums.error[0]) / sums.value[0])
