"""Loops, branches and maps, with the meanings that JAX gives them. In an eager run they are plain Python.

As in JAX, a dict that passes through any of them has its keys sorted.
"""

import builtins
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax

from glmjax.backend.eager import functions
from glmjax.backend.eager.array import EagerArray, as_eager, elementwise, lane_by_lane
from glmjax.backend.mode import mode, switched, xp
from glmjax.jaxtools import caches
from glmjax.jaxtools.values import with_sorted_keys

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`where` for each leaf of two pytrees."""
    if mode.eager and not (flag := as_eager(condition)).values.ndim:
        return with_sorted_keys(if_true if flag.values else if_false)
    return jax.tree.map(partial(xp.where, condition), if_true, if_false)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """The result of one of two functions."""
    if not mode.eager:
        return lax.cond(condition, if_true, if_false)
    if as_eager(condition).depth:
        return choose(condition, if_true(), if_false())
    return with_sorted_keys(if_true() if condition else if_false())


def while_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """Advance the state while it is unfinished. Under `vmap`, a lane that has finished keeps its state."""
    if not mode.eager:
        return lax.while_loop(unfinished, advance, state)
    state = jax.tree.map(as_eager, state)
    while True:
        running = as_eager(unfinished(state))
        running = running if mode.active is None else elementwise(np.logical_and, running, mode.active)
        if not running.values.any():
            return state
        if running.values.all():
            state = with_sorted_keys(advance(state))
            continue
        with switched(True, mode.depth, running):
            state = choose(running, advance(state), state)


def fori_loop(first: Any, stop: Any, advance: Callable[[Any, T], T], state: T) -> T:
    """Advance the state once for each index from `first` up to `stop`."""
    if not mode.eager:
        return lax.fori_loop(first, stop, advance, state)
    first, stop = as_eager(first), as_eager(stop)
    if first.depth or stop.depth:
        return while_loop(lambda at: at[0] < stop, lambda at: (at[0] + 1, advance(*at)), (first, state))[1]
    for index in range(int(first.values), int(stop.values)):
        state = advance(index, with_sorted_keys(state))
    return with_sorted_keys(state)


def scan(
    advance: Callable[[T, Any], tuple[T, Any]],
    state: T,
    inputs: Any = None,
    length: int | None = None,
) -> tuple[T, Any]:
    """Advance the state over the first axis of the inputs, and stack what each step gives besides."""
    if not mode.eager:
        return lax.scan(advance, state, inputs, length)
    leaves, structure = jax.tree.flatten(inputs)
    outputs = []
    for index in range(len(leaves[0]) if length is None else length):
        entry = jax.tree.unflatten(structure, [as_eager(leaf)[index] for leaf in leaves])
        state, output = advance(with_sorted_keys(state), entry)
        outputs.append(output)
    return with_sorted_keys(state), jax.tree.map(lambda *parts: functions.stack(parts), *outputs)


def map(function: Callable[[Any], T], inputs: Any, batch_size: int | None = None) -> T:
    """The function of each entry along the first axis in turn, which takes less memory than `vmap`."""
    if not mode.eager:
        return lax.map(function, inputs, batch_size=batch_size)
    return scan(lambda _, entry: (None, function(entry)), None, inputs)[1]


def vmap(function: Callable[..., T], in_axes: tuple[int | None, ...] | None = None, out_axes: int = 0) -> Any:
    """The function mapped over the first axis of each argument whose entry in `in_axes` is not None."""

    def mapped(*arguments: Any) -> T:
        axes = (0,) * len(arguments) if in_axes is None else in_axes
        flags = [axis is not None for axis, part in zip(axes, arguments) for _ in jax.tree.leaves(part)]
        return _map_leaves(function, arguments, flags, out_axes)

    return mapped


def map_vectors(function: Callable[..., T], *arguments: Any) -> T:
    """The function mapped over every leaf that has an axis. What depends on the scalars alone is computed once."""
    return _map_leaves(function, arguments, [xp.ndim(leaf) > 0 for leaf in jax.tree.leaves(arguments)], 0)


def _map_leaves(function: Callable[..., T], arguments: tuple[Any, ...], flags: list[bool], out_axis: int) -> T:
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*own: Any) -> T:
        return function(*jax.tree.unflatten(structure, own))

    if not mode.eager:
        return jax.vmap(of_leaves, tuple(0 if flag else None for flag in flags), out_axis)(*leaves)
    outer, length = mode.depth, len(leaves[flags.index(True)])

    def hide_axis(leaf: Any, flag: bool) -> EagerArray:
        x = as_eager(leaf)
        return EagerArray(x.padded(outer, x.ndim), outer + 1) if flag else x

    def show_axis(leaf: Any) -> EagerArray:
        x = as_eager(leaf)
        shown = EagerArray(x.values, outer) if x.depth > outer else x[None]
        shown = functions.broadcast_to(shown, (length, *x.shape))
        return functions.moveaxis(shown, 0, out_axis) if out_axis else shown

    with switched(True, outer + 1, mode.active):
        return jax.tree.map(show_axis, of_leaves(*builtins.map(hide_axis, leaves, flags)))


def stop_gradient(tree: T) -> T:
    """The same values, with no derivative. An eager run carries none."""
    return with_sorted_keys(tree) if mode.eager else lax.stop_gradient(tree)


def root_of(function: Callable[[Any], Any], root: Any) -> Any:
    """A root of the function that has been found already, with the derivative that the function implies."""
    if mode.eager:
        return root
    return lax.custom_root(function, root, lambda _, found: found, lambda linear, y: y / linear(xp.ones_like(y)))


def barrier(tree: T) -> T:
    """The same values, which the compiler must compute as they stand."""
    return with_sorted_keys(tree) if mode.eager else lax.optimization_barrier(tree)


def shared(function: F, static_argnums: tuple[int, ...] = ()) -> F:
    """The function, traced only once however often it is called. It is `jit` for use inside an algorithm."""
    return _unless_eager(
        caches.jit(function, static_argnums=static_argnums) if static_argnums else jax.jit(function), function
    )


def with_derivative(rule: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> Callable[[F], F]:
    """Give a function its own derivative, as `jax.custom_jvp` does."""

    def decorate(function: F) -> F:
        custom = jax.custom_jvp(function, nondiff_argnums)
        custom.defjvp(rule)
        return _unless_eager(custom, function)

    return decorate


def _unless_eager(transformed: Callable[..., Any], function: F) -> F:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        if mode.eager:
            return with_sorted_keys(function(*with_sorted_keys(arguments)))
        return transformed(*arguments)

    return cast(F, call)


def zeros_from(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shapes that the function gives, as the first state of a loop."""
    if mode.eager:
        # With no lane active, none of the function's own loops runs.
        with switched(True, mode.depth, as_eager(False)):
            shapes = function(*arguments)
    else:
        shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


