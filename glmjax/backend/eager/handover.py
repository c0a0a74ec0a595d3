"""What an eager run cannot do in NumPy, it hands to JAX."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache

import jax
import numpy as np
from jax import Array

from glmjax.backend import compiling
from glmjax.backend.eager.array import EagerArray
from glmjax.jaxtools.forks import require_threads
from glmjax.jaxtools.lapack import deadlock_free

# While it is set, a function is being tried on made-up values, which its prints and callbacks should not be shown.
PROBING = ContextVar("probing", default=False)

_LANES = 1024  # a fixed number, so that a function is compiled once


def by_jax(
    function: Callable[..., Sequence[Array]], dtypes: Sequence[np.dtype], mapped: Sequence[bool], has_effects: bool
) -> Callable[..., list[EagerArray]]:
    """A JAX function of one lane as a function of `EagerArray`s. It is compiled when it is first called.

    Args:
        function: takes and returns arrays.
        dtypes: of its operands.
        mapped: for each operand, whether it can differ between lanes.
        has_effects: it prints or calls back, so it must run once for each lane and for no padding.
    """
    in_blocks = any(mapped) and not has_effects

    @cache
    def compiled() -> Callable[..., Sequence[Array]]:
        whole = jax.vmap(function, tuple(0 if each else None for each in mapped)) if in_blocks else function
        return jax.jit(deadlock_free(whole), compiler_options=compiling.compiler_options(compiling.Effort.LEAST))

    def apply(*operands: EagerArray) -> list[EagerArray]:
        require_threads()
        depth = max((x.depth for x in operands), default=0)
        lanes = np.broadcast_shapes(*(x.padded(depth, x.ndim).shape[:depth] for x in operands))
        count = math.prod(lanes)

        def flattened(x: EagerArray, dtype: np.dtype, is_mapped: bool) -> np.ndarray:
            values = np.asarray(x.padded(depth, x.ndim), dtype)
            if not is_mapped:
                return values.reshape(x.shape)
            if not count:  # One lane is run all the same, to give the shapes.
                return np.zeros((1, *x.shape), dtype)
            return np.broadcast_to(values, lanes + x.shape).reshape(count, *x.shape)

        flat = list(map(flattened, operands, dtypes, mapped))

        def on(which: np.ndarray) -> list[np.ndarray]:
            results = compiled()(*(x[which] if each else x for x, each in zip(flat, mapped)))
            return [np.asarray(x) if in_blocks else np.asarray(x)[None] for x in results]

        turns: np.ndarray = np.arange(max(count, 1))
        if in_blocks:
            turns = np.pad(turns, (0, -len(turns) % _LANES), mode="edge").reshape(-1, _LANES)
        joined = [np.concatenate(parts)[:count] for parts in zip(*map(on, turns))]
        return [EagerArray(x.reshape(lanes + x.shape[1:]), depth) for x in joined]

    return apply
