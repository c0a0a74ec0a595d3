"""Traced functions: those that JAX must see, because they run a user's code or take its derivatives.

In an eager run such a function is traced once, and its trace is then evaluated on NumPy for any number of rows.
Either way it reads a dict with the keys sorted, as under `jit`, and a dict that it returns keeps its order.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from glmjax.backend.eager.array import EagerArray, as_eager
from glmjax.backend.eager.primitives import ELEMENTWISE_RULES
from glmjax.backend.eager.program import NumpyProgram
from glmjax.backend.mode import mode, switched
from glmjax.jaxtools import caches
from glmjax.jaxtools.shards import localised
from glmjax.jaxtools.values import with_dicts, with_sorted_keys

F = TypeVar("F", bound=Callable[..., Any])


def traced_by_row(function: F) -> F:
    """Mark a function of scalars as traced. Its first argument is hashable and fixed, and the rest are pytrees.

    It is written in `jax.numpy`. An eager run may hand it arrays, and then it is applied to each of their entries.
    """
    return _marked(function, on_scalars=True)


def traced_whole(function: F) -> F:
    """The same for a function of whole arrays, which is traced once for each set of shapes."""
    return _marked(function, on_scalars=False)


def _marked(function: F, on_scalars: bool) -> F:
    @wraps(function)
    def call(fixed: Hashable, *arguments: Any) -> Any:
        if not mode.eager:
            return function(fixed, *localised(with_sorted_keys(arguments)))
        leaves, structure = jax.tree.flatten(arguments)
        arrays = list(map(as_eager, leaves))
        shape = np.broadcast_shapes(*(x.shape for x in arrays)) if on_scalars and any(x.ndim for x in arrays) else ()
        types = tuple(((), x.dtype) if on_scalars else (x.shape, x.dtype) for x in arrays)
        program, result = _prepared(function, fixed, structure, types)
        # The axes of an array of scalars count as lanes.
        depth = mode.depth
        inputs = [x.padded(depth, len(shape) if on_scalars else x.ndim) for x in arrays]
        outputs = program(inputs, depth + len(shape))
        if shape:
            outputs = [np.broadcast_to(x, x.shape[:depth] + shape + x.shape[depth + len(shape) :]) for x in outputs]
        return with_dicts(dict, result.unflatten([EagerArray(x, depth) for x in outputs]))

    return cast(F, call)


@caches.cached
def _prepared(function: Callable[..., Any], fixed: Hashable, structure: Any, types: Any) -> tuple[NumpyProgram, Any]:
    """The traced function's program, and the structure of its result."""

    def of_leaves(*leaves: Array) -> Any:
        # JAX would sort the keys of a plain dict.
        return with_dicts(OrderedDict, function(fixed, *structure.unflatten(leaves)))

    with switched(eager=False):
        trace = jax.make_jaxpr(of_leaves, return_shape=True)
        program, result = trace(*(jax.ShapeDtypeStruct(*each) for each in types))
    return NumpyProgram(program), jax.tree.structure(result)


def elementwise_primitive(
    name: str,
    compiled: Callable[[Array], Array],
    eager: Callable[[Any], Any],
    change: Callable[[Array, Array], Array],
    on_cpu: Callable[[Array], Array] | None = None,
) -> Callable[[Array], Array]:
    """A function of one float that stands in a trace as a single operation.

    Args:
        name: what traces call it.
        compiled: its code in JAX.
        eager: the same in NumPy or SciPy.
        change: gives its change from that of x, and x.
        on_cpu: other code to compile for a CPU, if any.
    """
    primitive = Primitive(f"glmjax_{name}")
    primitive.def_impl(jax.jit(compiled))
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    ad.defjvp(primitive, change)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=False))
    if on_cpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    ELEMENTWISE_RULES[primitive.name] = eager
    return primitive.bind
