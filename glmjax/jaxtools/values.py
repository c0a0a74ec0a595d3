"""Arrays that may be concrete or traced, and the precision in force."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def float_type() -> np.dtype:
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key)


def as_array(values: Any) -> jax.Array:
    """What users get is a JAX array. This makes one with no compiling."""
    if isinstance(values, jax.Array):
        return values
    with jax.core.eval_context():
        return jax.device_put(values)


def numpy_for(values: Any) -> Any:
    """NumPy for concrete values, where an operation of JAX's would first be compiled."""
    return jnp if is_traced(values) else np


def digest(*arrays: Any) -> str:
    """A hash of the arrays' contents."""
    summary = hashlib.sha256()
    for array in map(np.asarray, arrays):
        summary.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return summary.hexdigest()
