"""Which operations a fused region can hold: those that need nothing of XLA's run time, such as a library or a sort."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from glmjax.backend.eager.primitives import ELEMENTWISE_RULES
from glmjax.backend.fusion.steps import Step, flattened
from glmjax.jaxtools.factorisations import by_arithmetic
from glmjax.jaxtools.program import Program

CONTROL = ("while", "cond", "scan")
# Besides the elementwise ones of eager runs. None may hide a sum, which XLA could hand to a library.
_PLAIN = {
    *("div", "select_n", "round", "integer_pow", "convert_element_type", "bitcast_convert_type", "reduce_precision"),
    *("lgamma", "digamma", "erf", "erfc", "erf_inv", "bessel_i0e", "bessel_i1e"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("broadcast_in_dim", "iota", "reshape", "squeeze", "transpose", "rev", "pad", "concatenate", "stack", "unstack"),
    *("slice", "split", "gather", "dynamic_slice", "dynamic_update_slice"),
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"),
    *("optimization_barrier", "stop_gradient", "copy"),
}
_MOST_CUMULATED = 32  # XLA may hand more terms to a library


def can_fuse(program: Program) -> bool:
    """Whether the whole of a program fits in one region."""
    steps, _ = flattened(program, [None] * len(program.in_avals))
    return not any(map(stays_outside, steps))


def stays_outside(step: Step) -> bool:
    """Whether no region can hold the step. That goes for every operation that is not known here."""
    equation, name = step.equation, step.equation.primitive.name
    types = [atom.aval.dtype for atom in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(getattr(dtype, "kind", "?") in "fiub" for dtype in types):
        return True
    if name in CONTROL:
        parts = [part for value in equation.params.values() for part in (value if type(value) is tuple else [value])]
        return not all(can_fuse(part) for part in parts if hasattr(part, "eqns"))
    if name == "dot_general":
        return types[-1].kind != "f"
    if name.startswith("cum") and equation.invars[0].aval.size > _MOST_CUMULATED:
        return True
    return not (name in _PLAIN or name in ELEMENTWISE_RULES or stand_in(equation))


def stand_in(equation: Any) -> Callable[..., list[Array]] | None:
    """A function that does the work of an equation by operations that a region can hold, if it needs and has one."""
    if equation.primitive.name == "scatter" and equation.invars[1].aval.ndim == 1:
        return partial(_set_one_slice, equation.params["dimension_numbers"], equation.params["mode"].name == "CLIP")
    return by_arithmetic(equation)


def _set_one_slice(axes: Any, clip: bool, array: Array, index: Array, values: Array) -> list[Array]:
    """A scatter with one index. Unless that is clipped, nothing is set if it is out of range."""
    values = jnp.expand_dims(values, axes.inserted_window_dims)
    given = dict(zip(axes.scatter_dims_to_operand_dims, index))
    starts = jnp.stack([given.get(axis, jnp.zeros((), index.dtype)) for axis in range(array.ndim)])
    inside = jnp.clip(starts, 0, jnp.array(array.shape) - jnp.array(values.shape)).astype(index.dtype)
    if not clip:
        values = jnp.where((inside == starts).all(), values, lax.dynamic_slice(array, list(inside), values.shape))
    return [lax.dynamic_update_slice(array, values, list(inside))]
