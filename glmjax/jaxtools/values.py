"""Helpers for arrays that may be concrete or traced, and for the precision in force."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from glmjax.jaxtools.forks import has_lost_threads

T = TypeVar("T")
_ALIGNMENT = 64  # bytes


def float_type() -> np.dtype:
    """Return the type of float that JAX now computes in."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def epsilon() -> float:
    """Return the machine epsilon of that type."""
    return float(np.finfo(float_type()).eps)


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf is the tracer of a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Tell whether a value is a typed random key."""
    return jnp.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Make an uninitialised array at an address from which XLA on a CPU reads without a copy."""
    size = dtype.itemsize * math.prod(shape)
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def as_array(values: Any) -> jax.Array:
    """Make the JAX array that users get, with no compiling."""
    if isinstance(values, jax.Array):
        return values
    if has_lost_threads() and isinstance(values, np.ndarray):
        # JAX would leave the copying of a large array to a thread.
        aligned = aligned_empty(values.shape, values.dtype)
        aligned[...] = values
        values = aligned
    with jax.core.eval_context():
        return jax.device_put(values)


def as_floats(values: Any) -> Any:
    """Return the values as an array of floats: JAX's if they are traced or on a device, and otherwise NumPy's."""
    on_device = isinstance(values, jax.Array) and values.dtype == float_type()
    return values if on_device and not values.weak_type else numpy_for(values).asarray(values, float_type())


def numpy_for(values: Any) -> Any:
    """Return the module to compute with: NumPy for concrete values, where JAX would first compile each operation."""
    return jnp if is_traced(values) else np


def with_dicts(remake: Callable[[dict], dict], tree: T) -> T:
    """Return nested tuples, lists and dicts with each dict made anew. Other objects stay the same, caches and all."""
    if isinstance(tree, dict):
        return cast(T, remake({key: with_dicts(remake, part) for key, part in tree.items()}))
    if isinstance(tree, tuple | list):
        parts = [with_dicts(remake, part) for part in tree]
        return getattr(type(tree), "_make", type(tree))(parts)
    return tree


def with_sorted_keys(tree: T) -> T:
    """Return the same with each dict in the order that any JAX transformation leaves it in."""
    return with_dicts(lambda mapping: {key: mapping[key] for key in sorted(mapping)}, tree)


def digest(*arrays: Any) -> str:
    """Return a hash of the arrays' contents."""
    summary = hashlib.sha256()
    for array in map(np.asarray, arrays):
        summary.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return summary.hexdigest()
