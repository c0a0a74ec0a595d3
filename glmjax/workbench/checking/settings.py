"""The values of the parameters and known arguments at which a family is tried."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmjax.backend.execution import probe
from glmjax.errors import InputError
from glmjax.indexes import common_index
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood.density import REQUIRED
from glmjax.likelihood.family import Family
from glmjax.likelihood.links import inverses_with_slopes
from glmjax.likelihood.properties.trial_values import CHECKED_KNOWN_VALUES, CHECKED_PREDICTORS
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.supports import Support
from glmjax.likelihood.tracing import density_of
from glmjax.likelihood.vectors import in_order, spread
from glmjax.model.inputs.arrays import as_numbers

_COUNT = 48
_FIRST_MILD = 12


@dataclass(frozen=True)
class TrialSettings:
    """The settings at which a family is tried, with one entry of each array for each.

    The first are mild: all their predictors lie in (0, 1).
    """

    row: RowLikelihood
    eta: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]
    known: dict[str, np.ndarray]
    guessed: tuple[str, ...]  # known arguments whose range nobody has told
    defaulted: tuple[str, ...]  # those at a default of 0 or 1, which may be indicators

    def __len__(self) -> int:
        return len(self.eta[self.row.free[0]])

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self.parameters | self.known

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the support, infinite where it has none."""
        low, high = self.row.density.ends(self.known)
        return np.full(len(self), low), np.full(len(self), high)

    def select(self, index: Any) -> "TrialSettings":
        eta, parameters, known = (
            {name: x[index] for name, x in part.items()} for part in (self.eta, self.parameters, self.known)
        )
        return replace(self, eta=eta, parameters=parameters, known=known)

    def with_known(self, values: Mapping[str, float]) -> "TrialSettings":
        known = self.known | {name: np.full(len(self), value, float_type()) for name, value in values.items()}
        return replace(self, known=known, guessed=tuple(name for name in self.guessed if name not in values))

    def describe(self, index: Any) -> str:
        return ", ".join(f"{name} = {x[index]:.3g}" for name, x in self.values.items())

    def describe_known(self) -> str:
        ranges = (f"{name} {x.min():g}" + f" to {x.max():g}" * bool(np.ptp(x)) for name, x in self.known.items())
        advice = f" The values of {', '.join(self.guessed)} are guesses: give true ones with known=."
        return f"Tried with {', '.join(ranges)}." + advice * bool(self.guessed)


def read_known(family: Family, known: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The user's known values, as vectors of one length."""
    known = {} if known is None else known
    if not isinstance(known, Mapping) or is_traced(list(known.values())):
        raise InputError("known must be a dict of concrete values, as in known={'trials': 10}.")
    arrays = {}
    family._require_names(known)
    common_index(known=known)
    for name, values in spread(family._vectors, known).items():
        arrays[name] = np.asarray(as_numbers(values, f"known[{name!r}]"), float_type()).ravel()
        if not arrays[name].size or np.isnan(arrays[name]).any():
            raise InputError(f"known[{name!r}] is empty or holds NaN. Give the values to try.")
    if len({len(x) for x in arrays.values()} - {1}) > 1:
        raise InputError("The arrays in known differ in length. Give scalars, or one value a row.")
    if all(name in arrays for name in family._elements):
        raise InputError(f"known fixes every parameter of {family.name}. Leave at least one free.")
    return dict(zip(arrays, np.broadcast_arrays(*arrays.values())))


def trial_settings(
    family: Family, given: Mapping[str, np.ndarray], guesses: tuple[float, ...] = CHECKED_KNOWN_VALUES
) -> TrialSettings:
    """Seeded settings that cover each link's working range."""
    random = np.random.default_rng(0)

    def deal(pool: np.ndarray, count: int = _COUNT) -> np.ndarray:
        return random.permutation(np.resize(random.permutation(pool), count))

    rows = deal(np.arange(max(map(len, given.values()), default=1)))
    known = {name: x[rows] for name, x in given.items()}
    known |= {name: deal(pool) + base for name, pool, base in _bound_pools(family.support, known)}
    guessed = tuple(name for name, value in family.arguments.items() if value is REQUIRED and name not in known)
    known |= {name: deal(np.array(guesses)) for name in guessed}
    defaults = _indicator_defaults(family, known)
    known |= {name: np.full(_COUNT, value) for name, value in defaults.items()}
    row = RowLikelihood(density_of(family, known), tuple(name for name in family._elements if name not in known))

    eta, parameters, predictors = {}, {}, np.array(CHECKED_PREDICTORS)
    for name in row.free:
        value, slope = probe(inverses_with_slopes, (row.density.links[name],), predictors.astype(float_type()))
        # Where a link has flattened out, a probability has rounded to 0 or 1.
        usable = np.isfinite(value) & (np.abs(slope) > 0.01 * np.minimum(np.abs(value), 1))
        pool = np.flatnonzero(usable | (usable.sum() < 4))
        mild = pool[(predictors[pool] > 0) & (predictors[pool] < 1)]
        index = np.append(deal(mild if len(mild) else pool, _FIRST_MILD), deal(pool, _COUNT - _FIRST_MILD))
        eta[name] = predictors[index]
    for name, x in in_order(row.density.vectors, eta).items():
        eta[name] = x.astype(float_type())
        parameters[name], _ = probe(inverses_with_slopes, (row.density.links[name],), eta[name])
    known = {name: x.astype(float_type()) for name, x in known.items()}
    return TrialSettings(row, eta, parameters, known, guessed, tuple(defaults))


def _indicator_defaults(family: Family, known: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Defaults of 0 or 1, so that other values can be tried. One that Python branches on must stay as it is."""
    defaults = {}
    for name, value in family.arguments.items():
        if name not in known and isinstance(value, int | float) and value in (0, 1):
            with suppress(InputError):
                density_of(family, [*known, name])
                defaults[name] = float(value)
    return defaults


def _bound_pools(support: Support, known: Mapping[str, np.ndarray]) -> list[tuple[str, np.ndarray, Any]]:
    """For each named bound that is not given: its name, and steps to take from a base, so that low < high."""
    low, high = (known.get(end, end) if isinstance(end, str) else end for end in (support.low, support.high))
    lows = np.array([0, 1, 2] if support.discrete else [0.2, 0.45, 0.8])
    lengths = np.array([1, 2, 3, 5, 8, 13, 30] if support.discrete else [0.6, 0.85, 2.3, 3.1, 9.4])
    pools: list[tuple[str, np.ndarray, Any]] = []
    if isinstance(low, str):
        room = high is None or isinstance(high, str) or np.min(high) > lows.max()
        pools.append((low, lows, 0) if room else (low, -lengths, high))
    if isinstance(high, str):
        pools.append((high, lengths, lows.max() if isinstance(low, str) else 0 if low is None else low))
    return pools
