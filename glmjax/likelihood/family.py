"""A family: one log-density, and what is derived from it."""

import importlib
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import InputError, unknown_choice
from glmjax.likelihood import derived, distribution, expectation
from glmjax.likelihood.density import Density, Known, Predictors, Row
from glmjax.likelihood.links import Link, NamedLink, as_link
from glmjax.likelihood.program import Program, equations, float_type, trace
from glmjax.likelihood.snapshot import snapshot
from glmjax.likelihood.special import log_one_minus_exp
from glmjax.likelihood.supports import Support, as_support
from glmjax.likelihood.traits import Traits, traits

REQUIRED = inspect.Parameter.empty

Shortcut = Callable[..., Any] | None

_DENSITIES: dict[Hashable, Density] = {}
_SKETCHING = ContextVar("sketching", default=False)


class Family:
    """A distribution for a response, given by the log-density of one observation. Make one with `family`.

    Methods take parameters and known arguments by keyword and broadcast over them. Derivatives are with
    respect to the parameters as the function takes them, in the order of `links`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        support: str | Support,
        links: Mapping[str, str | Link],
        dispersion: str | None = None,
        name: str | None = None,
        sample: Shortcut = None,
        cdf: Shortcut = None,
        log_survival: Shortcut = None,
    ) -> None:
        if not isinstance(links, Mapping) or not links:
            raise InputError("links must name each parameter and its link, as in links={'mean': 'log'}.")
        self.function = function
        self.name = name or getattr(function, "__name__", type(function).__name__)
        self.support = as_support(support)
        self.links = {parameter: as_link(link) for parameter, link in links.items()}
        self.parameters = tuple(self.links)
        self.dispersion = dispersion
        self.arguments = _other_arguments(function, self.name, self.parameters)
        self.__doc__ = function.__doc__
        self._sample, self._cdf, self._log_survival = sample, cdf, log_survival
        self._censored = False
        self._uncensored: Family | None = None
        self._parts: tuple[Family, Family | None] | None = None  # see Density.parts
        # How to make it again when unpickled: (function, arguments). None stands for importing it by name.
        self._recipe: tuple[Callable[..., Family], tuple[Any, ...]] | None = None
        if dispersion is not None and dispersion not in self.links:
            raise unknown_choice("dispersion parameter", dispersion, self.parameters)
        for role, shortcut in self._shortcuts.items():
            if shortcut is not None and not callable(shortcut):
                raise InputError(f"{role} must be a function, not {shortcut!r}. Leave it out to have it derived.")
        for bound in self.support.named_bounds:
            if bound not in self.arguments:
                raise InputError(
                    f"The support's bound {bound!r} must be an argument of {self.name} that is not a parameter."
                )

    def __repr__(self) -> str:
        links = ", ".join(f"{parameter}: {link.name}" for parameter, link in self.links.items())
        return f"Family({self.name}; {links})"

    def __reduce__(self) -> tuple[Callable[..., "Family"], tuple[Any, ...]]:
        if self._recipe is not None:
            return self._recipe
        place = (getattr(self.function, "__module__", ""), getattr(self.function, "__qualname__", ""))
        try:
            if _imported(*place) is self:
                return _imported, place
        except (ImportError, AttributeError, ValueError):
            pass
        options: dict[str, Any] = {
            "support": self.support,
            "links": self.links,
            "dispersion": self.dispersion,
            "name": self.name,
        }
        return partial(Family, **options, **self._shortcuts), (self.function,)

    @property
    def _shortcuts(self) -> dict[str, Any]:
        return {"sample": self._sample, "cdf": self._cdf, "log_survival": self._log_survival}

    def _snapshot(self) -> Hashable:
        links = tuple(
            (name, link.name if isinstance(link, NamedLink) else snapshot(link.inverse))
            for name, link in self.links.items()
        )
        functions = snapshot(self.function), snapshot(self._log_survival)
        return functions, links, self.name, self.support, self.dispersion, self._censored

    def _density(self, supplied: Iterable[str]) -> Density:
        """The function as it stands now, traced for these supplied names."""
        supplied = tuple(supplied)
        for name in supplied:
            if name not in self.links and name not in self.arguments:
                raise unknown_choice(f"argument of {self.name}", name, [*self.links, *self.arguments])
        given = tuple(name for name in self.arguments if name in supplied)
        key = (self._snapshot(), given, float_type())
        if (density := _DENSITIES.get(key)) is None:
            density = _DENSITIES[key] = self._trace(given)
        return density

    def _trace(self, given: tuple[str, ...]) -> Density:
        defaults = {name: value for name, value in self.arguments.items() if name not in given}
        for name, value in defaults.items():
            if value is REQUIRED:
                raise InputError(f"{self.name} needs {name!r}. In a fit, supply it as known={{{name!r}: ...}}.")
        names = (*self.parameters, *given)
        what = f"The log-likelihood {self.name}"

        def traced(sketching: bool) -> Program:
            _SKETCHING.set(sketching)
            return trace(lambda y, *rest: self.function(y, **dict(zip(names, rest))), [()] * (1 + len(names)), what)

        program = copy_context().run(traced, False)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
            raise InputError(f"{what} reads a traced value from outside. Make it an argument, and pass it in known=.")
        links = {name: trace(link.inverse, [()], f"The link of {name}") for name, link in self.links.items()}
        density = Density(
            self.name, program, self.links, links, given, defaults, self.support, self.dispersion, self._censored
        )
        if self._parts is not None:
            body, constant = (
                None if part is None else part._density(name for name in given if name in part.arguments)
                for part in self._parts
            )
            assert body is not None
            density = replace(density, parts=(body, constant))
        if any(e.params.get("name") == "log_tails" for e in equations(program.jaxpr)):
            return replace(density, sketch=replace(density, program=copy_context().run(traced, True)))
        return density

    def _row(self, values: Mapping[str, ArrayLike]) -> tuple[Row, Predictors, Known]:
        """The row on the parameters' own scale, with the values split into parameters and the rest."""
        density = self._density(values)
        for name in self.parameters:
            if name not in values:
                raise InputError(f"{self.name} needs the parameter {name!r}, by keyword.")
        arrays = {name: jnp.asarray(value, float_type()) for name, value in values.items()}
        theta = tuple(arrays.pop(name) for name in self.parameters)
        return Row(density, self.parameters, linked=False), theta, arrays

    def _at(self, quantity: Callable[..., Any], y: ArrayLike, values: Mapping[str, ArrayLike]) -> Any:
        row, theta, known = self._row(values)
        return derived.at_points(quantity, row, jnp.asarray(y, float_type()), theta, known)

    def loglik(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The log-density at y."""
        return self._at(Row.loglik, y, values)

    def score(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The gradient of the log-density, of shape (..., k)."""
        return self._at(_score, y, values)

    def observed_information(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The negative Hessian of the log-density, of shape (..., k, k)."""
        return self._at(_observed_information, y, values)

    def expected_information(self, /, **values: ArrayLike) -> Array:
        """The mean of the observed information, of shape (..., k, k)."""
        if self._censored or _traits(self._row(values)[0]).censored:
            raise InputError(
                f"{self.name} does not define the expected information: under censoring it depends on how the "
                "censoring arose, and the log-likelihood does not say. Use observed_information."
            )
        return self._expected(expectation.expected_information, "expected information", values)

    def mean(self, /, **values: ArrayLike) -> Array:
        """E[y]."""
        return self._expected(derived.mean, "mean", values)

    def variance(self, /, **values: ArrayLike) -> Array:
        """Var[y]."""
        return self._expected(derived.variance, "variance", values)

    def cdf(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """P(Y <= y)."""
        self, values = self._before_censoring(values)
        row, theta, known = self._row(values)
        y = jnp.asarray(y, float_type())
        if self._has_cdf:
            supplied = self._supplied_cdf(y, dict(zip(self.parameters, theta)) | dict(known))
            if not isinstance(supplied, jax.core.Tracer) and not jnp.isnan(supplied).any():
                return supplied
            estimate = derived.over_rows(derived.completed_cdf, row, (), theta, known, y, supplied)
        else:
            estimate = derived.over_rows(distribution.cdf, row, (), theta, known, y)
        return derived.vouched(estimate, f"The CDF of {self.name}")

    def quantile(self, q: ArrayLike, /, **values: ArrayLike) -> Array:
        """The least y with P(Y <= y) >= q."""
        self, values = self._before_censoring(values)
        row, theta, known = self._row(values)
        q = jnp.asarray(q, float_type())
        if not isinstance(q, jax.core.Tracer) and np.any(outside := (np.asarray(q) < 0) | (np.asarray(q) > 1)):
            raise InputError(f"q is a probability, from 0 to 1, but holds {np.asarray(q)[outside].flat[0]:g}.")
        estimate = derived.over_rows(distribution.quantile, row, (), theta, known, q)
        return derived.vouched(estimate, f"The quantile of {self.name}")

    def sample(self, key: Array, size: int | Iterable[int] = (), /, **values: ArrayLike) -> Array:
        """Random draws, as floats, of shape `size` + the parameters' shape. `key` is a `jax.random.key`."""
        self, values = self._before_censoring(values)
        row, theta, known = self._row(values)
        size, key = derived.as_size(size), derived.as_key(key)
        if self._sample is None:
            draws = derived.draws(row, size, key, theta, known)
        else:
            arrays = dict(zip(self.parameters, theta)) | dict(known)
            draws = self._draws(key, size + jnp.broadcast_shapes(*(x.shape for x in arrays.values())), arrays)
        return derived.warn_of_nan(draws, f"A draw from {self.name}")

    def _before_censoring(self, values: Mapping[str, ArrayLike]) -> tuple["Family", dict[str, Any]]:
        """The family of the response itself. `event` still takes part in broadcasting."""
        if self._uncensored is None:
            return self, dict(values)
        shape = np.shape(values.get("event", 1))
        rest = {name: jnp.asarray(value) + jnp.zeros(shape) for name, value in values.items() if name != "event"}
        return self._uncensored, rest

    def _expected(self, quantity: Callable[..., derived.Estimate], what: str, values: Mapping[str, ArrayLike]) -> Array:
        self, values = self._before_censoring(values)
        row, theta, known = self._row(values)
        estimate = derived.over_rows(quantity, row, (_traits(row).exponential,), theta, known)
        return derived.vouched(estimate, f"The {what} of {self.name}")

    def _draws(self, key: Array, shape: tuple[int, ...], values: Mapping[str, Array]) -> Array:
        """From the family's own sampler."""
        assert self._sample is not None
        draws = jnp.asarray(self._sample(key, shape, **values), float_type())
        if draws.shape != shape:
            raise InputError(f"The sampler of {self.name} was asked for shape {shape}, but gave {draws.shape}.")
        return draws

    def _bounds(self, values: Mapping[str, Array]) -> tuple[Any, Any]:
        low, high = self.support.bounds({**self.arguments, **values})
        return -np.inf if low is None else low, np.inf if high is None else high

    def _interior(self, values: Mapping[str, Array]) -> Any:
        """A harmless response, to stand in the branch of a `where` that is not taken."""
        low, high = self.support.bounds({**self.arguments, **values})
        if low is None:
            return 1.0 if high is None else high - 1
        return low if self.support.discrete else low + 1 if high is None else (low + high) / 2

    def _inside(self, y: Array, values: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """What to hand a supplied CDF for y, and whether y has nothing below it or nothing above."""
        low, high = self._bounds(values)
        y = jnp.floor(y) if self.support.discrete else y
        under, over = (y < low if self.support.discrete else y <= low) | (y == -np.inf), y >= high
        if (atom := getattr(self.support, "atom", None)) is not None:
            under, over = under & (y < atom), over & (y >= atom)
        return jnp.where(under | over, self._interior(values), y), under, over

    @property
    def _has_cdf(self) -> bool:
        return self._cdf is not None or self._log_survival is not None

    def _supplied_cdf(self, y: Array, values: Mapping[str, Array]) -> Array:
        y, under, over = self._inside(y, values)
        own = self._cdf(y, **values) if self._cdf else jnp.exp(self._log_tails(y, values)[0])
        return jnp.where(under, 0, jnp.where(over, 1, own))

    def _log_tails(self, y: ArrayLike, values: Mapping[str, Array]) -> Array:
        """log P(Y <= y) and log P(Y > y), for a wrapper's log-density."""
        y = jnp.asarray(y, float_type())
        if self._log_survival is None and _SKETCHING.get():
            return -jnp.logaddexp(0, jnp.stack([-y, y]))
        if self._log_survival is None:
            return derived.log_tails(*self._row(values), y)
        y, under, over = self._inside(y, values)
        above = self._log_survival(y, **values)
        below = jnp.where(above == 0, -jnp.inf, log_one_minus_exp(jnp.where(above == 0, -1, above)))
        return jnp.stack(
            [
                jnp.where(under, -jnp.inf, jnp.where(over, 0, below)),
                jnp.where(under, 0, jnp.where(over, -jnp.inf, above)),
            ]
        )


def family(
    *,
    support: str | Support,
    links: Mapping[str, str | Link],
    dispersion: str | None = None,
    name: str | None = None,
    sample: Shortcut = None,
    cdf: Shortcut = None,
    log_survival: Shortcut = None,
) -> Callable[[Callable[..., Any]], Family]:
    """Make a family from the log-density of one observation, written with `jax.numpy`.

    The function takes y first. `links` names its parameters, in order; any other argument is data that
    `known=` supplies. `dispersion` marks the φ of a(φ) = φ/w.

    Everything else is derived. For speed alone, you may give `sample(key, shape, **values)`, which returns
    draws of that whole shape, `cdf(y, **values)`, and `log_survival(y, **values)`, which `censored` and
    `truncated` use. All three get arrays that broadcast.

    >>> @family(support="positive", links={"scale": "log", "shape": "log"})
    ... def weibull(y, scale, shape):
    ...     z = jnp.log(y / scale)
    ...     return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)
    """
    return partial(
        Family,
        support=support,
        links=links,
        dispersion=dispersion,
        name=name,
        sample=sample,
        cdf=cdf,
        log_survival=log_survival,
    )


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    # A built-in family is often made anew for each fit of a loop, and inspecting is slow.
    return _remembered_signature(function) if inspect.isfunction(function) else inspect.signature(function)


_remembered_signature = lru_cache(maxsize=64)(inspect.signature)


def _other_arguments(function: Callable[..., Any], name: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    after_y = list(_signature(function).parameters.values())[1:]
    named = {p.name: p.default for p in after_y if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in after_y):
        for parameter in parameters:
            if parameter not in named:
                raise unknown_choice(f"parameter of {name} (after y, which comes first)", parameter, named)
    return {argument: default for argument, default in named.items() if argument not in parameters}


def _imported(module: str, name: str) -> Any:
    found: Any = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def _traits(row: Row) -> Traits:
    """Probed through the links, which keep the parameters in range. Being exponential does not depend on them."""
    return traits(Row(row.density, row.free))


def _score(row: Row, y: Array, theta: Predictors, known: Known) -> Array:
    return jnp.stack(row.derivatives(y, theta, known).score)


def _observed_information(row: Row, y: Array, theta: Predictors, known: Known) -> Array:
    return jnp.array(row.derivatives(y, theta, known).information)
