"""Traces a user's function as it stands now, with whatever it reads, so that every edit is seen."""

import copy
from collections.abc import Callable, Hashable
from functools import partial
from types import FunctionType
from typing import Any

import jax
import numpy as np

from glmjax.errors import InputError
from glmjax.jaxtools.compat import Program, callback_of, equations, is_users_jit
from glmjax.jaxtools.fingerprints import Computation
from glmjax.jaxtools.programs import edited
from glmjax.jaxtools.shards import meshless_trace
from glmjax.jaxtools.values import digest, float_type, is_key

# JAX keeps the traces of a jitted function apart for each value of this: `with edition(value): ...`.
edition = jax.make_user_context()


def trace_as_it_stands(function: Callable[..., Any], *types: Any) -> Program:
    """Trace a function anew, together with any helper that a user has put under `jax.jit`."""

    def traced() -> Program:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*types)

    program = traced()
    steps = list(equations(program.jaxpr))
    if not any(map(is_users_jit, steps)):
        return program
    # JAX never frees an edition's traces, so it is named for what the helpers now compute. They show that when `jit`
    # is off, but then a loop would be unrolled.
    name: Hashable = object()
    if not any(step.primitive.name in ("scan", "while") for step in steps):
        with jax.disable_jit():
            name = Computation.of(traced()).fingerprint
    with edition(name):
        return traced()


def trace(function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> Program:
    """Trace a scalar-valued function of floats, and say what to write instead where that fails."""
    types = [jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes]
    try:
        with jax.default_matmul_precision("highest"), meshless_trace():
            program = trace_as_it_stands(lambda *args: function(*args) * np.ones((), float_type()), *types)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} branches on a value with Python's `if`, `and`, `or`, `max` or `min`, which JAX cannot trace. "
            "Write jnp.where(condition, a, b), with & and | for conditions, or jnp.maximum and jnp.minimum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{what} hands a value to NumPy, SciPy, `math`, float() or int(), which JAX cannot differentiate. "
            "Write jax.numpy (jnp.log, jnp.exp) and jax.scipy (jax.scipy.special.gammaln) instead."
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise InputError(
            f"{what} uses a value as a Python integer, as range(y) does, which JAX cannot trace. "
            "Sum over a fixed jnp.arange and mask it with jnp.where, or use jax.scipy.special.gammaln."
        ) from error
    except TypeError as error:
        raise InputError(
            f"{what} could not be traced: {error}. It gets floats (index with y.astype(int)) and returns one number."
        ) from error
    if program.out_avals[0].shape != ():
        raise InputError(f"{what} must return one number, but returns shape {program.out_avals[0].shape}.")
    return edited(program, constant=_copied)


def _copied(value: object) -> object:
    """Copy a NumPy array, which a trace only refers to, and which its owner may later overwrite."""
    if not hasattr(value, "__array__") or isinstance(value, jax.Array | np.generic):
        return value
    return copy.deepcopy(value)


class Same:
    """A key that is equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.thing is other.thing


def key_of(value: object) -> Hashable:
    """Return a key for a value that no trace shows. A function counts by its code, and an array by its contents."""
    if isinstance(value, FunctionType):
        return value.__code__
    if isinstance(value, np.ndarray | jax.Array) and not is_key(value):
        return digest(value)
    if isinstance(value, tuple | list):
        return tuple(map(key_of, value))
    if isinstance(value, dict):
        return key_of(list(value.items()))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value


def callbacks_of(program: Program) -> Hashable:
    """Return a key for the Python functions that a program calls back, and the values that were bound to them."""

    def with_bound_values(callback: object) -> object:
        if isinstance(callback, partial):
            return with_bound_values(callback.func), callback.args, callback.keywords
        if isinstance(callback, FunctionType):
            return callback, callback.__defaults__, [cell.cell_contents for cell in callback.__closure__ or ()]
        return callback

    callbacks = filter(None, map(callback_of, equations(program.jaxpr)))
    return key_of(list(map(with_bound_values, callbacks)))
