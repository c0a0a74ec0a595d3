"""A family's function: the arguments that it takes, and what it computed when it was traced."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from glmjax.errors import unknown_choice
from glmjax.jaxtools.compat import Program
from glmjax.likelihood.links import Link
from glmjax.likelihood.supports import Support
from glmjax.likelihood.vectors import Vectors

Known = Mapping[str, Any]

# The key among known values of the prior weight that divides a marked dispersion. No argument has this name.
PRIOR_WEIGHT = "prior weight"

# Stands for the default of an argument that has none.
REQUIRED = inspect.Parameter.empty

# A built-in family is often made anew for each fit of a loop, and inspecting is slow.
_remembered_signature = lru_cache(maxsize=64)(inspect.signature)


def other_arguments(function: Callable[..., Any], name: str, parameters: tuple[str, ...]) -> dict[str, Any]:
    """Return the arguments of the function that are neither y nor a parameter, each with its default."""
    signature = _remembered_signature(function) if inspect.isfunction(function) else inspect.signature(function)
    after_y = list(signature.parameters.values())[1:]
    named = {p.name: p.default for p in after_y if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in after_y):
        for parameter in parameters:
            if parameter not in named:
                raise unknown_choice(f"parameter of {name} (after y, which comes first)", parameter, named)
    return {argument: default for argument, default in named.items() if argument not in parameters}


@dataclass(frozen=True, eq=False)
class Density:
    """A log-density as traced, with its links and support. Equal families share one, and code is cached on it."""

    name: str
    program: Program  # of y, the parameters, then `given`
    links: Mapping[str, Link]
    link_programs: Mapping[str, Program]
    given: tuple[str, ...]  # the other arguments that are supplied; the rest keep their defaults
    defaults: Mapping[str, Any]
    support: Support
    dispersion: str | None
    censored: str | None  # "right", "left" or "interval", where a wrapper says so
    sketch: "Density | None" = None  # the same without its integrals, which are too slow to probe
    # For a wrapper: the response's own log-density, and a term free of y that is to be subtracted from it.
    parts: "tuple[Density, Density | None] | None" = None
    components: "tuple[Density, ...]" = ()  # of a mixture, each in some of its parameters
    vectors: Vectors = field(default_factory=dict)  # `links` and the program hold their elements one by one

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of what the program takes after y, in order."""
        return (*self.links, *self.given)

    def variable(self, name: str | None = None) -> Any:
        """Return the program's variable for an argument, by default for y."""
        return self.program.jaxpr.invars[(None, *self.inputs).index(name)]

    @property
    def points(self) -> range:
        """The finite support of a family with vectors, over which expectations are plain sums. Otherwise none."""
        return self.support.points if self.vectors else range(0)

    @property
    def cache_owner(self) -> "Density":
        """The density itself, under which `jaxtools.caches` files all that it keeps for a family."""
        return self

    def bounds(self, known: Known) -> tuple[Any, Any]:
        return self.support.bounds({**self.defaults, **known})

    def ends(self, known: Known) -> tuple[Any, Any]:
        return self.support.ends({**self.defaults, **known})

    def contains(self, y: Any, known: Known) -> Any:
        return self.support.contains(y, {**self.defaults, **known})
