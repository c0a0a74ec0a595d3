"""JAX's own random numbers, in a form that compiles to vector instructions on a CPU.

There JAX makes its bits in a loop over whole arrays, and XLA vectorises only along an array's last axis, which
in a design is short. Left so, a study that draws a 200 × 5 design takes twice as long on JAX 0.12.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from glmjax.jaxtools.compat import run_equation, type_of

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# These may call a scalar routine, and then nothing that is fused with them is vectorised.
_LIBRARY_CALLS = ("erf_inv", "log", "log1p", "tan")
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "max", "min", "or", "shift_right_logical"),
    *("bitcast_convert_type", "convert_element_type", "exp"),
    *_LIBRARY_CALLS,
}


@dataclass(eq=False)
class Flat:
    """A flat array is held as a vector for as long as only its elements matter."""

    vector: Array
    shape: tuple[int, ...]

    @cached_property
    def array(self) -> Array:
        return (_stored(self.vector) if len(self.shape) > 1 else self.vector).reshape(self.shape)


def _stored(vector: Array) -> Array:
    """Keep XLA from fusing across a vector. A plain barrier is dropped too early; a loop that never runs is not."""
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda state: state[0], lambda state: (~state[0], jnp.flip(state[1])), (never, vector))[1]


def shaped(value: Flat | Array) -> Array:
    """Return a value as an ordinary array of its own shape."""
    return value.array if isinstance(value, Flat) else value


def threefry_bits(key: Array, count: int, width: int) -> Array:
    """Compute `jax.random.bits`, with the 20 rounds of Threefry (Salmon and others, 2011) written out."""
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _PARITY)
    high, low = first, lax.iota(np.uint32, count) + second
    for block in range(5):
        for distance in _ROTATIONS[block % 2]:
            high += low
            low = (low << distance | low >> 32 - distance) ^ high
        high += schedule[(block + 1) % 3]
        low += schedule[(block + 2) % 3] + np.uint32(block + 1)
    return high ^ low if width == 32 else high.astype(np.uint64) << 32 | low.astype(np.uint64)


def _is_plain_draw(equation: JaxprEqn, key: Array) -> bool:
    return (
        jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        and key.ndim == 0
        and str(jax.random.key_impl(key)) == "threefry2x32"
        and equation.params["bit_width"] in (32, 64)
        and math.prod(equation.params["shape"]) < 2**32
    )


def run_flat(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Apply one primitive as `run_equation` does, for operands and results that may be `Flat`."""
    name = equation.primitive.name
    shape = type_of(equation.outvars[0]).shape if equation.outvars else ()
    if name == "random_bits" and _is_plain_draw(equation, *operands):
        return [Flat(threefry_bits(operands[0], math.prod(shape), equation.params["bit_width"]), shape)]
    if name in _ELEMENTWISE and any(isinstance(x, Flat) for x in operands):
        others = [x for x in operands if not isinstance(x, Flat) or x.shape != shape]
        if all(not isinstance(x, Flat) and np.size(x) == 1 for x in others):
            vectors = [x.vector if isinstance(x, Flat) else jnp.reshape(x, ()) for x in operands]
            vectors = list(map(_stored, vectors)) if name in _LIBRARY_CALLS else vectors
            return [Flat(run_equation(equation, vectors)[0], shape)]
    return run_equation(equation, list(map(shaped, operands)))
