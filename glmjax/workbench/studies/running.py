"""Runs a study."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import Any

import jax
import numpy as np

from glmjax.backend.batches import in_threads
from glmjax.display.progress import progress_bar
from glmjax.errors import ConvergenceWarning, InputError, warn
from glmjax.workbench.studies.analyses import read_analyses
from glmjax.workbench.studies.checkpoints import Checkpoint, identity
from glmjax.workbench.studies.plans import Plan
from glmjax.workbench.studies.result import COLUMNS, Study, losses_of
from glmjax.workbench.studies.scenarios import Scenario, read_grid
from glmjax.workbench.studies.truths import read_truth

Analyses = Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]]
Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


def study(
    generate: Callable[..., Any],
    analyse: Analyses,
    *,
    truth: Any = None,
    reps: int = 1000,
    seed: int = 0,
    grid: Grid = None,
    checkpoint: str | PathLike | None = None,
    chunk_size: int | None = None,
) -> Study:
    """Draw `reps` data sets in each scenario, and analyse each. Both functions are compiled, so they use JAX.

    It uses all local devices, and all processes after `jax.distributed.initialize()`.

    Args:
        generate: `generate(key, **scenario)` gives one replicate's data: arrays, or a tuple or dict of them.
        analyse: `analyse(data)` gives a fit, a pair `(fit, covariance)`, a dict of `coef` and `se`, an array, or a
            dict of those. A dict of such functions compares them on the same draws.
        truth: the true coefficients, a dict of them by analysis or by name, or a function of the scenario.
        reps: the number of replicates in each scenario.
        seed: with a scenario's values and a replicate's index it settles the draws. Nothing else affects them.
        grid: a dict of lists, for every combination, or a list of dicts.
        checkpoint: a folder for finished replicates. The same call resumes from it, and a larger `reps` extends it.
        chunk_size: about how many data sets a device holds for one call. By default it suits the cache.

    Returns:
        A `Study`. One warning counts the fits that failed.

    Examples:
        >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
        >>> result.summary()["bias"].round(2).item()
        -0.05
    """
    reps, seed = _whole(reps, "reps", 1, 2**32), _whole(seed, "seed", -(2**64), 2**64)
    chunk_size = None if chunk_size is None else _whole(chunk_size, "chunk_size", 1, 2**24)
    analyses, scenarios = read_analyses(analyse), read_grid(grid, COLUMNS)
    _check_signature(generate, scenarios[0])
    plans = [Plan(scenario, generate, analyses, seed, chunk_size) for scenario in scenarios]
    truths = [read_truth(truth, plan.scenario, plan.outputs) for plan in plans]
    folder = None if checkpoint is None else Checkpoint(checkpoint, seed, plans)
    require_agreement(repr((seed, reps, [(identity(plan), plan.record) for plan in plans])))
    if folder:
        folder.create()
    with progress_bar(reps * len(plans), "replicates") as advance:
        result = Study(plans, [_run(plan, reps, folder, advance) for plan in plans], truths)
    if losses := losses_of(result):
        warn(" ".join([*losses, "summary() counts them, and leaves them out of its measures."]), ConvergenceWarning)
    return result


def _whole(value: Any, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{what} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def _check_signature(generate: Any, scenario: Scenario) -> None:
    try:
        inspect.signature(generate).bind(None, **scenario.values)
    except TypeError as error:
        call = ", ".join(["key", *(f"{name}=..." for name in scenario.values)])
        raise InputError(f"generate must be a function that can be called as generate({call}): {error}.") from None


def _run(plan: Plan, reps: int, checkpoint: Checkpoint | None, advance: Callable[[int], object]) -> np.ndarray:
    """Compute or load the records of one scenario."""
    records = np.zeros(reps, plan.record)
    chunks = checkpoint and checkpoint.chunks(plan, records)
    owners, missing = assign(chunks.load() if chunks else np.zeros(reps, bool), plan.stride)
    advance(max(0, reps - len(missing) * jax.process_count()))

    def finish(result: tuple[np.ndarray, np.ndarray]) -> None:
        replicates, computed = result
        records[replicates] = computed
        if chunks:
            chunks.add(replicates)
        advance(len(replicates) * jax.process_count())

    if len(missing):
        size, compute = plan.prepare()
        try:
            in_threads(lambda part: (part, compute(part)), np.split(missing, range(size, len(missing), size)), finish)
        finally:
            if chunks:
                chunks.save()
    exchange(records, owners)
    records.flags.writeable = False
    return records


def _from_all(values: np.ndarray) -> np.ndarray:
    """Return each process's vector, stacked. It travels as bytes, so that any type survives."""
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    return np.ascontiguousarray(process_allgather(values.view(np.uint8))).view(values.dtype)


def require_agreement(identity: str) -> None:
    """Raise an error unless all processes were asked for the same study."""
    hashes = _from_all(np.frombuffer(hashlib.sha256(identity.encode()).digest(), np.uint8))
    if (differs := (hashes != hashes[0]).any(1)).any():
        raise InputError(
            f"Processes 0 and {differs.argmax()} were asked for different studies. All must make the same call, with "
            "the same seed, reps, grid and constants: seed any design that is made with NumPy."
        )


def assign(done: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the process that answers for each replicate, and the replicates that this process is to compute.

    Whoever found a run of `stride` replicates in a checkpoint answers for it, so the folder need not be shared.
    """
    found = _from_all(np.logical_and.reduceat(done, np.arange(0, len(done), stride)))
    owners, missing = found.argmax(0).astype(np.int32), ~found.any(0)
    for process, share in enumerate(np.array_split(np.flatnonzero(missing), len(found))):
        owners[share] = process
    owners, missing = (np.repeat(runs, stride)[: len(done)] for runs in (owners, missing))
    return owners, np.flatnonzero(missing & (owners == jax.process_index()))


def exchange(records: np.ndarray, owners: np.ndarray) -> None:
    """Fill in the records that other processes answer for."""
    if jax.process_count() == 1:
        return
    own, padded = records[owners == jax.process_index()], np.zeros(np.bincount(owners).max(), records.dtype)
    padded[: len(own)] = own
    for process, theirs in enumerate(_from_all(padded)):
        records[owners == process] = theirs[: np.count_nonzero(owners == process)]
