"""The measurements of a check: values, integrals and tails of the function, at each setting."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors
from glmjax.likelihood.expectations.tails import log_tails
from glmjax.likelihood.properties.probing import ProbeTable, on_arrays, probe_table
from glmjax.likelihood.properties.trial_values import near_responses
from glmjax.likelihood.quadrature.adaptive import integrate
from glmjax.likelihood.quadrature.modes import from_line, locate
from glmjax.likelihood.row import RowLikelihood
from glmjax.workbench.checking.settings import TrialSettings

_CUTS = np.array([-3.1, -2.05, -1.3, -0.6, 0.03, 0.55, 1.2, 1.95, 3.2])  # in widths from the mode


class Averages(NamedTuple):
    """The mass at each setting, and the means of the score u, of uuᵀ and of the observed information, in a row."""

    log_mass: np.ndarray
    mass_error: np.ndarray  # relative
    values: np.ndarray
    errors: np.ndarray  # absolute


def _each(function: Callable[..., Any], settings: TrialSettings, *extra: int) -> tuple[np.ndarray, ...]:
    """Apply function(row, eta, known, *extra) at each setting."""
    return on_arrays(function, settings.row, tuple(settings.eta.values()), settings.known, *extra)


def tabulate(settings: TrialSettings, y: np.ndarray | None = None) -> ProbeTable:
    """Evaluate the function and its derivatives at the given responses, or else across the support."""
    eta, known = jax.tree.map(lambda x: x[:, None], (tuple(settings.eta.values()), settings.known))
    if y is None:
        low, high = settings.bounds()
        y = near_responses(low[:, None], high[:, None], settings.row.density.support.discrete)
    return probe_table(settings.row, y, eta, known)


def _averages(row: RowLikelihood, eta: Predictors, known: Known, entries: Array) -> tuple[Array, ...]:
    def derivatives(y: Array) -> Array:
        _, u, information = distribution.derivatives(y, distribution.theta)
        values = xp.stack([*u, *(a * b for a in u for b in u), *(entry for line in information for entry in line)])
        return xp.where(xp.arange(len(values)) < entries, values, 0)

    distribution = row.distribution(eta, known)
    sums = integrate(distribution, derivatives, locate(distribution))
    mass = sums.value[0]
    return sums.log_mass, sums.error[0] / mass, sums.value[1:] / mass, sums.error[1:] / mass


def average(settings: TrialSettings, entries: int) -> Averages:
    """The mass and the first entries. The rest are left out, since one that diverges would spoil them all."""
    return Averages(*_each(_averages, settings, entries))


def _derived_cdf(row: RowLikelihood, eta: Predictors, known: Known) -> tuple[Array, Array, Array]:
    distribution = row.distribution(eta, known)
    mode = locate(distribution)
    cuts = from_line(distribution, mode.centre + mode.width * xp.asarray(_CUTS, mode.centre.dtype))
    cuts = xp.floor(cuts) if distribution.discrete else cuts
    cuts = xp.append(xp.array(distribution.atoms, cuts.dtype), cuts[len(distribution.atoms) :])
    tails, errors = control.map(lambda y: log_tails(distribution, y, mode), cuts)
    return cuts, xp.exp(tails[:, 0]), errors.max(axis=1)


def derived_cdf(settings: TrialSettings) -> tuple[np.ndarray, ...]:
    """Responses across the mass of each setting, the CDF there as the density gives it, and its error."""
    return _each(_derived_cdf, settings)
