"""A user's function as traced code and the numbers that it reads.

Code that differs only in its numbers compiles once, and the two together identify a computation.
"""

import hashlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from glmjax.jaxtools.program import Program, literal_value
from glmjax.jaxtools.replaying import Apply, callee, run_equation, run_equations
from glmjax.jaxtools.values import digest, is_key


def _is_number(atom: Any) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(literal_value(atom).dtype, jnp.floating)


def _floats(jaxpr: Any) -> list[Any]:
    return [atom for equation in jaxpr.eqns for atom in equation.invars if _is_number(atom)]


@dataclass(frozen=True)
class Code:
    """A jaxpr, equal to any other that differs only in its constants and its outermost floats."""

    key: str
    unique: Hashable  # stands for what the key cannot see, such as a call back into Python
    jaxpr: Any = field(compare=False, repr=False)

    @property
    def number_types(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in (*self.jaxpr.constvars, *_floats(self.jaxpr))]

    def run(self, numbers: Sequence[Any], arguments: Sequence[Any], apply: Apply = run_equation) -> list[Any]:
        supply = iter(numbers)

        def with_numbers(equation: Any, operands: list[Any]) -> list[Any]:
            return apply(equation, [next(supply) if _is_number(a) else x for a, x in zip(equation.invars, operands)])

        values = dict(zip(self.jaxpr.constvars, supply)) | dict(zip(self.jaxpr.invars, arguments))
        return run_equations(self.jaxpr.eqns, values, self.jaxpr.outvars, with_numbers)


class Computation(NamedTuple):
    code: Code
    numbers: list[Any]

    @classmethod
    def of(cls, program: Program) -> "Computation":
        jaxpr = program.jaxpr
        constants = [constant if isinstance(constant, jax.Array) else np.array(constant) for constant in program.consts]
        # This setting changes random draws, and leaves no mark on the equations.
        key = f"{_structure(jaxpr, outermost=True)} {jax.config.jax_threefry_partitionable}"  # type: ignore[attr-defined]
        code = Code(key, object() if any(map(_calls_back, jaxpr.eqns)) else None, jaxpr)
        return cls(code, [*constants, *map(literal_value, _floats(jaxpr))])

    @property
    def fingerprint(self) -> str:
        """The same in every process that would compute the same."""
        return _hashed([self.code.key, *map(_described, self.numbers)])


def _hashed(texts: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()


def _calls_back(equation: Any) -> bool:
    return "callback" in equation.primitive.name or any(map(_holds_callback, jaxprs_in_params(equation.params)))


@lru_cache(maxsize=1024)
def _holds_callback(jaxpr: Any) -> bool:
    return any(map(_calls_back, jaxpr.eqns))


@lru_cache(maxsize=1024)
def _inner_structure(called: Any) -> str:
    return _structure(getattr(called, "jaxpr", called), outermost=False) + _described(getattr(called, "consts", ()))


def _structure(jaxpr: Any, outermost: bool) -> str:
    """A hash of the equations. Printing a jaxpr would not do: it shows addresses, and hides constants."""
    places: dict[Any, int] = {}

    def atom(value: Any) -> str:
        if isinstance(value, Literal):
            return _described(literal_value(value))
        return f"{places.setdefault(value, len(places))}:{value.aval.str_short()}"

    texts = [*map(atom, jaxpr.constvars), "of", *map(atom, jaxpr.invars)]
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # The rest of a custom call is how to differentiate or batch it, which leaves its value alone.
        settings = {"": callee(equation)} if name.startswith(("custom_jvp", "custom_v")) else equation.params
        texts += [name, *(f"{key}={_described(settings[key])}" for key in sorted(settings) if key != "name")]
        texts += [a.aval.str_short() if outermost and _is_number(a) else atom(a) for a in equation.invars]
        texts += map(atom, equation.outvars)
    return _hashed([*texts, "gives", *map(atom, jaxpr.outvars)])


def _described(value: Any) -> str:
    if hasattr(value, "eqns"):
        return _inner_structure(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_described, value))})"
    if hasattr(value, "__array__") and not isinstance(value, type):
        return digest(jax.random.key_data(value) if is_key(value) else value)
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))
