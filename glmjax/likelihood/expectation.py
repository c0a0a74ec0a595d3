"""Expectations under a law, each with an estimate of its relative error.

All are differentiable in theta in forward mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.likelihood.exponential import choose_probes, probe_information, probe_moments, score_at
from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import Bulk, from_line, locate, only_if
from glmjax.likelihood.quadrature import integrate
from glmjax.likelihood.sums import Integrand, Sums, nothing, with_end_atoms

# A result whose error is not below this must not be passed on in silence.
ACCURACY = 1e-6 if jax.dtypes.canonicalize_dtype(float) == np.float64 else 2e-3


def expected_information(law: Law, exponential: bool) -> tuple[Array, Array]:
    """The (k, k) expected information, and its error relative to the diagonal."""
    if exponential:
        return probe_information(law, choose_probes(law))
    k = law.theta.size
    rows, columns = np.triu_indices(k)

    def score_and_products(y: Array) -> Array:
        score = score_at(law, y)
        return jnp.stack([*score, *(score[i] * score[j] for i, j in zip(rows, columns))])

    sums = _sums(law, score_and_products, locate(law))
    values, errors = _averages(sums)
    entry = np.zeros((k, k), int)
    entry[rows, columns] = entry[columns, rows] = k + np.arange(len(rows))
    root = jnp.sqrt(jnp.diag(values[entry]))
    root = jnp.where(root == 0, jnp.finfo(root.dtype).tiny ** 0.4, root)
    if law.discrete and law.high is not None:
        # Few values may say nothing of a parameter, as one trial of a correlation. Its score is then all rounding.
        root = jnp.maximum(root, jnp.finfo(root.dtype).eps ** 0.4 / (1 + jnp.abs(law.theta)))
    # Under a density the score has mean zero. If not, a term is wrong or mass was missed.
    error = jnp.maximum(jnp.max(errors[entry] / jnp.outer(root, root)), jnp.max(jnp.abs(values[:k]) / root))
    return values[entry], lax.stop_gradient(error + _missed(law, sums))


def moments(law: Law, exponential: bool) -> tuple[Array, Array, Array, Array]:
    """Mean, variance, and the error of each. That of the mean is relative to the mean of |y|."""
    if not exponential:
        return _integrated_moments(law)
    exact = probe_moments(law)
    good = jnp.maximum(exact[2], exact[3]) < 1e3 * jnp.finfo(law.theta.dtype).eps
    summed = only_if(~good, _integrated_moments, law, exact)
    better = [(summed[i] < exact[i]) | jnp.isnan(exact[i]) for i in (2, 3)]
    mean, variance, mean_error, variance_error = map(jnp.where, better * 2, summed, exact)
    return mean, variance, mean_error, variance_error


def total_mass(law: Law) -> tuple[Array, Array]:
    """The sum or integral of the density, and its relative error."""
    sums = _sums(law, nothing, locate(law))
    return jnp.exp(sums.log_unit) * sums.value[0], sums.error[0] / sums.size[0]


def _integrated_moments(law: Law) -> tuple[Array, Array, Array, Array]:
    bulk = locate(law)
    centre = from_line(law, bulk.centre)
    # Counts may sit almost wholly on the lowest value, and the variance about any other would cancel.
    centre = jnp.where(centre < law.low + 1.5, law.low, centre) if law.discrete and law.low is not None else centre

    def powers_and_score(y: Array) -> Array:
        return jnp.stack([y, y - centre, (y - centre) ** 2, *score_at(law, y)])

    sums = _sums(law, powers_and_score, bulk)
    (values, errors), sizes = _averages(sums), sums.size[1:] / sums.size[0]
    variance = values[2] - values[1] ** 2
    # A mass of 1 vouches for the density. Failing that, a score of mean zero shows that only a constant is lost.
    imbalance = jnp.max(jnp.where(values[3:] == 0, 0, jnp.abs(values[3:]) / sizes[3:]), initial=0)
    doubt = jnp.fmin(jnp.abs(sums.log_mass), imbalance if law.theta.size else jnp.inf) + _missed(law, sums)
    mean_error = jnp.where(errors[0] == 0, 0, errors[0] / sizes[0]) + doubt
    # Far from 0, a divergent tail would look small beside |y|.
    mean_error += jnp.where(errors[1] > 1e-3 * sizes[1], errors[1] / sizes[1], 0)
    variance_error = errors[2] + 2 * jnp.abs(values[1]) * errors[1]
    variance_error = jnp.where(variance_error == 0, 0, variance_error / jnp.abs(variance)) + doubt
    return values[0], variance, *lax.stop_gradient((mean_error, variance_error))


def _missed(law: Law, sums: Sums) -> Array | float:
    """The mass that a law in several pieces lacks. A score of mean zero is no excuse: one piece alone may have it."""
    return 0.0 if law.landmarks is None else jnp.maximum(-sums.log_mass, 0)


def _sums(law: Law, function: Integrand, bulk: Bulk) -> Sums:
    return with_end_atoms(law, function, bulk, integrate(law, function, bulk))


def _averages(sums: Sums) -> tuple[Array, Array]:
    """The sums over the mass, and their absolute errors."""
    values = sums.value[1:] / sums.value[0]
    return values, lax.stop_gradient((sums.error[1:] + jnp.abs(values) * sums.error[0]) / sums.value[0])
