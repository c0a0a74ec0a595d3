"""Takes in data whose rows are sharded. Each process checks its own rows, and all come to the same verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from glmjax.errors import DataWarning, InputError, warn
from glmjax.jaxtools.shards import COPIES, ROWS, from_all_processes, is_sharded, without_mesh
from glmjax.jaxtools.values import digest, float_type, is_traced
from glmjax.likelihood.tracing import identity
from glmjax.model.inputs.checks import check_responses, check_weights, fractional_counts
from glmjax.model.inputs.labels import Labels
from glmjax.model.problem import Problem

_ALIKE = "Shard every array by its rows alone and in the same way, as with NamedSharding(mesh, PartitionSpec('rows'))."


def has_sharded_rows(problem: Problem) -> bool:
    """Whether any of a concrete problem's arrays is shared out among devices."""
    return any(map(is_sharded, jax.tree.leaves(problem)))


def refuse_explicit_shards(problem: Problem) -> None:
    """Raise an error for traced rows on a mesh with explicit axes, where JAX wants every sum annotated."""
    if any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(problem) if is_traced(leaf)):
        raise InputError(
            "Under jit, gj.fit cannot take rows that are sharded along an explicit axis. Call it outside jit, where it "
            "compiles itself, or make the mesh with axis_types=(jax.sharding.AxisType.Auto,)."
        )


def _mesh_of_rows(values: Any) -> Mesh:
    """The array's devices, with one line for each run of rows."""
    runs: dict[int, list[Any]] = {}
    for device, (rows, *_) in values.sharding.devices_indices_map(values.shape).items():
        runs.setdefault(rows.start or 0, []).append(device)
    return Mesh(np.array([runs[first] for first in sorted(runs)]), (ROWS, COPIES))


def on_mesh(problem: Problem) -> Problem:
    """The problem in floats, with all its arrays sharded alike. Rows that are in their place already are not copied."""
    arrays = list(filter(is_sharded, jax.tree.leaves(problem)))
    if any(array.sharding.shard_shape(array.shape)[1:] != array.shape[1:] for array in arrays):
        raise InputError(f"A design is sharded by its columns. {_ALIKE}")
    # The largest array is the one that must not move.
    sharding = NamedSharding(_mesh_of_rows(max(arrays, key=np.size)), PartitionSpec(ROWS))

    def place(values: Any) -> jax.Array:
        if is_sharded(values):
            if values.sharding.devices_indices_map(values.shape) == sharding.devices_indices_map(values.shape):
                parts = [shard.data.astype(float_type()) for shard in values.addressable_shards]
                return jax.make_array_from_single_device_arrays(values.shape, sharding, parts)
            if not values.is_fully_addressable:
                raise InputError(f"The arrays are sharded in different ways. {_ALIKE}")
        whole = np.asarray(values)
        return jax.make_array_from_callback(whole.shape, sharding, lambda rows: np.array(whole[rows], float_type()))

    def of_all_rows(leaf: Any) -> Any:
        return leaf if np.ndim(leaf) else np.asarray(leaf, float_type())

    with without_mesh():
        problem = problem.map_rows(place)
    return replace(problem, known=jax.tree.map(of_all_rows, problem.known))


def _own_shards(problem: Problem) -> dict[int, Problem]:
    """This process's shards, by the place of their first row in the whole."""

    def own(first: int, values: Any) -> Any:
        return next(np.asarray(shard.data) for shard in values.addressable_shards if shard.index[0].start == first)

    firsts = {shard.index[0].start for shard in problem.y.addressable_shards}
    return {first: problem.map_rows(partial(own, first)) for first in firsts}


def check_shards(problem: Problem, labels: Labels, check: Callable[[Problem, Labels], Any]) -> list[Any]:
    """What a check gives for each shard that has weight. The first shard's error is raised in every process."""
    found: list[tuple[int, str | None, Any]] = []
    for first, part in _own_shards(problem).items():
        if part.weights is None or part.weights.any():
            try:
                found.append((first, None, check(part, replace(labels, rows=first + np.arange(part.rows)))))
            except InputError as error:
                found.append((first, str(error), None))
    shards = {first: rest for own in from_all_processes(problem.y.sharding.mesh, found) for first, *rest in own}
    in_order = [shards[first] for first in sorted(shards)]
    if message := next((message for message, _ in in_order if message), None):
        raise InputError(message)
    return [result for _, result in in_order]


def check_sharded_responses(problem: Problem, labels: Labels) -> None:
    """Do what `check_responses` does for rows in one place."""

    def check(part: Problem, names: Labels) -> str | None:
        check_responses(part, names, warn_of_fractions=False)
        return fractional_counts(part, names)

    doubts = check_shards(problem, labels, check)
    if not doubts:
        check_weights(replace(problem, weights=np.zeros(1), frequencies=None), labels)
    if doubt := next(filter(None, doubts), None):
        warn(doubt, DataWarning)


def require_same_call(problem: Problem, *options: Any) -> None:
    """Raise an error unless all processes fit the same model, since their sums would otherwise be added up unseen."""
    density = problem.likelihood.density
    links = [link.name for link in density.links.values()]
    family = density.name, identity(density).fingerprints, links, density.dispersion
    words = family, problem.layout, sorted(problem.known)
    shared = [leaf for leaf in jax.tree.leaves((problem, options)) if not is_sharded(leaf)]
    call = digest(repr((words, problem.rows, len(jax.tree.leaves(problem)))), *shared)
    if len(set(from_all_processes(problem.y.sharding.mesh, call))) > 1:
        raise InputError(
            "The processes were asked for different fits. All must make the same call, with the same family, options, "
            "start and known values. Only the rows that they hold may differ, and the family may read nothing of those."
        )
