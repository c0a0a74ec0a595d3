"""Traces a family's function into a `Density`, which all families that compute the same then share."""

from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp

from glmjax.errors import InputError
from glmjax.jaxtools.caches import Recent
from glmjax.jaxtools.compat import Program, equations
from glmjax.jaxtools.fingerprints import Computation
from glmjax.jaxtools.programs import run_program
from glmjax.jaxtools.user_code import Same, callbacks_of, key_of, trace
from glmjax.jaxtools.values import float_type, is_traced
from glmjax.likelihood.density import REQUIRED, Density
from glmjax.likelihood.expectations.tail_integrals import tail_integrals_p
from glmjax.likelihood.links import Link, NamedLink
from glmjax.likelihood.supplied import Supplied
from glmjax.likelihood.supports import Support
from glmjax.likelihood.vectors import Vector, stacked

# While it is set, a wrapper puts a cheap stand-in where its integral belongs. See `Density.sketch`.
SKETCHING = ContextVar("sketching", default=False)


class Definition(Protocol):
    """What tracing reads of a family. `Family` explains each member."""

    function: Callable[..., Any]
    name: str
    support: Support
    dispersion: str | None
    arguments: dict[str, Any]
    _elements: dict[str, Link]
    _vectors: dict[str, Vector]
    _supplied: Supplied
    _origin: Any  # an `Origin`, whose module imports this one

    @property
    def _awaits_categories(self) -> bool: ...

    def _require_names(self, names: Iterable[str]) -> None: ...


class Identity(NamedTuple):
    """All that was traced or read to make a density. Equal identities give the same density."""

    fingerprints: tuple[str, ...]  # of the log-likelihood and the user's links; the same in every process
    settings: Hashable  # names, the support, and what else no trace shows
    shortcuts: Hashable  # the supplied sampler, CDF and survival function


_DENSITIES: WeakValueDictionary[Identity, Density] = WeakValueDictionary()
_IDENTITIES: WeakKeyDictionary[Density, Identity] = WeakKeyDictionary()
_BUILT_IN = Recent(128)


def density_of(family: Definition, supplied: Iterable[str]) -> Density:
    """Return the function as it stands now, traced for these supplied names.

    A family that holds any of a user's code is traced anew, since what that reads may have changed.
    """
    if family._awaits_categories:
        raise InputError(f"Here {family.name} has no response to take its categories from. Give them as categories=.")
    supplied = tuple(supplied)
    family._require_names(supplied)
    given = tuple(name for name in family.arguments if name in supplied)
    if (fitted := family._origin.fitted_density) is not None and fitted.given == given:
        return fitted
    if (key := _built_in_key(family, type(family))) is None:
        return _traced(family, given)
    return _BUILT_IN.get((key, given, float_type()), lambda: _traced(family, given))


def identity(density: Density) -> Identity:
    """Return what tells this density from any other."""
    return _IDENTITIES[density]


def replayed(program: Program) -> Callable[..., Any]:
    """Return the traced function of numbers as a function of arrays, which no later edit can change."""
    return jnp.vectorize(lambda *numbers: run_program(program, [jnp.asarray(x, float_type()) for x in numbers])[0])


def _built_in_key(value: Any, family_type: type[Definition]) -> Hashable:
    """Return a key for a family, or an argument that made one, or None if it may hold a user's code or state."""
    if isinstance(value, tuple):
        keys = tuple(_built_in_key(each, family_type) for each in value)
        return None if None in keys else keys
    if value is None or isinstance(value, str | Number | range | NamedLink):
        return type(value).__name__, value
    if not isinstance(value, family_type) or value._origin.recipe is None:
        return None
    maker, arguments = value._origin.recipe
    key = _built_in_key(arguments, family_type)
    return None if key is None else (maker, key)


