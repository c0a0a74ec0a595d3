"""Sums and products of matrices, as reductions with many accumulators.

XLA turns such a reduction into one vectorised loop, and computes its terms inside that loop. It never hands one to a
library, as it would a large product, and a fused region cannot call a library.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax.backend.fusion.steps import Step

_MOST_ACCUMULATORS = 26  # which leaves a few of a core's 32 vector registers for the terms
_LONG = 32  # XLA itself reduces up to so many terms by a plain loop


class _Reduction(NamedTuple):
    """How two terms combine, and the result for no terms of a given type."""

    combine: Callable[[Array, Array], Array]
    empty: Callable[[np.dtype], Any]


_REDUCTIONS = {
    "reduce_sum": _Reduction(lax.add, lambda _: 0),
    "reduce_prod": _Reduction(lax.mul, lambda _: 1),
    "reduce_max": _Reduction(lax.max, lambda dtype: -np.inf if dtype.kind == "f" else np.iinfo(dtype).min),
    "reduce_min": _Reduction(lax.min, lambda dtype: np.inf if dtype.kind == "f" else np.iinfo(dtype).max),
}


class _Terms(NamedTuple):
    """Arrays of one shape, each to be reduced over its last axis, and what makes a result of their stacked totals."""

    arrays: list[Array]
    finish: Callable[[Array], Array]


def _reduced_axes(equation: Any) -> tuple[int, ...]:
    return equation.params["axes"] if "axes" in equation.params else equation.params["dimension_numbers"][0][0]


def is_reduction(step: Step) -> bool:
    """Whether a step is a product of arrays, or reduces numbers that are not few."""
    name = step.equation.primitive.name
    if name in _REDUCTIONS:
        operand = step.equation.invars[0].aval
        return operand.dtype != bool and operand.size > _LONG
    return name == "dot_general"


def is_long_reduction(step: Step) -> bool:
    """Whether it runs over so many terms that it should share its loop with others."""
    if not is_reduction(step):
        return False
    return math.prod(step.equation.invars[0].aval.shape[axis] for axis in _reduced_axes(step.equation)) > _LONG


def _arranged(x: Array, summed: tuple[int, ...], batch: tuple[int, ...] = ()) -> Array:
    """The array with three axes: the batch, what is free, and what is summed."""
    groups = batch, [axis for axis in range(x.ndim) if axis not in (*batch, *summed)], summed
    sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return lax.reshape(x, sizes, [axis for group in groups for axis in group])


def _terms(step: Step, stored: Callable[[Array], Array]) -> _Terms:
    operands, result = list(map(jnp.asarray, step.operands)), step.equation.outvars[0].aval
    if len(operands) == 1:
        lines = _arranged(operands[0], _reduced_axes(step.equation))
    else:
        summed, batch = step.equation.params["dimension_numbers"]
        left, right = (_arranged(x.astype(result.dtype), *axes) for x, *axes in zip(operands, summed, batch))
        count = len(left) * left.shape[1] * right.shape[1]
        if count > _MOST_ACCUMULATORS:
            return _terms_of_large_product(stored(left), stored(right), result.shape)
        lines = left[:, :, None] * right[:, None]
    length = lines.shape[-1]
    lines = lines.reshape(math.prod(lines.shape[:-1]), length)
    is_split = length > _LONG and 0 < len(lines) <= _MOST_ACCUMULATORS
    return _Terms(list(lines) if is_split else [lines], lambda totals: totals.reshape(result.shape))


def _terms_of_large_product(left: Array, right: Array, shape: tuple[int, ...]) -> _Terms:
    """An accumulator for each line of the smaller factor, so that the larger is read once."""
    if right.shape[-1] <= _LONG or min(left.shape[1], right.shape[1]) > _MOST_ACCUMULATORS:
        return _Terms([left[:, :, None] * right[:, None]], lambda totals: totals.reshape(shape))
    few, many, axis = (left, right, 1) if left.shape[1] <= right.shape[1] else (right, left, 2)
    arrays = [lax.slice_in_dim(few, j, j + 1, axis=1) * many for j in range(few.shape[1])]
    return _Terms(arrays, lambda totals: jnp.moveaxis(totals, 0, axis).reshape(shape))


def _reduce_together(arrays: list[Array], reduction: _Reduction) -> Array:
    """The reductions over the last axis, from one loop, stacked.

    XLA hands a lone accumulator to a library, and may drop those that nothing reads. So all read an idle one.
    """
    empty = np.array(reduction.empty(arrays[0].dtype), arrays[0].dtype)
    operands, axis = [*arrays, jnp.full_like(arrays[0], empty)], arrays[0].ndim - 1
    *totals, idle = lax.reduce(operands, [empty] * len(operands), lambda *ab: list(map(reduction.combine, *ab)), [axis])
    return reduction.combine(jnp.stack(totals), idle[None])


def run_reductions(steps: list[Step], stored: Callable[[Array], Array]) -> None:
    """Run reductions that do not depend on each other. `stored` keeps an array from being computed again and again."""
    loops: dict[Any, list[list[tuple[Step, _Terms]]]] = defaultdict(lambda: [[]])
    for step in steps:
        terms, name = _terms(step, stored), step.equation.primitive.name
        alike = loops[_REDUCTIONS.get(name, _REDUCTIONS["reduce_sum"]), terms.arrays[0].shape, terms.arrays[0].dtype]
        if len(terms.arrays) + sum(len(other.arrays) for _, other in alike[-1]) > _MOST_ACCUMULATORS:
            alike.append([])
        alike[-1].append((step, terms))
    for (reduction, *_), alike in loops.items():
        for loop in alike:
            totals = _reduce_together([x for _, terms in loop for x in terms.arrays], reduction)
            for (step, terms), own in zip(loop, lax.split(totals, [len(terms.arrays) for _, terms in loop])):
                step.store([terms.finish(own)])
