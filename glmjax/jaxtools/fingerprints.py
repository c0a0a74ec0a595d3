"""A computation is a user's function as traced code, together with the numbers that it reads.

Code that differs only in its numbers compiles once, and the two together identify a computation.
"""

import hashlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from glmjax.jaxtools.compat import (
    Atom,
    Program,
    callee,
    calls_back,
    equations,
    has_users_rule,
    is_program,
    jaxpr_of,
    run_equation,
    stand_in,
)
from glmjax.jaxtools.programs import Apply, literal_value, run_equations
from glmjax.jaxtools.values import digest, is_key

# A user's rule for a derivative may call itself. Scores and informations reach this many levels of it.
_ORDERS_OF_RULES = 2


def _is_number(atom: Atom) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(literal_value(atom).dtype, jnp.floating)


def _floats(jaxpr: Jaxpr) -> list[Any]:
    return [atom for equation in jaxpr.eqns for atom in equation.invars if _is_number(atom)]


@dataclass(frozen=True)
class Code:
    """A jaxpr that is equal to any other that differs only in its constants and its outermost floats."""

    key: str
    unique: Hashable  # stands for what the key cannot see, such as a call back into Python
    jaxpr: Jaxpr = field(compare=False, repr=False)

    @property
    def cache_owner(self) -> "Code":
        """The code itself, so that what is compiled for it is kept while it is in use."""
        return self

    @property
    def number_types(self) -> list[jax.ShapeDtypeStruct]:
        """These are the shapes and types of the numbers that `run` takes."""
        return [stand_in(a) for a in (*self.jaxpr.constvars, *_floats(self.jaxpr))]

    def run(self, numbers: Sequence[Any], arguments: Sequence[Any], apply: Apply = run_equation) -> list[Any]:
        """Carry out the code with these numbers in place of those that it was traced with."""
        supply = iter(numbers)

        def with_numbers(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            return apply(equation, [next(supply) if _is_number(a) else x for a, x in zip(equation.invars, operands)])

        values = dict(zip(self.jaxpr.constvars, supply)) | dict(zip(self.jaxpr.invars, arguments))
        return run_equations(self.jaxpr.eqns, values, self.jaxpr.outvars, with_numbers)


class Computation(NamedTuple):
    """A computation is code with the numbers that it reads."""

    code: Code
    numbers: list[Any]

    @classmethod
    def of(cls, program: Program) -> "Computation":
        """Split a traced program into its code and its numbers."""
        jaxpr = program.jaxpr
        constants = [constant if isinstance(constant, jax.Array) else np.array(constant) for constant in program.consts]
        # This setting changes random draws, and leaves no mark on the equations.
        key = f"{_Description().of_jaxpr(jaxpr, outermost=True)} {jax.config.jax_threefry_partitionable}"  # type: ignore[attr-defined]
        is_opaque = any(map(calls_back, equations(jaxpr)))
        code = Code(key, object() if is_opaque else None, jaxpr)
        return cls(code, [*constants, *map(literal_value, _floats(jaxpr))])

    @property
    def fingerprint(self) -> str:
        """The fingerprint is a hash that is the same in every process that would compute the same."""
        return _hashed([self.code.key, *map(_Description().of, self.numbers)])


def operation(equation: JaxprEqn) -> str:
    """Describe what an equation does to its operands, whatever the functions that it calls are named."""
    return _Description().of_operation(equation)


def _hashed(texts: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()


class _Description:
    """A description puts traced code in words. Printing a jaxpr would show addresses, and hide constants."""

    def __init__(self, orders: int = _ORDERS_OF_RULES) -> None:
        self._orders = orders
        self._inner: dict[Program, str] = {}

    def of(self, value: Any) -> str:
        if is_program(value):
            if value not in self._inner:
                structure = self.of_jaxpr(jaxpr_of(value), outermost=False)
                self._inner[value] = structure + self.of(getattr(value, "consts", ()))
            return self._inner[value]
        if isinstance(value, tuple | list):
            return f"({', '.join(map(self.of, value))})"
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            return digest(jax.random.key_data(value) if is_key(value) else value)
        if callable(value):
            return getattr(value, "__qualname__", type(value).__name__)
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))

    def of_jaxpr(self, jaxpr: Jaxpr, outermost: bool) -> str:
        places: dict[Any, int] = {}

        def atom(value: Atom) -> str:
            if isinstance(value, Literal):
                return self.of(literal_value(value))
            return f"{places.setdefault(value, len(places))}:{value.aval.str_short()}"

        texts = [*map(atom, jaxpr.constvars), "of", *map(atom, jaxpr.invars)]
        for equation in jaxpr.eqns:
            texts.append(self.of_operation(equation))
            texts += [a.aval.str_short() if outermost and _is_number(a) else atom(a) for a in equation.invars]
            texts += map(atom, equation.outvars)
        return _hashed([*texts, "gives", *map(atom, jaxpr.outvars)])

    def of_operation(self, equation: JaxprEqn) -> str:
        name, settings = equation.primitive.name, equation.params
        if name.startswith(("custom_jvp", "custom_v")):
            # The other settings are Python functions. A library's are fixed, and a user's derivative is traced.
            is_forward, is_reverse = name.startswith("custom_jvp"), name.startswith("custom_vjp")
            users = has_users_rule(equation) if is_forward else is_reverse
            traced = users and self._orders
            settings = {"": callee(equation), "rule": self._of_derivative(equation) if traced else ""}
        return " ".join([name, *(f"{key}={self.of(settings[key])}" for key in sorted(settings) if key != "name")])

    def _of_derivative(self, equation: JaxprEqn) -> str:
        types = [stand_in(atom) for atom in equation.invars]
        held = equation.params["num_consts"]

        def derivative(*operands: Any) -> Any:
            own = operands[held:]

            def call(*own: Any) -> list[Any]:
                return run_equation(equation, [*operands[:held], *own])

            if equation.primitive.name.startswith("custom_vjp"):
                results, pull_back = jax.vjp(call, *own)
                return pull_back(results)
            changes = [x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0) for x in own]
            return jax.jvp(call, own, tuple(changes))

        try:
            return _Description(self._orders - 1).of(jax.make_jaxpr(derivative)(*types))
        except Exception as error:  # The user's rule may raise anything, and does so again if a fit needs it.
            return type(error).__name__
