"""A row's derivatives on a table of settings and responses, from which its traits are read."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from glmjax.backend import control, xp
from glmjax.backend.execution import probe
from glmjax.jaxtools.compat import COMPARISONS, equations_within
from glmjax.jaxtools.programs import divide
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.density import Density, Known
from glmjax.likelihood.differentiation import as_square
from glmjax.likelihood.links import Link, approximate_forward
from glmjax.likelihood.properties.trial_values import KNOWN_VALUES, POINTS, PREDICTORS, far_responses
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.vectors import in_order

_SETTINGS = 96
_COMPARISONS = (*COMPARISONS, "min", "max")


class Saturation(NamedTuple):
    """A saturated parameter: `of(y, high)` fits y best, and `response` is its inverse. `high` may be None."""

    of: Callable[[Array, Any], Array]
    response: Callable[[Array, Any], Array]


def _or_one(high: Any) -> Any:
    return 1.0 if high is None else high


# Guesses at how a parameter follows the response. Probing tells which of them holds, if any.
SATURATIONS = (
    Saturation(lambda y, high: y / _or_one(high), lambda share, high: share * _or_one(high)),
    Saturation(lambda y, _: y, lambda value, _: value),
    Saturation(lambda y, _: xp.log(y), lambda value, _: xp.exp(value)),
    Saturation(lambda y, _: 1 / y, lambda rate, _: 1 / rate),
    Saturation(lambda y, high: xp.log(y / (_or_one(high) - y)), lambda odds, high: _or_one(high) / (1 + xp.exp(-odds))),
)


class ProbeTable(NamedTuple):
    """A row's log-likelihood and its derivatives at each setting (first axis) and response (second)."""

    y: np.ndarray
    loglik: np.ndarray
    score: np.ndarray  # with k entries on a last axis
    information: np.ndarray  # the observed, with k² entries on a last axis

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.loglik) & np.isfinite(self.score).all(-1) & np.isfinite(self.information).all(-1)


class Probe:
    """A seeded grid of settings × responses on which a row is evaluated. A setting fixes all arguments but y."""

    def __init__(self, row: RowLikelihood) -> None:
        density = row.density
        random = np.random.default_rng(0)
        self.row = row
        self.eta: Any = random.choice(PREDICTORS, (len(row.free), _SETTINGS, 1))
        names = [name for name in density.inputs if name not in row.free]
        self.known = {name: random.choice(KNOWN_VALUES, (_SETTINGS, 1)) for name in names}
        if density.vectors:
            values = in_order(density.vectors, dict(zip(row.free, self.eta)) | self.known)
            self.eta, self.known = np.array([values.pop(name) for name in row.free]), values
        # A code or a cut-off may change the function's form.
        for name in (name for name in names if name.isidentifier()):
            if marks := _beside(_thresholds(density, name), whole=True):
                self.known[name][::3] = np.resize(marks, self.known[name][::3].shape)
        self.known |= _bounds(density, self.known, random)
        self.y = self.responses(density.support.discrete)

    def responses(self, whole: bool) -> np.ndarray:
        """Return responses across the support, which are whole numbers if asked."""
        density = self.row.density
        if whole and density.points:
            return np.resize(np.array(density.points, float), (_SETTINGS, POINTS))
        return np.broadcast_to(far_responses(*density.ends(self.known), whole), (_SETTINGS, POINTS))

    def special_responses(self) -> np.ndarray:
        """Return responses at which the form may change: atoms, ends, and on and beside what y is compared with."""
        density, random = self.row.density, np.random.default_rng(1)
        support = density.support
        beside = _beside([*_thresholds(density), *(self.known[name] for name in density.given), 0.0], support.discrete)
        counts = [random.integers(0, 64, (_SETTINGS, 1)) for _ in range(4 * support.discrete)]

        def table(values: list[Any]) -> np.ndarray:
            return np.hstack([np.broadcast_to(x, (_SETTINGS, 1)) for x in values])

        always = table([*density.ends(self.known), *(support.atoms or [np.nan])])
        sometimes = random.permuted(table((beside + counts) * POINTS), axis=1)
        y = np.hstack([always, sometimes])[:, :POINTS]
        y = np.round(y) if support.discrete else y
        return np.where(density.contains(y, self.known), y, self.y)

    def loglik(self, y: Any = None, eta: Any = None, known: Any = None) -> np.ndarray:
        """Compute the log-likelihood, with the responses, predictors or some known values replaced."""
        return on_arrays(RowLikelihood.loglik, self.row, *self._arguments(y, eta, known))

    def table(self, y: Any = None, eta: Any = None, known: Any = None) -> ProbeTable:
        """Compute the log-likelihood and its derivatives, with the replacements that `loglik` takes."""
        return probe_table(self.row, *self._arguments(y, eta, known))

    def saturated(self, y: np.ndarray, index: int) -> Any:
        """Compute the predictor that each of the `SATURATIONS` gives for each response, on the last axis."""
        link = self.row.density.links[self.row.free[index]] if self.row.linked else None
        return on_arrays(_saturated, link, y, self.row.density.bounds(self.known)[1])

    def _arguments(self, y: Any, eta: Any, known: Any) -> tuple[Any, ...]:
        y = np.broadcast_to(self.y if y is None else y, self.y.shape)
        return y, tuple(self.eta if eta is None else eta), self.known | (known or {})


