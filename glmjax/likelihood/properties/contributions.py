"""Recognises functions that are sound likelihoods but no density of y: probabilities of events, and quasi-likelihoods.

Trial values of known arguments may contradict each other, and a sound density can do anything there. So a fault at
a probe proves nothing. Each test asks instead for an identity that no density can meet.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import jax
import numpy as np

from glmjax import tolerances
from glmjax.jaxtools import caches
from glmjax.likelihood.properties.probing import Probe
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.properties.trial_values import CENSORING_CODES
from glmjax.likelihood.row import RowLikelihood

Split = list[np.ndarray]  # the function at an event, and at the two parts of that

# How far each half of an interval has its y from that of the whole, in units of a known width. The response is the
# lower end, the upper end, the middle, or the middle of twice that width.
_HALVES = ((0, 0.5), (0, -0.5), (-0.25, 0.25), (-0.5, 0.5))
_FEWEST_SETTINGS, _FEWEST_RESPONSES = 3, 3


@caches.cached
def is_between_ends(row: RowLikelihood) -> bool:
    """Whether the function is the probability between known ends, or that of either tail by a known indicator."""
    return _any_adds_up(row, _splits_at_ends) or _any_adds_up(row, _splits_into_tails)


@caches.cached
def is_of_known_width(row: RowLikelihood) -> bool:
    """Whether the function is the probability of a known width at y. For a width of 1 that can be a density too."""
    return _any_adds_up(row, _splits_of_width)


@caches.cached
def hides_response(row: RowLikelihood) -> bool:
    """Whether rows are probabilities of events, written in a way that does not show the response's own density."""
    if row.density.parts is not None:
        return hides_response(replace(row, density=row.density.parts[0]))
    if is_between_ends(row):
        return True
    # The expected information was not positive at some probe. So it is for a tail, and for values that clash.
    if not traits(row).censored or traits(row).censoring is not None:
        return False
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return _has_tail(Probe(row.sketch))


def may_be_censored(row: RowLikelihood) -> bool:
    """Whether a row may stand for an event and not for its y, by a wrapper or as the user wrote it."""
    return traits(row).censoring is not None or hides_response(row)


def is_probability_of_events(row: RowLikelihood) -> bool:
    """Whether the function is a sound likelihood whatever its total mass over y."""
    return is_between_ends(row) or is_of_known_width(row)


def _any_adds_up(row: RowLikelihood, splits: Callable[[Probe, list[str]], Iterator[Split]]) -> bool:
    names = [name for name in row.density.given if name not in row.density.support.named_bounds]
    if not names or row.density.parts or row.density.sketch or traits(row).exponential:
        return False
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return any(_adds_up(*split) for split in splits(Probe(row), names))


def _chances(probe: Probe, y: np.ndarray, known: Mapping[str, np.ndarray | float]) -> np.ndarray:
    return np.exp(probe.loglik(y, known={name: x + 0 * y for name, x in known.items()}))


def _step(probe: Probe) -> np.ndarray | float:
    return 2.0 if probe.row.density.support.discrete else 0.3 * np.abs(probe.y)


def _splits_at_ends(probe: Probe, names: list[str]) -> Iterator[Split]:
    """Split intervals that run from y to a known argument, or from one known argument to another."""
    y, at = probe.y, partial(_chances, probe)
    # Between whole numbers, an interval may hold both of its ends.
    gaps = (0, 1) if probe.row.density.support.discrete else (0,)
    for side, gap in product((1, -1), gaps):
        middle, end = y + side * _step(probe), y + 3 * side * _step(probe)
        parts = (y, end), (y, middle), (middle + side * gap, end)
        for name in names:
            yield [at(first, {name: last}) for first, last in parts]
        for one, other in combinations(names, 2):
            yield [at(y, {one: first, other: last}) for first, last in parts]


def _splits_of_width(probe: Probe, names: list[str]) -> Iterator[Split]:
    """Halve intervals whose width is a known argument."""
    y, width, at = probe.y, 2 * _step(probe), partial(_chances, probe)
    for name in names:
        whole = at(y, {name: width})
        for shifts in _HALVES:
            yield [whole, *(at(y + shift * width, {name: width / 2}) for shift in shifts)]


def _splits_into_tails(probe: Probe, names: list[str]) -> Iterator[Split]:
    """Split certainty into P(Y <= y) and P(Y > y), as data on current status do."""
    if all(end is not None for end in probe.row.density.bounds(probe.known)):
        return  # On a bounded support two densities can add up to 1.
    for name in names:
        chances = [_chances(probe, probe.y, {name: code}) for code in CENSORING_CODES]
        yield from ([np.ones_like(first), first, second] for first, second in combinations(chances, 2))


def _adds_up(whole: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether in several settings a probability is the sum of two others, wherever none of them is negligible."""
    telling = (np.minimum(first, second) > 0.01 * whole) & (whole > 0.01) & np.isfinite(whole)
    holds = (np.abs(first + second - whole) < tolerances.rounding()) & (whole < 1 + tolerances.rounding())
    proved = (holds | ~telling).all(1) & (telling.sum(1) >= _FEWEST_RESPONSES)
    return bool(proved.sum() >= _FEWEST_SETTINGS)


def _has_tail(probe: Probe) -> bool:
    """Whether in several settings the function falls steadily from 1 at an end of the support."""
    density = probe.row.density
    low, high = density.ends(probe.known)
    if density.support.discrete and np.isfinite(high - low).all():
        return False
    chances = np.exp(probe.loglik())
    changes = np.diff(chances)
    steady = (changes <= 0).all(1) | (changes >= 0).all(1)
    graded = ((chances > 0.05) & (chances < 0.95)).sum(1) >= _FEWEST_RESPONSES
    ends = [np.nan_to_num(end, posinf=1e12, neginf=-1e12) for end in (low, high)]
    ends += [ends[0] - 1] if density.support.discrete else [ends[0] + 1e-12, ends[1] - 1e-12]
    certain = np.any([np.abs(probe.loglik(end)[:, 0]) < tolerances.slight() for end in ends], axis=0)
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
    return bool(bend.size and bend.max() < 30 * tolerances.rounding())