def segment_sum(values: Any, segments: Any, count: int) -> Any:
    """The sums of the entries along the first axis that belong to each of `count` segments."""
    if not mode.eager:
        return jax.ops.segment_sum(values, segments, count)
    values, segments = as_eager(values), as_eager(segments)
    if segments.depth:
        return lane_by_lane(lambda *own: segment_sum(own[0], own[1], count).values, values, segments)
    segments = segments.values
    if segments.size and not 0 <= segments.min() <= segments.max() < count:
        inside = (segments >= 0) & (segments < count)
        values, segments = values[inside], segments[inside]
    # NumPy is fast only along one axis at a time. Lanes are further such axes.
    lines = np.moveaxis(values.values, values.depth, -1)
    sums = np.empty((*lines.shape[:-1], count), values.dtype)
    for index in np.ndindex(lines.shape[:-1]):
        sums[index] = np.bincount(segments, lines[index], count)
    return EagerArray(np.moveaxis(sums, -1, values.depth), values.depth)


def slice_rows(values: Any, first: Any, length: int) -> Any:
    """So many entries along the first axis, from one that may be known only at run time."""
    if not mode.eager:
        return lax.dynamic_slice_in_dim(values, first, length)
    values, first = as_eager(values), as_eager(first)
    last = len(values) - length
    if first.depth:
        return values[xp.clip(xp.where(first < 0, first + len(values), first), 0, last) + np.arange(length)]
    start = int(first.values)
    start = min(max(start + len(values) if start < 0 else start, 0), last)
    return values[start : start + length]
