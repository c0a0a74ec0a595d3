"""A family: one log-density, and what is derived from it."""

import importlib
import inspect
import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import InputError, no_expected_information, unknown_choice
from glmjax.jaxtools.pickling import by_name_or_value
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood import derived, distribution, expectation, sampling
from glmjax.likelihood.arguments import other_arguments
from glmjax.likelihood.density import Density, Known, Predictors, Row
from glmjax.likelihood.links import Link, NamedLink, as_link
from glmjax.likelihood.supplied import Shortcut, Supplied
from glmjax.likelihood.supports import Support, as_support
from glmjax.likelihood.tracing import density_of, identity, replayed
from glmjax.likelihood.traits import Traits, traits

_REFIT = "Fit it again, or undo the edit."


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
        self.arguments = other_arguments(function, self.name, self.parameters)
        self.__doc__ = function.__doc__
        self._supplied = Supplied(self.name, self.support, self.arguments, sample, cdf, log_survival)
        self._uncensored: Family | None = None  # what `censored` wrapped
        self._parts: tuple[Family, Family | None] | None = None  # see Density.parts
        self._fitted: Density | None = None  # see _as_fitted
        # How to make it again when unpickled: (function, arguments). None stands for importing it by name.
        self._recipe: tuple[Callable[..., Family], tuple[Any, ...]] | None = None
        if dispersion is not None and dispersion not in self.links:
            raise unknown_choice("dispersion parameter", dispersion, self.parameters)
        for bound in self.support.named_bounds:
            if bound not in self.arguments:
                raise InputError(
                    f"The support's bound {bound!r} must be an argument of {self.name} that is not a parameter."
                )

    def __repr__(self) -> str:
        links = ", ".join(f"{parameter}: {link.name}" for parameter, link in self.links.items())
        return f"Family({self.name}; {links})"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fitted is not None:
            raise pickle.PicklingError(f"{_edited(self.name)}, and a pickle could only name the new one. {_REFIT}")
        if self._recipe is not None:
            return self._recipe
        try:
            if _imported(*self._place) is self:
                # Filling it in a second step lets its functions refer to it.
                return self._find, (), True, None, None, self._fill
        except (ImportError, AttributeError, ValueError):
            pass
        options: dict[str, Any] = {
            "support": self.support,
            "links": self.links,
            "dispersion": self.dispersion,
            "name": self.name,
        }
        return partial(Family, **options, **self._supplied.by_role), (self.function,)

    @property
    def _place(self) -> tuple[str, str]:
        return getattr(self.function, "__module__", ""), getattr(self.function, "__qualname__", "")

    @cached_property
    def _find(self) -> Callable[[], "Family"]:
        """Unpickling calls this for the family of this name, or in a worker for a blank one. Pickles name it."""
        module, name = self._place
        return by_name_or_value(module, f"{name}._find", lambda: self, lambda: partial(object.__new__, Family))

    @cached_property
    def _fill(self) -> Callable[["Family", Any], None]:
        """Unpickling then calls this, which in a worker fills the blank family in. Pickles name it."""

        def in_worker() -> Callable[["Family", Any], None]:
            state = {name: value for name, value in vars(self).items() if name not in ("_find", "_fill")}
            return lambda blank, _: vars(blank).update(state)

        module, name = self._place
        return by_name_or_value(module, f"{name}._fill", lambda *_: None, in_worker)

    def _state_to_trace(self) -> tuple[Any, ...]:
        """All that a density depends on, for `snapshot`."""
        links = tuple((name, link.name if type(link) is NamedLink else link) for name, link in self.links.items())
        supplied = self._supplied
        shortcuts = supplied.sample, supplied.cdf, supplied.log_survival
        support = type(self.support), *vars(self.support).values()
        return self.function, links, self.name, support, self.dispersion, self._uncensored is None, shortcuts

    def _as_fitted(self, density: Density) -> "Family":
        """This family or, if it was edited since a fit traced it, a copy that still computes what it did then."""
        try:
            now = density_of(self, density.given)
        except Exception:  # What the function reads may have been deleted, or changed in any way.
            now = None
        if now is not None and identity(now) == identity(density):
            return self
        past, replay, names = object.__new__(Family), replayed(density.program), (*density.links, *density.given)

        def function(y: Any, /, **values: Any) -> Any:
            if set(values) != set(names):
                raise InputError(f"{_edited(self.name)}, so it takes only {', '.join(names)}. {_REFIT}")
            return replay(y, *map(values.get, names))

        def refuse(*_: Any, **__: Any) -> None:
            raise InputError(f"{_edited(self.name)}, and with it the sampler or CDF that it supplies. {_REFIT}")

        function.__signature__ = inspect.signature(self.function)  # type: ignore[attr-defined]
        vars(past).update(vars(self), function=function, links=dict(density.links), _fitted=density, _recipe=None)
        if now is None or identity(now).shortcuts != identity(density).shortcuts:
            past._supplied = replace(self._supplied, **dict.fromkeys(self._supplied.by_role, refuse))  # type: ignore[arg-type]
        if self._uncensored is not None and density.parts is not None:
            past._uncensored = self._uncensored._as_fitted(density.parts[0])
        return past

    def _require_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.links and name not in self.arguments:
                raise unknown_choice(f"argument of {self.name}", name, [*self.links, *self.arguments])

    def _row(self, values: Mapping[str, ArrayLike]) -> tuple[Row, Predictors, Known]:
        """The row on the parameters' own scale, with the values split into parameters and the rest."""
        density = density_of(self, values)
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
        if self._uncensored is not None or _traits(self._row(values)[0]).censored:
            raise no_expected_information(self.name, "Use observed_information.")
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
        if self._supplied.gives_cdf:
            supplied = self._supplied.lower_tail(y, dict(zip(self.parameters, theta)) | dict(known))
            if not is_traced(supplied) and not jnp.isnan(supplied).any():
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
        if not is_traced(q) and np.any(outside := (np.asarray(q) < 0) | (np.asarray(q) > 1)):
            raise InputError(f"q is a probability, from 0 to 1, but holds {np.asarray(q)[outside].flat[0]:g}.")
        estimate = derived.over_rows(distribution.quantile, row, (), theta, known, q)
        return derived.vouched(estimate, f"The quantile of {self.name}")

    def sample(self, key: Array, size: int | Iterable[int] = (), /, **values: ArrayLike) -> Array:
        """Random draws, as floats, of shape `size` + the parameters' shape. `key` is a `jax.random.key`."""
        self, values = self._before_censoring(values)
        row, theta, known = self._row(values)
        size, key = sampling.as_size(size), sampling.as_key(key)
        if self._supplied.sample is None:
            draws = sampling.draws(row, size, key, theta, known)
        else:
            arrays = dict(zip(self.parameters, theta)) | dict(known)
            shape = size + jnp.broadcast_shapes(*(x.shape for x in arrays.values()))
            draws = self._supplied.draws(key, shape, arrays)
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


def _edited(name: str) -> str:
    return f"The family {name}, or something that it reads, has changed since this fit"


def _imported(module: str, name: str) -> Any:
    """Pickles name this function, so it must stay here."""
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
