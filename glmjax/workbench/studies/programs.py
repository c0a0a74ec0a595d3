"""A user's function as traced code and the numbers that it reads.

Code that differs only in its numbers compiles once, and the two together identify a study in a checkpoint.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from glmjax.errors import InputError
from glmjax.likelihood.program import digest, run_equation

Apply = Callable[[Any, list[Any]], list[Any]]

CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def is_key(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _is_number(atom: Any) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(_value(atom).dtype, jnp.floating)


def _floats(jaxpr: Any) -> list[Any]:
    return [atom for equation in jaxpr.eqns for atom in equation.invars if _is_number(atom)]


def run_equations(
    equations: Sequence[Any], values: dict[Any, Any], outputs: Sequence[Any], apply: Apply = run_equation
) -> list[Any]:
    """Carry the equations out, given the values of the variables that they start from."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        values.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars)))))
    return list(map(read, outputs))


def run_inner(called: Any, arguments: Sequence[Any], apply: Apply) -> list[Any]:
    """Carry out a jaxpr that an equation holds."""
    jaxpr = getattr(called, "jaxpr", called)
    values = dict(zip(jaxpr.constvars, getattr(called, "consts", ()))) | dict(zip(jaxpr.invars, arguments))
    return run_equations(jaxpr.eqns, values, jaxpr.outvars, apply)


def callee(equation: Any) -> Any:
    return next(value for value in equation.params.values() if hasattr(value, "eqns"))


@dataclass(frozen=True)
class Code:
    """A jaxpr, equal to any other that differs only in its constants and its outermost floats."""

    key: str
    unique: Hashable  # None, unless it calls back into Python, where the key cannot see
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


class Program(NamedTuple):
    code: Code
    numbers: list[Any]

    @property
    def fingerprint(self) -> str:
        """The same in every process that would compute the same."""
        return _hashed([self.code.key, *map(_described, self.numbers)])


def trace_program(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Program:
    """Trace a function from arrays to a list of arrays. Doing it twice shows whether it has a hidden state."""
    first, second = _traced(function, examples, what), _traced(function, examples, what)
    if first.fingerprint != second.fingerprint:
        raise InputError(
            f"{what} changes from call to call, as it does with np.random. It is traced once for all replicates, "
            "which would share those numbers. Draw from the key with jax.random, and make fixed arrays outside it."
        )
    return second


def _traced(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Program:
    try:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    except _UNTRACEABLE as error:
        raise InputError(
            f"{what} is compiled by JAX, so it cannot hand a random value to NumPy, pandas or `if`, nor let one set "
            "a shape. Write jax.numpy and jnp.where, and give rows a weight of zero to leave them out."
        ) from error
    jaxpr = closed.jaxpr
    constants = [constant if isinstance(constant, jax.Array) else np.array(constant) for constant in closed.consts]
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        raise InputError(f"{what} reads a traced value. A study cannot run under jit, vmap or grad.")
    # This setting changes the draws, and leaves no mark on the equations.
    key = f"{_structure(jaxpr, outermost=True)} {jax.config.jax_threefry_partitionable}"  # type: ignore[attr-defined]
    code = Code(key, object() if any(map(_calls_back, jaxpr.eqns)) else None, jaxpr)
    return Program(code, [*constants, *map(_value, _floats(jaxpr))])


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
            return _described(_value(value))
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
