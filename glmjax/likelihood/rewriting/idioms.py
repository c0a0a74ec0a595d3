"""Recognises JAX's special functions in a trace, where some versions leave only their primitives."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from glmjax.jaxtools.compat import IDIOMS, Atom, operation_name
from glmjax.jaxtools.fingerprints import operation
from glmjax.jaxtools.values import float_type


class Call(NamedTuple):
    """A run of equations that computes one known function. Like an equation, it has `invars` and `outvars`."""

    name: str
    invars: list[Atom]
    equations: Sequence[JaxprEqn]

    @property
    def outvars(self) -> list[Var]:
        return self.equations[-1].outvars


@cache
def _recipe(name: str, dtype: np.dtype) -> Jaxpr:
    function, count, _ = IDIOMS[name]
    return jax.make_jaxpr(lambda *args: function(*args))(*[jax.ShapeDtypeStruct((), dtype)] * count).jaxpr


def _is_same(one: Atom, other: Atom) -> bool:
    if isinstance(one, Literal) and isinstance(other, Literal):
        return np.array_equal(one.val, other.val, equal_nan=True)
    return one is other


def _inputs_if_matching(recipe: Jaxpr, run: Sequence[JaxprEqn]) -> list[Atom] | None:
    if list(map(operation_name, run)) != list(map(operation_name, recipe.eqns)):
        return None
    # A user's function may have the same name, and do something else.
    if any(operation(wanted) != operation(found) for wanted, found in zip(recipe.eqns, run)):
        return None
    matched: dict[Any, Any] = {}
    for wanted, found in zip(recipe.eqns, run):
        for pattern, atom in zip(wanted.invars, found.invars):
            expected = pattern if isinstance(pattern, Literal) else matched.setdefault(pattern, atom)
            if not _is_same(expected, atom):
                return None
        matched.update(zip(wanted.outvars, found.outvars))
    return [matched[var] for var in recipe.invars]


def with_calls(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn | Call]:
    """Yield the equations, with each recognised run of them as one `Call`."""
    names = set(map(operation_name, equations))
    position = 0
    recipes = {name: _recipe(name, float_type()) for name, (_, _, signs) in IDIOMS.items() if names & set(signs)}
    while position < len(equations):
        step: JaxprEqn | Call = equations[position]
        for name, recipe in recipes.items():
            if operation_name(equations[position]) == operation_name(recipe.eqns[0]):
                run = equations[position : position + len(recipe.eqns)]
                if (inputs := _inputs_if_matching(recipe, run)) is not None:
                    step = Call(name, inputs, run)
        yield step
        position += len(step.equations) if isinstance(step, Call) else 1
