"""Recognises JAX's special functions in a trace, where some versions leave only their primitives."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal
from jax.scipy import special

from glmjax.jaxtools.fingerprints import operation
from glmjax.jaxtools.values import float_type

# Each function with its number of arguments, and primitives or call names of which its trace holds one.
_IDIOMS: dict[str, tuple[Callable[..., Any], int, tuple[str, ...]]] = {
    "betaln": (special.betaln, 2, ("lgamma", "_betaln")),
    "ndtr": (special.ndtr, 1, ("erfc", "ndtr")),
}


class Call(NamedTuple):
    """A run of equations that computes one known function. Like an equation, it has `invars` and `outvars`."""

    name: str
    invars: list[Any]
    equations: Sequence[Any]

    @property
    def outvars(self) -> list[Any]:
        return self.equations[-1].outvars


def _name(equation: Any) -> str:
    return equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name


@cache
def _recipe(name: str, dtype: np.dtype) -> Any:
    function, count, _ = _IDIOMS[name]
    return jax.make_jaxpr(lambda *args: function(*args))(*[jax.ShapeDtypeStruct((), dtype)] * count).jaxpr


def _inputs_if_matching(recipe: Any, run: Sequence[Any]) -> list[Any] | None:
    if list(map(_name, run)) != list(map(_name, recipe.eqns)):
        return None
    # A user's function may have the same name, and do something else.
    if any(operation(wanted) != operation(found) for wanted, found in zip(recipe.eqns, run)):
        return None
    matched: dict[Any, Any] = {}
    for wanted, found in zip(recipe.eqns, run):
        for pattern, atom in zip(wanted.invars, found.invars):
            expected = pattern if isinstance(pattern, Literal) else matched.setdefault(pattern, atom)
            both_literal = isinstance(expected, Literal) and isinstance(atom, Literal)
            if not (expected is atom or (both_literal and np.array_equal(expected.val, atom.val, equal_nan=True))):
                return None
        matched.update(zip(wanted.outvars, found.outvars))
    return [matched[var] for var in recipe.invars]


def with_calls(equations: Sequence[Any]) -> Iterator[Any]:
    """Yield the equations, with each recognised run of them as one `Call`."""
    names, position = set(map(_name, equations)), 0
    recipes = {name: _recipe(name, float_type()) for name, (_, _, signs) in _IDIOMS.items() if names & set(signs)}
    while position < len(equations):
        step = equations[position]
        for name, recipe in recipes.items():
            if _name(equations[position]) == _name(recipe.eqns[0]):
                run = equations[position : position + len(recipe.eqns)]
                if (inputs := _inputs_if_matching(recipe, run)) is not None:
                    step = Call(name, inputs, run)
        yield step
        position += len(step.equations) if isinstance(step, Call) else 1
