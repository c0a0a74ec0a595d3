"""All tuning for the hardware. Nothing here changes a result beyond rounding."""

import os

import jax
from jax.sharding import Mesh

# A block of rows and its temporaries should stay in a core's own cache.
_CACHED_NUMBERS = 2**15
_MOST_PAIRED = 6


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def block_rows(rows: int, columns: int, sparse: bool = False) -> int:
    """How many rows one step of a pass over the data takes."""
    if not on_cpu():
        return min(rows, 2**20)
    if sparse:
        # Each block gives sums for every column, so it needs more rows than there are columns.
        return -(-rows // -(-rows // max(2**15, 2 * columns)))
    if rows <= 4096:
        return rows
    if halves_products(columns):
        return 1024
    return max(256, min(2048, 1 << (_CACHED_NUMBERS // 2 // columns).bit_length() >> 1))


def eager_block_rows(rows: int, columns: int) -> int:
    """The same for an eager run, which pays for each call and so wants few blocks."""
    return min(rows, 2**16, 2**23 // columns)


def integrals_at_once(rows: int) -> int:
    """How many rows are integrated in lockstep."""
    return 64 if on_cpu() else max(64, min(rows, 2**16))


def halves_products(columns: int) -> bool:
    """Whether X'WX is formed in two bands, which leaves out a quarter of it that symmetry gives."""
    return on_cpu() and columns >= 128


def keeps_products(rows: int, columns: int) -> bool:
    """Whether to form the products of pairs of columns once, which makes X'WX a matrix-vector product."""
    return on_cpu() and columns <= _MOST_PAIRED and rows * columns**2 <= 2 * _CACHED_NUMBERS


def keeps_sparse(rows: int, columns: int, entries: int = 1) -> bool:
    """Whether a design with so many scattered entries in a row is better not made dense."""
    return columns >= 32 and rows * columns**2 > 10**8 and (8 * entries < columns or rows * columns > 2**27)


def padded_rows(rows: int) -> int:
    """The length that data are padded to, so that similar lengths share compiled code."""
    if rows <= 4096:
        return max(128, 1 << (rows - 1).bit_length())
    step = 1 << rows.bit_length() - (3 if rows < 2**16 else 5)
    return -(-rows // step) * step


def group_size(rows: int, columns: int) -> int | None:
    """How many data sets advance in lockstep. None is the whole chunk, in one plain vmap."""
    if not on_cpu():
        return None
    # The products of pairs of columns, where they are kept, take half the room.
    room = _CACHED_NUMBERS // 2 if columns <= _MOST_PAIRED else _CACHED_NUMBERS
    return max(1, min(64, 1 << max(0, (room // (rows * columns)).bit_length() - 1)))


def shared_design_group_size(rows: int, columns: int) -> int | None:
    """A shared design takes no room for each data set, so more of those fit in the cache."""
    return group_size(rows, -(-columns // 4))


def straggler_group() -> int:
    """How many of the data sets that need the robust strategy are refitted in lockstep."""
    return 1 if on_cpu() else 256


def straggler_sizes(chunk: int) -> tuple[int, int | None]:
    """The chunk and group sizes for the concrete data sets that need the robust strategy."""
    return (min(chunk, 16), 1) if on_cpu() else (chunk, None)


def chunk_size(rows: int, columns: int) -> int:
    """How many data sets one compiled call takes: a power of two."""
    numbers = 2**19 if on_cpu() else 2**26
    return min(2**16, 1 << max(0, (numbers // (rows * columns)).bit_length() - 1))


def replicates_per_group(numbers: int) -> int | None:
    """The group of a study, in which drawing the data takes cache too."""
    group = group_size(numbers, 1)
    return group and min(group, 16)


def replicates_per_chunk(numbers: int) -> int:
    """The chunk of a study whose largest array for one replicate has so many numbers."""
    return min(chunk_size(numbers, 2), 2**11 if on_cpu() else 2**16)


def replicates_per_set_up(numbers: int) -> int:
    """The chunk of a study that must repeat a costly set-up for each chunk, so that memory is the only limit."""
    return max(1, min(2**11, 2**21 // numbers))


def workers() -> int:
    """How many threads hand chunks to one device. XLA runs a small problem on one core only."""
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_mesh() -> Mesh | None:
    """This process's devices, which share out a batch. None if there is one, or if the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return Mesh(jax.local_devices(), ("data_sets",)) if chosen is None and jax.local_device_count() > 1 else None


def chunks_at_once() -> int:
    """How many compiled calls are under way together. With two a core, one is prepared while the other runs."""
    mesh = local_mesh()
    return 2 * workers() if mesh is None else max(2, workers() // mesh.size)
