"""How the parameters change when the response is shifted or stretched.

`equivariance` finds those that take up such a move alone, so that rows which differ in no other share one distribution.
`powers_of_the_unit` lets all parameters and known arguments move together, which is enough to size a start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.jaxtools import caches
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Known
from glmjax.likelihood.differentiation import Predictors, replaced
from glmjax.likelihood.properties.probing import Probe, ProbeTable, on_arrays
from glmjax.likelihood.properties.trial_values import PARAMETERS
from glmjax.likelihood.row import RowLikelihood

_TRIALS = 512


class Stretch(NamedTuple):
    """A way for a parameter to scale y: by `factor(value)`, which is 1 at `standard`. `value` is the inverse."""

    standard: float
    factor: Callable[[Array], Array]
    value: Callable[[np.ndarray], np.ndarray]


_STRETCHES = (
    Stretch(1.0, lambda scale: scale, lambda factor: factor),
    Stretch(1.0, lambda rate: 1 / rate, lambda factor: 1 / factor),
    Stretch(1.0, lambda variance: xp.sqrt(variance), np.square),
    Stretch(0.0, lambda log_scale: xp.exp(log_scale), np.log),
)


class Equivariance(NamedTuple):
    """A way to write y as shift + factor × a standard response. `location` and `scale` are places of parameters."""

    location: int | None = None
    scale: int | None = None
    stretch: Stretch = _STRETCHES[0]

    def standard(self, theta: Predictors) -> Predictors:
        for index, value in ((self.location, 0.0), (self.scale, self.stretch.standard)):
            theta = theta if index is None else replaced(theta, index, np.asarray(value, float_type()))  # type: ignore[arg-type]
        return theta

    def shift_and_factor(self, theta: Predictors) -> tuple[Any, Any]:
        shift = 0.0 if self.location is None else theta[self.location]
        return shift, 1.0 if self.scale is None else self.stretch.factor(theta[self.scale])

    def holds(self, row: RowLikelihood, standard_y: Array, theta: Predictors, known: Known) -> Array:
        """Whether one row's density is the standard one, moved, at this point."""
        shift, factor = self.shift_and_factor(theta)
        y = shift + factor * standard_y
        # From y as it was rounded, which matters where the location dwarfs the scale.
        standard = row.loglik((y - shift) / factor, self.standard(theta), known)
        return xp.abs(row.loglik(y, theta, known) + xp.log(factor) - standard) < tolerances.difference_step()


@caches.cached
def equivariance(row: RowLikelihood) -> Equivariance:
    """Find a row's location and scale parameters, by probing them on their own scale with moves of many sizes."""
    density, support, found = row.density, row.density.support, Equivariance()
    if support.discrete or support.atoms or density.sketch is not None:
        return found
    if support.low not in (None, 0) or support.high is not None:
        return found
    random = np.random.default_rng(0)
    theta: Any = tuple(random.choice(PARAMETERS, (len(row.free), _TRIALS)))
    known = {name: random.choice(PARAMETERS, _TRIALS) for name in density.given}
    y = 2 * random.normal(size=_TRIALS) if support.low is None else np.exp(1.5 * random.normal(size=_TRIALS))
    factors = tolerances.slight() ** random.uniform(-1, 1, _TRIALS)

    def loglik(y: np.ndarray, theta: Any) -> np.ndarray:
        return on_arrays(RowLikelihood.loglik, row, y, theta, known)

    def agrees(candidate: Equivariance, moved: np.ndarray) -> bool:
        standard = loglik(y, candidate.standard(theta))
        likely = np.abs(standard) < 30
        close = np.abs(moved[likely] - standard[likely]) < tolerances.difference_step()
        return bool(likely.sum() > _TRIALS / 16 and close.all())

    for index in range(len(theta)) if support.low is None else ():
        shifts: Any = np.sign(y[::-1]) * factors**0.5
        if agrees(Equivariance(index), loglik(y + shifts, replaced(theta, index, shifts))):
            found = Equivariance(index)
            break
    for index in (index for index in range(len(theta)) if index != found.location):
        for stretch in _STRETCHES:
            candidate = Equivariance(found.location, index, stretch)
            values: Any = stretch.value(factors)
            if agrees(candidate, loglik(y * factors, replaced(found.standard(theta), index, values)) + np.log(factors)):
                return candidate
    return found


def powers_of_the_unit(probe: Probe, at: ProbeTable, regular: np.ndarray) -> tuple[float, ...] | None:
    """The p for each free parameter such that c·y goes with cᵖ times the parameter, if there are any.

    Then the log-likelihood's slope in log c is the same for every y, and that is linear in the p. A parameter that
    follows log y counts as having no unit.
    """
    density, free, step = probe.row.density, probe.row.free, tolerances.difference_step()
    if density.support.discrete or not probe.row.linked or not regular.any():
        return None
    up, down = np.exp(step), np.exp(-step)
    in_y = (probe.loglik(probe.y * up) - probe.loglik(probe.y * down)) / (2 * step)
    in_known = [
        (probe.loglik(known={name: x * up}) - probe.loglik(known={name: x * down})) / (2 * step)
        for name, x in probe.known.items()
    ]
    # A predictor is shifted by log c, or multiplied by a power of c.
    shifted = list(np.moveaxis(at.score, -1, 0))
    columns = np.stack([*shifted, *(u * eta for u, eta in zip(shifted, probe.eta)), *np.nan_to_num(in_known), in_y], -1)
    usable = regular[:, None] & (np.abs(at.loglik) < 30) & np.isfinite(columns).all(-1)
    centred = [table[kept] - table[kept].mean(0) for table, kept in zip(columns, usable) if kept.sum() > 2]
    if len(centred) < 8:
        return None
    table = np.concatenate(centred)
    table /= 1 + np.abs(table).max(1, keepdims=True)
    solution = np.round(2 * np.linalg.lstsq(table[:, :-1], -table[:, -1], rcond=step)[0]) / 2
    if np.abs(table[:, :-1] @ solution + table[:, -1]).max() > np.sqrt(step):
        return None
    powers = []
    for name, shift, factor in zip(free, solution, solution[len(free) :]):
        link = density.links[name].name
        if (link, factor) == ("log", 0) or (link == "identity" and shift * factor == 0) or shift == factor == 0:
            powers.append(float(shift if link == "log" else factor))
        else:
            return None
    return tuple(powers)
