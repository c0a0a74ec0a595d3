"""Traces a study's functions, and says what to write instead where that fails."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from glmjax.errors import InputError
from glmjax.jaxtools.code import Computation
from glmjax.jaxtools.values import is_traced

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def trace_computation(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Computation:
    """Trace a function from arrays to a list of arrays. Doing it twice shows whether it has a hidden state."""
    first, second = _traced(function, examples, what), _traced(function, examples, what)
    if first.fingerprint != second.fingerprint:
        raise InputError(
            f"{what} changes from call to call, as it does with np.random. It is traced once for all replicates, "
            "which would share those numbers. Draw from the key with jax.random, and make fixed arrays outside it."
        )
    return second


def _traced(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Computation:
    try:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    except _UNTRACEABLE as error:
        raise InputError(
            f"{what} is compiled by JAX, so it cannot hand a random value to NumPy, pandas or `if`, nor let one set "
            "a shape. Write jax.numpy and jnp.where, and give rows a weight of zero to leave them out."
        ) from error
    if is_traced(closed.consts):
        raise InputError(f"{what} reads a traced value. A study cannot run under jit, vmap or grad.")
    return Computation.of(closed)
