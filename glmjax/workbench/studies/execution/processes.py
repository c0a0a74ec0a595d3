"""Shares a study out among the processes of `jax.distributed`. With one process it does nothing."""

import hashlib

import jax
import numpy as np

from glmjax.errors import InputError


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
