"""Runs a function of one data set over many, on all cores and devices.

A chunk is the data sets of one compiled call, and a group is as many of them as fit the cache. With a `group` of 1 they
go one at a time, and with None all in one `vmap`, as suits a GPU. Concrete data go through `map_in_chunks`. Inside a
caller's code there is `map_on_cores`, or `map_in_groups` where the map may be differentiated.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from glmjax.backend import compiling, tuning
from glmjax.backend.memory import bytes_for_a_call
from glmjax.display.progress import progress_bar
from glmjax.jaxtools import caches, compat
from glmjax.jaxtools.forks import require_threads
from glmjax.jaxtools.lapack import deadlock_free
from glmjax.jaxtools.shards import without_mesh
from glmjax.jaxtools.values import aligned_empty

# For each leaf of the arguments, whether it has a leading axis of data sets.
Batched = tuple[bool, ...]

_TRIAL_CHUNK = 64
_MOST_LOOPS = 4
_STATIC = 5  # so many of the arguments of `_chunk` are compiled in


class _Span(NamedTuple):
    """So many data sets in a row from the `first`. Only the first `count` of them are wanted, which may be traced."""

    first: int
    length: int
    count: Any


def pick(arguments: Any, batched: Batched, take: Callable[[Any], Any]) -> Any:
    """Apply `take` to the batched leaves of the arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return jax.tree.unflatten(structure, [take(leaf) if each else leaf for leaf, each in zip(leaves, batched)])


def _of_own_leaves(function: Callable[..., Any], arguments: Any, batched: Batched) -> tuple[Callable[..., Any], Any]:
    """The function of one data set's own leaves alone, and those leaves for all data sets."""

    def one(own: list[Array]) -> Any:
        supply = iter(own)
        return function(*pick(arguments, batched, lambda _: next(supply)))

    return one, list(compress(jax.tree.leaves(arguments), batched))


def map_in_groups(function: Callable[..., Any], arguments: Any, batched: Batched, group: int | None) -> Any:
    """Map the function over the data sets inside compiled code, in a way that can be differentiated."""
    one, mapped = _of_own_leaves(function, arguments, batched)
    return jax.vmap(one)(mapped) if group is None else lax.map(one, mapped, batch_size=None if group == 1 else group)


def _map_spans(
    function: Callable[..., Any], arguments: Any, batched: Batched, group: int, spans: list[_Span]
) -> list[Any]:
    """Map the function over each span in a loop of its own, whose turns each take a group in lockstep."""
    one, mapped = _of_own_leaves(function, arguments, batched)
    one, example = jax.jit(one), [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in mapped]
    shapes = jax.eval_shape(one, example)
    size = min(group, *(span.length for span in spans))

    def loop(span: _Span) -> Any:
        def store(index: Array, results: Any) -> Any:
            # The last group may overlap the one before it.
            start = jnp.minimum(index * size, span.length - size)
            own = [lax.dynamic_slice_in_dim(leaf, span.first + start, size) for leaf in mapped]
            found = jax.vmap(one)(own) if size > 1 else jax.tree.map(lambda x: x[None], one([x[0] for x in own]))
            return jax.tree.map(partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0), results, found)

        blank = jax.tree.map(lambda x: jnp.zeros((span.length, *x.shape), x.dtype), shapes)
        turns = (jnp.asarray(span.count) + size - 1) // size
        return lax.fori_loop(jnp.zeros_like(turns), turns, store, blank)

    return [loop(span) for span in spans]


def map_on_cores(function: Callable[..., Any], arguments: Any, batched: Batched, group: int | None) -> Any:
    """Map the function inside a caller's compiled code, in independent loops that run at once."""
    total = len(jax.tree.leaves(arguments)[batched.index(True)])
    if group is None or not total:
        return map_in_groups(function, arguments, batched, None)
    # Each loop is compiled for itself, which only a long one repays.
    loops = min(tuning.workers(), _MOST_LOOPS) if total >= 64 * group else 1
    ends = np.linspace(0, total, loops + 1).astype(int)
    spans = [_Span(first, end - first, end - first) for first, end in zip(ends, ends[1:])]
    parts = _map_spans(function, arguments, batched, group, spans)
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def _chunk(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    batched: Batched,
    group: int | None,
    mesh: Mesh | None,
    arguments: Any,
    count: Array,
) -> Any:
    @deadlock_free
    def on_one_device(arguments: Any, count: Array) -> Any:
        if group is None:
            return map_in_groups(partial(function, *fixed), arguments, batched, None)
        whole = _Span(0, len(jax.tree.leaves(arguments)[batched.index(True)]), count)
        return _map_spans(partial(function, *fixed), arguments, batched, group, [whole])[0]

    if mesh is None:
        return on_one_device(arguments, count)
    leaves, structure = jax.tree.flatten(arguments)

    def on_each_device(own: list[Array], count: Array) -> Any:
        length = len(own[batched.index(True)])
        own_count = jnp.clip(count - lax.axis_index(mesh.axis_names) * length, 0, length)
        return on_one_device(jax.tree.unflatten(structure, own), own_count)

    # Each device runs its own loops, so none waits for another's slowest data set.
    specs = [_spec(mesh, each) for each in batched], PartitionSpec()
    sharded = jax.shard_map(on_each_device, mesh=mesh, in_specs=specs, out_specs=_spec(mesh, True), check_vma=False)
    return sharded(leaves, count)


def _spec(mesh: Mesh, batched: bool) -> PartitionSpec:
    return PartitionSpec(*mesh.axis_names) if batched else PartitionSpec()