def probe_table(row: RowLikelihood, y: np.ndarray, eta: tuple[np.ndarray, ...], known: Known) -> ProbeTable:
    """Evaluate a row and its derivatives on arrays that broadcast."""
    return ProbeTable(*on_arrays(_with_derivatives, row, y, eta, known))


def on_arrays(function: Callable[..., Any], fixed: Hashable, *arrays: Any) -> Any:
    """Apply function(fixed, *scalars) to each entry of arrays that broadcast, and return NumPy arrays of doubles."""
    found = probe(_on_entries, (function, fixed), *jax.tree.map(lambda x: np.asarray(x, float_type()), arrays))
    return jax.tree.map(lambda x: np.asarray(x, float), found)


def _on_entries(function: Callable[..., Any], fixed: Hashable, *arrays: Any) -> Any:
    """Map over an axis only the arrays that vary along it, so that what is free of y is computed once a setting."""
    leaves, structure = jax.tree.flatten(arrays)
    ndim = max(x.ndim for x in leaves)
    if not ndim:
        return function(fixed, *arrays)
    (length,) = np.broadcast_shapes(*(x.shape[:1] for x in leaves if x.ndim == ndim))
    axes = tuple(0 if x.ndim == ndim and len(x) == length else None for x in leaves)
    leaves = [x[0] if x.ndim == ndim and len(x) != length else x for x in leaves]
    within = control.vmap(lambda *inner: _on_entries(function, fixed, *jax.tree.unflatten(structure, inner)), axes)
    return within(*leaves)


def _with_derivatives(row: RowLikelihood, y: Any, eta: Any, known: Any) -> tuple[Any, ...]:
    found = row.derivatives(y, eta, known)
    return y, row.loglik(y, eta, known), xp.stack(found.score), as_square(found.information).ravel()


def _saturated(link: Link | None, y: Any, high: Any) -> Any:
    values = xp.stack([saturation.of(y, high) for saturation in SATURATIONS])
    return values if link is None else approximate_forward(link, values)


def _bounds(density: Density, known: Known, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Values for the ends that are known arguments, far enough apart for any family."""
    support = density.support
    lengths = random.choice([6.0, 8.0, 9.0, 13.0], (_SETTINGS, 1))
    lows = random.choice([1.0, 2.0, 3.0] if support.discrete else [0.4, 1.0, 2.3], (_SETTINGS, 1))
    low, high = density.bounds(known)
    values = {}
    if support.low in known:
        if high is not None and support.high not in known:
            lows = high - lengths if support.discrete else high - (abs(high) or 1) * lengths / 14
        low = values[str(support.low)] = lows
    if support.high in known:
        values[str(support.high)] = lengths + (0 if low is None else low)
    return values


def _beside(marks: list[Any], whole: bool) -> list[Any]:
    return [x + side * (1 if whole else 0.01 + abs(x) / 8) for x in marks for side in (0, -1, 1)]


def _thresholds(density: Density, name: str | None = None) -> list[float]:
    """The fixed numbers with which the function compares an argument, by default y, or what follows from it."""
    program = density.program
    steps = divide(program.jaxpr.eqns, density.variable(name))[1]
    for other in density.links.keys() - {name}:
        moving = divide(program.jaxpr.eqns, density.variable(other))[2]
        steps = [step for step in steps if step.primitive.name not in _COMPARISONS or step.outvars[0] not in moving]
    constants, numbers = dict(zip(program.jaxpr.constvars, program.consts)), set()
    for step in steps:
        # A number that is handed to a call, such as `jnp.clip`, is compared inside it.
        comparing = [each for each in (step, *equations_within(step)) if each.primitive.name in _COMPARISONS]
        for atom in (atom for each in (step, *comparing) for atom in each.invars if comparing):
            values = atom.val if isinstance(atom, Literal) else constants.get(atom, ())
            numbers |= {float(x) for x in np.ravel(values)[:8] if abs(x) <= 1e15}
    return sorted(numbers)
