"""Arrays whose rows are shared out among devices, which may belong to several processes.

A fit puts its data on a mesh with the axis `ROWS`. The mesh is part of a traced array's type, so compiled code can tell
that its rows are sharded. XLA partitions whatever is not handed to `on_each_shard`, which is right but may move rows.
"""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

T = TypeVar("T")
ROWS, COPIES = "glmjax_rows", "glmjax_copies"


def is_sharded(values: Any) -> bool:
    """Tell whether this is a concrete array of which no device holds the whole."""
    concrete = isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer)
    return concrete and not values.is_fully_replicated


def spans_processes(values: Any) -> bool:
    """Tell whether this is a sharded array of which other processes hold parts."""
    return is_sharded(values) and not values.is_fully_addressable


def shard_count(values: Any) -> int:
    """Return the number of shards among which the rows of a traced array are divided. Within a shard it is 1."""
    if not isinstance(values, jax.core.Tracer):
        return 1
    mesh = jax.typeof(values).sharding.mesh
    return mesh.shape[ROWS] if ROWS in mesh.auto_axes else 1


def on_each_shard(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to each device's own rows of the arrays, and join the results along their first axis."""
    mesh = next(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if shard_count(leaf) > 1)
    parts = jax.tree.map(lambda leaf: PartitionSpec(ROWS) if np.ndim(leaf) else PartitionSpec(), tree)
    return jax.shard_map(function, mesh=mesh, in_specs=(parts,), out_specs=PartitionSpec(ROWS), check_vma=False)(tree)


def localised(tree: T) -> T:
    """Give values that a shard has closed over the shard's own type. JAX does so only as a primitive is applied."""
    if ROWS not in get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda leaf: jax.lax.copy_p.bind(leaf) if shard_count(leaf) > 1 else leaf, tree)


def meshless_trace() -> AbstractContextManager[Any]:
    """Make the context in which to trace what is kept for later, so that it does not remember the mesh in force."""
    return nullcontext() if get_abstract_mesh().empty else jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def without_mesh() -> AbstractContextManager[Any]:
    """Make a context that sets the caller's mesh aside, since it would clash with one of the package's own."""
    return nullcontext() if get_abstract_mesh().empty else jax.set_mesh(Mesh(np.empty((), object), ()))


def row_at(values: Any, index: Any) -> Any:
    """Return one row. To index sharded rows XLA would gather them all, so each shard offers one."""
    if (shards := shard_count(values)) == 1:
        return values[index]
    shard, place = divmod(index, len(values) // shards)
    return on_each_shard(lambda own: own[0][own[1]][None], (values, place))[shard]


def _same(values: Any) -> Any:
    return values


def gathered(values: Any) -> np.ndarray:
    """Return a concrete array whole. If other processes hold parts of it, they must make the same call."""
    if spans_processes(values):
        with jax.core.eval_context(), without_mesh():
            values = jax.jit(_same, out_shardings=NamedSharding(values.sharding.mesh, PartitionSpec()))(values)
    return np.asarray(values)


def from_all_processes(mesh: Mesh, message: Any) -> list[Any]:
    """Return what the owner of each shard gave as its message, which is anything that JSON can hold."""
    if not mesh.is_multi_process:
        return [message]

    def exchange(own: np.ndarray) -> np.ndarray:
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return gathered(jax.make_array_from_callback((mesh.size, len(own)), sharding, lambda _: own[None]))

    text = json.dumps(message).encode()
    longest = int(exchange(np.array([len(text)], np.int32)).max())
    return [json.loads(line.tobytes()) for line in exchange(np.frombuffer(text.ljust(longest), np.uint8))]
