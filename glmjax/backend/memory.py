"""How much memory there is, and the error for work that needs more."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from glmjax.backend.tuning import chunks_at_once, on_cpu
from glmjax.errors import InputError

_SMALL_GPU = 8 * 10**9  # bytes, for a device that does not say how many it has


def available_memory() -> float:
    """The bytes that this process may take: the least of the machine's, its container's and its own limit."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(numbers: int, what: str, advice: str = "") -> None:
    """Raise an error that gives the size, unless there is room for so many numbers."""
    if numbers > 2**20 and 8 * numbers > (room := available_memory()):
        size = f"needs about {8 * numbers / 1e9:,.1f} GB of memory, and there are {room / 1e9:,.1f} GB."
        raise InputError(f"{what} {size} {advice}".strip())


def bytes_for_a_call() -> int | None:
    """The device memory that one call may take. It is None on a CPU, whose groups are sized to its cache."""
    if on_cpu():
        return None
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    found = (device if isinstance(device, jax.Device) else jax.local_devices()[0]).memory_stats() or {}
    # Half of what is free is left for the results, and for the allocator's fragments.
    return (found.get("bytes_limit", _SMALL_GPU) - found.get("bytes_in_use", 0)) // (2 * chunks_at_once())