def _traced(family: Definition, given: tuple[str, ...]) -> Density:
    defaults = {name: value for name, value in family.arguments.items() if name not in given}
    for name, value in defaults.items():
        if value is REQUIRED:
            raise InputError(f"{family.name} needs {name!r}. In a fit, supply it as known={{{name!r}: ...}}.")
    names, what = (*family._elements, *given), f"The log-likelihood {family.name}"

    def of_numbers(y: Any, *rest: Any) -> Any:
        values = stacked(family._vectors, dict(zip(names, rest)))
        value = family.function(y, **values)
        for name in (name for name, vector in family._vectors.items() if vector.ordered):
            # Out of order is out of range, even in a row whose own response would not show it.
            value += jnp.where((values[name][1:] >= values[name][:-1]).all(), 0, jnp.nan)
        return value

    def program_for(sketching: bool) -> Program:
        SKETCHING.set(sketching)
        return trace(of_numbers, [()] * (1 + len(names)), what)

    program = copy_context().run(program_for, False)
    own_links = {name: link for name, link in family._elements.items() if not isinstance(link, NamedLink)}
    programs = {name: trace(link.inverse, [()], f"The link of {name}") for name, link in own_links.items()}
    if is_traced([each.consts for each in (program, *programs.values())]):
        raise InputError(f"{what} reads a traced value from outside. Make it an argument, and pass it in known=.")
    computations = list(map(Computation.of, (program, *programs.values())))
    censored = family._origin.censoring
    functions = family.function, *(link.inverse for link in own_links.values())
    key = Identity(
        tuple(each.fingerprint for each in computations),
        (
            *(family.name, names, family.support, family.dispersion, censored),
            tuple(link.name for link in family._elements.values()),
            key_of([defaults.get(bound) for bound in family.support.named_bounds]),
            # A callback runs Python code that the trace only names.
            any(each.code.unique for each in computations) and tuple(map(Same, functions)),
            tuple(map(callbacks_of, (program, *programs.values()))),
        ),
        _shortcuts(family, given),
    )
    if (density := _DENSITIES.get(key)) is not None:
        return density
    links = family._elements | {name: Link(replayed(programs[name]), name=x.name) for name, x in own_links.items()}
    programs = {name: programs.get(name) or trace(link.inverse, [()], name) for name, link in links.items()}
    origin = family._origin
    body, constant = (part and density_of(part, _taken_by(part, given)) for part in origin.parts or (None, None))
    components = tuple(density_of(part, _taken_by(part, given)) for part in origin.components)
    density = Density(
        family.name, program, links, programs, given, defaults, family.support, family.dispersion, censored
    )
    parts = None if body is None else (body, constant)
    density = replace(density, parts=parts, components=components, vectors=family._vectors)
    if any(equation.primitive is tail_integrals_p for equation in equations(program.jaxpr)):
        density = replace(density, sketch=replace(density, program=copy_context().run(program_for, True)))
    _IDENTITIES[density] = key
    return _DENSITIES.setdefault(key, density)


def _taken_by(part: Definition, given: tuple[str, ...]) -> tuple[str, ...]:
    """Return those of a wrapper's supplied arguments that a family inside it takes."""
    return tuple(name for name in given if name in part.arguments)


def _shortcuts(family: Definition, given: tuple[str, ...]) -> Hashable:
    """Identify the functions that a user supplied, so that a finished fit can tell if they are edited."""
    if family._origin.recipe is not None:
        _, arguments = family._origin.recipe
        wrapped = (each for each in arguments if isinstance(each, type(family)))
        return tuple(_shortcuts(each, _taken_by(each, given)) for each in wrapped)
    number = jax.ShapeDtypeStruct((), float_type())
    values = dict.fromkeys((*family._elements, *given), number)

    def call(role: str, y: Any, values: dict[str, Any]) -> Any:
        first = (jax.random.key(0), ()) if role == "sample" else (y,)
        return family._supplied.by_role[role](*first, **stacked(family._vectors, values))

    def identified(role: str) -> Hashable:
        try:
            return Computation.of(jax.make_jaxpr(partial(call, role))(number, values)).fingerprint
        except Exception:  # It may be written for concrete arrays alone, and its faults are reported where it is used.
            return key_of(family._supplied.by_role[role])

    return tuple((role, identified(role)) for role in family._supplied.by_role)
