"""A family: one log-density, and what is derived from it."""

import importlib
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import InputError, unknown_choice
from glmjax.likelihood.density import Density, Known, Predictors, Row
from glmjax.likelihood.links import Link, NamedLink, as_link
from glmjax.likelihood.program import float_type, trace
from glmjax.likelihood.snapshot import snapshot
from glmjax.likelihood.supports import Support, as_support

REQUIRED = inspect.Parameter.empty

_DENSITIES: dict[Hashable, Density] = {}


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
        self._censored = False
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

    def __reduce__(self) -> tuple[Callable[..., "Family"], tuple[Any, ...]]:
        if self._recipe is not None:
            return self._recipe
        place = (getattr(self.function, "__module__", ""), getattr(self.function, "__qualname__", ""))
        try:
            if _imported(*place) is self:
                return _imported, place
        except (ImportError, AttributeError, ValueError):
            pass
        options = {"support": self.support, "links": self.links, "dispersion": self.dispersion, "name": self.name}
        return partial(Family, **options), (self.function,)

    def _snapshot(self) -> Hashable:
        links = tuple(
            (name, link.name if isinstance(link, NamedLink) else snapshot(link.inverse))
            for name, link in self.links.items()
        )
        return snapshot(self.function), links, self.name, self.support, self.dispersion, self._censored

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
        program = trace(lambda y, *rest: self.function(y, **dict(zip(names, rest))), [()] * (1 + len(names)), what)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
            raise InputError(f"{what} reads a traced value from outside. Make it an argument, and pass it in known=.")
        links = {name: trace(link.inverse, [()], f"The link of {name}") for name, link in self.links.items()}
        return Density(
            self.name, program, self.links, links, given, defaults, self.support, self.dispersion, self._censored
        )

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
        return _broadcast(quantity, row, jnp.asarray(y, float_type()), theta, known)

    def loglik(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The log-density at y."""
        return self._at(Row.loglik, y, values)

    def score(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The gradient of the log-density, of shape (..., k)."""
        return self._at(_score, y, values)

    def observed_information(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """The negative Hessian of the log-density, of shape (..., k, k)."""
        return self._at(_observed_information, y, values)


def family(
    *, support: str | Support, links: Mapping[str, str | Link], dispersion: str | None = None, name: str | None = None
) -> Callable[[Callable[..., Any]], Family]:
    """Make a family from the log-density of one observation, written with `jax.numpy`.

    The function takes y first. `links` names its parameters, in order; any other argument is data that
    `known=` supplies. `dispersion` marks the φ of a(φ) = φ/w.

    >>> @family(support="positive", links={"scale": "log", "shape": "log"})
    ... def weibull(y, scale, shape):
    ...     z = jnp.log(y / scale)
    ...     return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)
    """
    return partial(Family, support=support, links=links, dispersion=dispersion, name=name)


def _other_arguments(function: Callable[..., Any], name: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    after_y = list(inspect.signature(function).parameters.values())[1:]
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


def _score(row: Row, y: Array, theta: Predictors, known: Known) -> Array:
    return jnp.stack(row.derivatives(y, theta, known).score)


def _observed_information(row: Row, y: Array, theta: Predictors, known: Known) -> Array:
    return jnp.array(row.derivatives(y, theta, known).information)


@partial(jax.jit, static_argnums=(0, 1))
def _broadcast(quantity: Callable[..., Any], row: Row, *arguments: Any) -> Any:
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(arguments)))
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), arguments)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), jax.vmap(partial(quantity, row))(*flat))
