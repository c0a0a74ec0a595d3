"""Recognises functions that are sound likelihoods but no density of y: probabilities of events, and quasi-likelihoods.

Trial values of known arguments may contradict each other, and a sound density can do anything there. So a fault at
a probe proves nothing. Each test asks instead for an identity that no density can meet.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import jax
import numpy as np

from glmjax import tolerances
from glmjax.jaxtools import caches
from glmjax.likelihood.properties.probing import Probe
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.properties.trial_values import CENSORING_CODES
from glmjax.likelihood.row import RowLikelihood

# How far each half of an interval has its y from that of the whole, in units of a known width. The response is the
# lower end, the upper end, the middle, or the middle of twice that width.
_HALVES = ((0, 0.5), (0, -0.5), (-0.25, 0.25), (-0.5, 0.5))
_FEWEST_SETTINGS, _FEWEST_RESPONSES = 3, 3


@caches.cached
def hides_response(row: RowLikelihood) -> bool:
    """Whether rows are probabilities of events, written in a way that does not show the response's own density."""
    density = row.density
    if density.parts is not None:
        return hides_response(replace(row, density=density.parts[0]))
    names = [name for name in density.given if name not in density.support.named_bounds]
    if not names or density.sketch is not None or (found := traits(row)).exponential:
        return False
    with jax.core.eval_context(), np.errstate(all="ignore"):
        probe = Probe(row)
        if any(_adds_up(*split) for split in _splits(probe, names)):
            return True
        if found.censoring is not None:
            return False
        # `censored` says that the expected information was not positive somewhere, as that of a tail is not.
        return (found.censored and _has_tail(probe)) or _has_both_tails(probe, names)


def may_be_censored(row: RowLikelihood) -> bool:
    """Whether a row may stand for an event and not for its y, by a wrapper or as the user wrote it."""
    return traits(row).censoring is not None or hides_response(row)


def _splits(probe: Probe, names: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each way to write an interval, the function at one and at two parts of it."""
    y, discrete = probe.y, probe.row.density.support.discrete
    step = 2.0 if discrete else 0.3 * np.abs(y)
    # Between whole numbers, an interval may hold both of its ends.
    gaps = (0, 1) if discrete else (0,)

    def at(response: np.ndarray, **known: np.ndarray | float) -> np.ndarray:
        return np.exp(probe.loglik(response, known={name: x + 0 * y for name, x in known.items()}))

    for name in names:
        for side in (1, -1):
            middle, end = y + side * step, y + 3 * side * step
            whole, first = at(y, **{name: end}), at(y, **{name: middle})
            yield from ((whole, first, at(middle + side * gap, **{name: end})) for gap in gaps)
        whole = at(y, **{name: 2 * step})
        for shifts in _HALVES:
            first, second = (at(y + 2 * step * shift, **{name: step}) for shift in shifts)
            yield whole, first, second
    for one, other in combinations(names, 2):
        for side in (1, -1):
            middle, end = y + side * step, y + 3 * side * step
            whole, first = at(y, **{one: y, other: end}), at(y, **{one: y, other: middle})
            yield from ((whole, first, at(y, **{one: middle + side * gap, other: end})) for gap in gaps)


def _adds_up(whole: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether in several settings a probability is the sum of two others, wherever none of them is negligible."""
    telling = (np.minimum(first, second) > 0.01 * whole) & (whole > 0.01) & np.isfinite(whole)
    holds = (np.abs(first + second - whole) < _tolerance()) & (whole < 1 + _tolerance())
    proved = (holds | ~telling).all(1) & (telling.sum(1) >= _FEWEST_RESPONSES)
    return bool(proved.sum() >= _FEWEST_SETTINGS)


def _has_both_tails(probe: Probe, names: list[str]) -> bool:
    """Whether an indicator chooses between P(Y <= y) and P(Y > y), as in data on current status."""
    low, high = probe.row.density.bounds(probe.known)
    if low is not None and high is not None:
        return False  # Here two densities can add up to 1.
    for name in names:
        chances = [np.exp(probe.loglik(known={name: np.full((1, 1), code)})) for code in CENSORING_CODES]
        if any(_adds_up(np.ones_like(first), first, second) for first, second in combinations(chances, 2)):
            return True
    return False


def _has_tail(probe: Probe) -> bool:
    """Whether in several settings the function falls steadily from 1 at an end of the support."""
    density = probe.row.density
    low, high = density.ends(probe.known)
    if density.support.discrete and np.isfinite(high - low).all():
        return False
    chances = np.exp(probe.loglik())
    changes = np.diff(chances)
    steady = (changes <= 0).all(1) | (changes >= 0).all(1)
    graded = ((chances > 0) & (chances < 1)).sum(1) >= _FEWEST_RESPONSES
    ends = [np.nan_to_num(end, posinf=1e12, neginf=-1e12) for end in (low, high)]
    ends += [ends[0] - 1] if density.support.discrete else [ends[0] + 1e-12, ends[1] - 1e-12]
    certain = np.any([np.abs(probe.loglik(end)[:, 0]) < 1e-4 for end in ends], axis=0)
    return bool((steady & graded & certain & (chances.max(1) <= 1)).sum() >= _FEWEST_SETTINGS)


@caches.cached
def is_quasi_likelihood(row: RowLikelihood) -> bool:
    """Whether the function is affine in 1 / φ. It then lacks the term in φ that any density has, and has no peak."""
    name = row.density.dispersion
    if name is None or name in row.free:
        return False
    with jax.core.eval_context(), np.errstate(all="ignore"):
        probe = Probe(row)
        first, second, third = (probe.loglik(known={name: np.full((1, 1), 1 / k)}) for k in (1, 2, 3))
        bend = np.abs(first - 2 * second + third)[np.abs(first) + np.abs(third) < 30]
    return bool(bend.size and bend.max() < 30 * _tolerance())


def _tolerance() -> float:
    return tolerances.rounding()