def shared_on(mesh: Mesh | None, arrays: Any) -> Any:
    """Put a copy on every device, once for all chunks."""
    require_threads()
    return jax.device_put(arrays, mesh and NamedSharding(mesh, PartitionSpec()))


def run_chunk(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    arguments: Any,
    batched: Batched,
    group: int | None,
    mesh: Mesh | None,
    count: int,
) -> Any:
    """Make one compiled call, for the first `count` data sets. They are dealt to the mesh's devices in equal runs."""
    if mesh is not None:
        arguments = pick(arguments, batched, lambda leaf: jax.device_put(leaf, NamedSharding(mesh, _spec(mesh, True))))
    run = compiling.compiled(_chunk, compiling.Effort.FULL, _STATIC)
    with jax.core.eval_context(), without_mesh():
        return run(function, fixed, batched, group, mesh, arguments, np.int32(count))


def chunk_that_fits(
    function: Callable[..., Any], fixed: tuple[Hashable, ...], arguments: Any, batched: Batched, chunk: int
) -> int:
    """Return how many data sets, up to `chunk`, a device has the memory for. Shapes may stand for the arrays."""
    if (room := bytes_for_a_call()) is None:
        return chunk
    types = jax.eval_shape(lambda same: same, arguments)

    def needed(length: int) -> int:
        shapes = pick(types, batched, lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape[1:]), leaf.dtype))
        key = function, fixed, length, jax.tree.structure(shapes), *jax.tree.leaves(shapes)
        call = function, fixed, batched, None, None, shapes, np.int32(0)
        return caches.kept_for(call, key, lambda: compiling.bytes_needed(_chunk, compiling.Effort.FULL, _STATIC, *call))

    # A GPU tries its code out as it compiles, so a chunk that is far too large cannot even be measured.
    trial = min(chunk, _TRIAL_CHUNK)
    chunk = min(chunk, 1 << max(0, (room * trial // max(1, needed(trial))).bit_length() - 1))
    while chunk > 1 and needed(chunk) > room:
        chunk //= 2
    return chunk


def in_threads(compute: Callable[[Any], Any], tasks: Sequence[Any], finish: Callable[[Any], object]) -> None:
    """Call finish(compute(task)) for each task in order, with `compute` running a few tasks ahead on all cores."""
    # The first compiles, which the others would only wait for.
    for task in tasks[:1]:
        finish(compute(task))
    settings = [(setting, setting.value) for setting in compat.THREAD_SETTINGS]

    def as_caller(task: Any) -> Any:
        # A `with` block of the caller's does not reach other threads.
        with ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return compute(task)

    workers = tuning.chunks_at_once()
    pool, running = ThreadPoolExecutor(workers), deque[Future]()
    try:
        for task in tasks[1:]:
            running.append(pool.submit(copy_context().run, as_caller, task))
            if len(running) > 8 * workers:
                finish(running.popleft().result())
        while running:
            finish(running.popleft().result())
    finally:
        pool.shutdown(cancel_futures=True)


def map_in_chunks(
    function: Callable[..., Any],
    fixed: tuple[Hashable, ...],
    arguments: Any,
    batched: Batched,
    chunk: int,
    group: int | None,
    which: np.ndarray | None = None,
    unit: str | None = None,
) -> Any:
    """Gather function(*fixed, *arguments) in NumPy arrays, for each concrete data set or those in `which`.

    Each device takes `chunk` data sets a call. Every call has the same shape, so the number of data sets never
    causes compiling, and the memory in use beyond the arguments and results is that of a few chunks.
    A progress bar counts in `unit`, if one is given.
    """
    leaves, structure = jax.tree.flatten(arguments)
    total = len(leaves[batched.index(True)]) if which is None else len(which)
    mesh = tuning.local_mesh()
    device_count = 1 if mesh is None else mesh.size
    if group is None:
        chunk = min(chunk, 1 << ((total - 1) // device_count).bit_length())
        chunk = chunk_that_fits(function, fixed, arguments, batched, chunk)
    chunk *= device_count
    # On a CPU a NumPy view of a device array is free, and so is its slice.
    leaves = [np.asarray(leaf) if each and tuning.on_cpu() else leaf for leaf, each in zip(leaves, batched)]
    # A scalar travels faster with each call than it does by itself.
    leaves = [leaf if each or not np.ndim(leaf) else shared_on(mesh, leaf) for leaf, each in zip(leaves, batched)]
    arguments = jax.tree.unflatten(structure, leaves)
    gathered: list[Any] = []

    def compute(span: tuple[int, int]) -> int:
        first, count = span

        def take(leaf: Any) -> Any:
            if count == chunk and which is None:
                return leaf[first : first + chunk]
            # Only whole groups that hold a data set are read, so the rest of a short chunk is never written.
            filled = chunk if group is None or mesh is not None else -(-count // group) * group
            index = np.minimum(np.arange(first, first + filled), max(first + count - 1, 0))
            values = leaf[index if which is None else which[index]]
            if filled == chunk:
                return values
            # In JAX's own type, since casting what was never written could warn of an overflow.
            part = aligned_empty((chunk, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))
            part[:filled] = values
            return part

        results = run_chunk(function, fixed, pick(arguments, batched, take), batched, group, mesh, count)
        if not gathered:
            gathered.append(jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), results))
        for whole, result in zip(jax.tree.leaves(gathered), jax.tree.leaves(results)):
            whole[first : first + count] = np.asarray(result)[:count]
        return count

    with progress_bar(total, unit) as advance:
        spans = [(first, min(chunk, total - first)) for first in range(0, total, chunk)]
        # An empty first call compiles, so that no data set is fitted while the other cores wait.
        in_threads(compute, [(0, 0)] * (len(spans) > 1 and group is not None) + spans, advance)
    return gathered[0]
