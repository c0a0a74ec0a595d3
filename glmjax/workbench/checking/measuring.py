"""The compiled measurements of a check. Each is compiled for one setting, and run on all in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.jaxtools.replaying import hoisted
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Known, Predictors, Row, differentiate
from glmjax.likelihood.distribution import log_tails
from glmjax.likelihood.law import Law
from glmjax.likelihood.locating import from_line, locate
from glmjax.likelihood.quadrature import integrate
from glmjax.workbench.checking.settings import Settings

_POINTS = 40
_CUTS = np.array([-3.1, -2.05, -1.3, -0.6, 0.03, 0.55, 1.2, 1.95, 3.2])  # in widths from the mode


class Table(NamedTuple):
    """The function at each setting (first axis) and response (second)."""

    y: np.ndarray
    loglik: np.ndarray
    smooth: np.ndarray  # whether the score and the observed information are finite


class Averages(NamedTuple):
    """For each setting, under the density scaled to mass 1. Entries are u, then uu', then the observed information."""

    log_mass: np.ndarray
    mass_error: np.ndarray  # relative
    values: np.ndarray
    errors: np.ndarray  # absolute


def _each(function: Callable[..., Any], settings: Settings, *extra: np.ndarray) -> list[np.ndarray]:
    run, results = devices.compiled(function, devices.Effort.LEAST, 1), []
    for s in range(len(settings)):
        eta, known = tuple(x[s] for x in settings.eta.values()), {name: x[s] for name, x in settings.known.items()}
        results.append(run(settings.row, eta, known, *(np.asarray(x[s], float_type()) for x in extra)))
    return [np.array(column) for column in zip(*results)]


def _responses(settings: Settings) -> np.ndarray:
    """Increasing values inside the support, not so far out that a plainly written density overflows."""
    low, high = (end[:, None] for end in settings.bounds())
    support = settings.row.density.support
    steps = np.arange(_POINTS) if support.discrete else np.geomspace(0.004, 23, _POINTS)
    middle = steps - _POINTS // 2 if support.discrete else np.sinh(np.linspace(-3.1, 3.13, _POINTS))
    shares = np.linspace(0, 1, _POINTS) if support.discrete else np.linspace(0.004, 0.993, _POINTS)
    between = low + (high - low) * shares
    return np.select(
        [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
        [np.round(between) if support.discrete else between, low + steps, high - steps[::-1]],
        middle,
    )


def _table(row: Row, eta: Predictors, known: Known, ys: Array) -> tuple[Array, Array]:
    def one(y: Array) -> tuple[Array, Array]:
        return row.loglik(y, eta, known), jnp.isfinite(sum(jax.tree.leaves(row.derivatives(y, eta, known)[1:])))

    return jax.vmap(one)(ys)


def tabulate(settings: Settings, y: np.ndarray | None = None) -> Table:
    """The table at the given responses, or else across the support."""
    y = _responses(settings) if y is None else y
    # Filled up to one length, so that one compilation serves.
    filled = np.pad(y, ((0, 0), (0, _POINTS - y.shape[1])), mode="edge")
    return Table(y, *(column[:, : y.shape[1]] for column in _each(_table, settings, filled)))


def _law(row: Row, eta: Predictors, known: Known) -> Law:
    # A normalising constant may itself be an integral, which must not be compiled and run again for every panel.
    law = row.law(eta, known)
    loglik = hoisted(
        lambda y: law.log_density(y, law.theta) if row.density.parts is None else row.loglik(y, eta, known)
    )
    return replace(law, log_density=lambda y, _: loglik(y))


def _averages(row: Row, eta: Predictors, known: Known, entries: Array) -> tuple[Array, ...]:
    @hoisted
    def derivatives(y: Array) -> Array:
        _, u, information = differentiate(lambda at: row.kernel(y, at, known), eta)
        values = jnp.stack([*u, *(a * b for a in u for b in u), *(entry for line in information for entry in line)])
        return jnp.where(jnp.arange(len(values)) < entries, values, 0)

    law = _law(row, eta, known)
    unit, value, _, error = integrate(law, derivatives, locate(law))
    return unit + jnp.log(value[0]), error[0] / value[0], value[1:] / value[0], error[1:] / value[0]


def average(settings: Settings, entries: int) -> Averages:
    """The mass and the first entries. The rest are left out, since one that diverges would spoil them all."""
    return Averages(*_each(_averages, settings, np.full(len(settings), entries)))


def _distribution(row: Row, eta: Predictors, known: Known) -> tuple[Array, Array, Array]:
    law = _law(row, eta, known)
    bulk = locate(law)
    cuts = from_line(law, bulk.centre + bulk.width * jnp.asarray(_CUTS, bulk.centre.dtype))
    cuts = jnp.floor(cuts) if law.discrete else cuts
    cuts = jnp.append(jnp.array(law.atoms, cuts.dtype), cuts[len(law.atoms) :])
    tails, errors = jax.lax.map(lambda y: log_tails(law, y, bulk), cuts)
    return cuts, jnp.exp(tails[:, 0]), errors.max(axis=1)


def distribution(settings: Settings) -> list[np.ndarray]:
    """Responses across the mass of each setting, the CDF there as the density gives it, and its error."""
    return _each(_distribution, settings)
