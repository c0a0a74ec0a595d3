"""Runs a function of one data set over many: in cache-sized groups, a chunk at a time, on all cores."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from glmjax import devices

# For each leaf of the arguments, whether it has a leading axis of data sets.
Batched = tuple[bool, ...]


def pick(arguments: Any, batched: Batched, take: Callable[[Any], Any]) -> Any:
    """The arguments with `take` applied to the batched leaves."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure.unflatten([take(leaf) if each else leaf for leaf, each in zip(leaves, batched)])


def map_in_groups(
    function: Callable[..., Any], arguments: Any, batched: Batched, group: int | None, count: Array | None = None
) -> Any:
    """function(*arguments) for each data set, inside compiled code. With `count`, only for the first so many."""
    leaves, structure = jax.tree.flatten(arguments)
    mapped = [leaf for leaf, each in zip(leaves, batched) if each]

    def one(own: list[Array]) -> Any:
        supply = iter(own)
        return function(*structure.unflatten([next(supply) if each else leaf for leaf, each in zip(leaves, batched)]))

    if group is None:
        return jax.vmap(one)(mapped)
    if count is None:
        return lax.map(one, mapped, batch_size=None if group == 1 else group)

    @jax.jit
    def of_group(index: Array) -> Any:
        own = [lax.dynamic_slice_in_dim(leaf, index * group, group) for leaf in mapped]
        return jax.vmap(one)(own) if group > 1 else jax.tree.map(lambda x: x[None], one([leaf[0] for leaf in own]))

    def store(index: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, index * group, 0), results, of_group(index)
        )

    first = jnp.zeros((), count.dtype)
    blank = jax.tree.map(lambda x: jnp.zeros((len(mapped[0]), *x.shape[1:]), x.dtype), of_group.eval_shape(first))
    return lax.fori_loop(first, (count + group - 1) // group, store, blank)


def _chunk(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    batched: Batched,
    group: int | None,
    arguments: Any,
    count: Array,
) -> Any:
    return map_in_groups(lambda *own: function(*fixed, *own), arguments, batched, group, count)


def map_in_chunks(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    arguments: Any,
    batched: Batched,
    chunk: int,
    group: int | None,
    which: np.ndarray | None = None,
) -> Any:
    """function(*fixed, *arguments) for each concrete data set, or those in `which`, gathered in NumPy arrays.

    Every chunk has the same shape, so the number of data sets never causes compiling, and the memory in use
    beyond the arguments and results is that of a few chunks.
    """
    leaves, structure = jax.tree.flatten(arguments)
    total = next(len(leaf) for leaf, each in zip(leaves, batched) if each) if which is None else len(which)
    if group is None:
        chunk = min(chunk, 1 << (total - 1).bit_length())
    # On a CPU a NumPy view of a device array is free, and so is its slice.
    leaves = [
        (np.asarray(leaf) if devices.on_cpu() else leaf) if each else jax.device_put(leaf)
        for leaf, each in zip(leaves, batched)
    ]
    arguments = structure.unflatten(leaves)

    def compute(first: int) -> Any:
        count = min(chunk, total - first)
        index: Any = slice(first, first + chunk)
        if count < chunk or which is not None:
            index = np.minimum(np.arange(first, first + chunk), total - 1)
            index = index if which is None else which[index]
        part = pick(arguments, batched, lambda leaf: leaf[index])
        results = devices.compiled(_chunk, devices.Effort.FULL, 4)(
            function, fixed, batched, group, part, np.int32(count)
        )
        return jax.tree.map(lambda result: np.asarray(result)[:count], results)

    first_results = compute(0)
    gathered = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), first_results)

    def keep(first: int, results: Any) -> None:
        for whole, part in zip(jax.tree.leaves(gathered), jax.tree.leaves(results)):
            whole[first : first + len(part)] = part

    keep(0, first_results)
    pool = ThreadPoolExecutor(devices.workers())
    try:
        list(pool.map(lambda first: keep(first, compute(first)), range(chunk, total, chunk)))
    finally:
        pool.shutdown(cancel_futures=True)
    return gathered
