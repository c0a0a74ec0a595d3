"""A user's function, traced once into JAX primitives."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from glmjax.errors import InputError
from glmjax.jaxtools.values import float_type

# A jaxpr with its constants. Its class differs between JAX versions; `.jaxpr` and `.consts` do not.
Program = Any


def trace(function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> Program:
    """Trace a scalar-valued function of floats, and say what to write instead where that fails."""
    try:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        program = jax.make_jaxpr(lambda *args: function(*args) * np.ones((), float_type()))(
            *(jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes)
        )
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
    return program


def literal_value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of inner calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)
