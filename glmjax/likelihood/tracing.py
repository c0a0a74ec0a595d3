"""Traces a family's function into a `Density`, once for all families that compute the same."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextvars import ContextVar, copy_context
from dataclasses import replace
from typing import TYPE_CHECKING

from glmjax.errors import InputError
from glmjax.jaxtools.program import Program, equations, trace
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood.arguments import REQUIRED
from glmjax.likelihood.density import Density

if TYPE_CHECKING:
    from glmjax.likelihood.family import Family

# While it is set, a wrapper puts a cheap stand-in where its integral belongs. See `Density.sketch`.
SKETCHING = ContextVar("sketching", default=False)

_DENSITIES: dict[Hashable, Density] = {}


def density_of(family: Family, supplied: Iterable[str]) -> Density:
    """The function as it stands now, traced for these supplied names."""
    supplied = tuple(supplied)
    family._require_names(supplied)
    given = tuple(name for name in family.arguments if name in supplied)
    key = (family._snapshot(), given, float_type())
    if (density := _DENSITIES.get(key)) is None:
        density = _DENSITIES[key] = _traced(family, given)
    return density


def _traced(family: Family, given: tuple[str, ...]) -> Density:
    defaults = {name: value for name, value in family.arguments.items() if name not in given}
    for name, value in defaults.items():
        if value is REQUIRED:
            raise InputError(f"{family.name} needs {name!r}. In a fit, supply it as known={{{name!r}: ...}}.")
    names, what = (*family.parameters, *given), f"The log-likelihood {family.name}"

    def program_for(sketching: bool) -> Program:
        SKETCHING.set(sketching)
        return trace(lambda y, *rest: family.function(y, **dict(zip(names, rest))), [()] * (1 + len(names)), what)

    program = copy_context().run(program_for, False)
    if is_traced(program.consts):
        raise InputError(f"{what} reads a traced value from outside. Make it an argument, and pass it in known=.")
    links = {name: trace(link.inverse, [()], f"The link of {name}") for name, link in family.links.items()}
    censored = family._uncensored is not None
    density = Density(
        family.name, program, family.links, links, given, defaults, family.support, family.dispersion, censored
    )
    if family._parts is not None:
        body, constant = (
            None if part is None else density_of(part, (name for name in given if name in part.arguments))
            for part in family._parts
        )
        assert body is not None
        density = replace(density, parts=(body, constant))
    if any(equation.params.get("name") == "log_tails" for equation in equations(program.jaxpr)):
        return replace(density, sketch=replace(density, program=copy_context().run(program_for, True)))
    return density
