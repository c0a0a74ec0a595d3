"""A scenario's `generate` is split here into a set-up that is done once and the draw of each replicate."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Var
from jax.sharding import Mesh

from glmjax.backend import compiling, tuning
from glmjax.backend.batches import chunk_that_fits, run_chunk, shared_on
from glmjax.errors import DataWarning, InputError, warn
from glmjax.jaxtools import caches
from glmjax.jaxtools.compat import CALLS, Atom, Program, callee, jaxpr_of, run_equation, stand_in, type_of
from glmjax.jaxtools.fingerprints import Code, Computation
from glmjax.jaxtools.lapack import deadlock_free
from glmjax.jaxtools.programs import divide, is_among, run_equations, run_program, variables_in
from glmjax.jaxtools.values import is_key, is_traced
from glmjax.workbench.studies.random_bits import run_flat, shaped
from glmjax.workbench.studies.scenarios import Scenario

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def replicate_key(stream: Any, replicate: Any) -> Array:
    """Return the random key of one replicate in a scenario's stream."""
    return jax.random.fold_in(jax.random.wrap_key_data(stream, impl="threefry2x32"), replicate)


def _example_key() -> Any:
    return jax.eval_shape(replicate_key, np.zeros(2, np.uint32), np.uint32(0))


class _Stages(NamedTuple):
    """The stages are one list of equations without calls, divided by whether they depend on the key."""

    whole: Program
    set_up: list[JaxprEqn]
    draw: list[JaxprEqn]
    kept: list[Var]  # the set-up's variables that the draw reads
    varies: tuple[bool, ...]  # for each array of the data

    def outputs(self, varying: bool) -> list[Atom]:
        return [atom for atom, varies in zip(self.whole.jaxpr.outvars, self.varies) if varies == varying]


def _inlined(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if equation.primitive.name in CALLS:
        return run_program(callee(equation), operands, _inlined)
    return (run_flat if tuning.on_cpu() else run_equation)(equation, operands)


@caches.cached
def _stages(code: Code) -> _Stages:
    whole = jax.make_jaxpr(lambda numbers, key: list(map(shaped, code.run(numbers, [key], _inlined))))(
        code.number_types, _example_key()
    )
    set_up, draw, varying = divide(whole.jaxpr.eqns, whole.jaxpr.invars[-1])
    varies = partial(is_among, variables=varying)
    read = variables_in(atom for equation in draw for atom in equation.invars)
    kept = dict.fromkeys(variable for variable in read if variable not in varying)
    return _Stages(whole, set_up, draw, list(kept), tuple(map(varies, whole.jaxpr.outvars)))


def _survey(equations: Sequence[JaxprEqn], varying: set[Var]) -> tuple[int, bool]:
    """Return the size of the largest array that depends on the key, and whether some loop does not."""
    largest, shared_loop = 1, False
    for equation in equations:
        name = equation.primitive.name
        flags = [is_among(a, varying) for a in equation.invars]
        if not any(flags):
            shared_loop |= name == "while"
            continue
        varying.update(equation.outvars)
        largest = max([largest, *(type_of(variable).size for variable in equation.outvars)])
        if name in (*CALLS, "scan"):
            inner = jaxpr_of(callee(equation))
            size, shares = _survey(inner.eqns, set(compress(inner.invars, flags)))
            # In a scan that carries a state, what looks fixed may depend on the key from the second step.
            stateless = name != "scan" or all(
                type_of(a).ndim > type_of(b).ndim for a, b in zip(equation.outvars, inner.outvars)
            )
            largest = max(largest, size)
            shared_loop |= shares and stateless
    return largest, shared_loop


def _set_up(code: Code, numbers: list[Any]) -> tuple[list[Array], list[Array]]:
    stages = _stages(code)
    jaxpr = stages.whole.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*stages.whole.consts, *numbers]))
    outputs = [*stages.kept, *stages.outputs(varying=False)]
    results = deadlock_free(run_equations)(stages.set_up, values, outputs)
    return results[: len(stages.kept)], results[len(stages.kept) :]


def _draw(code: Code, kept: list[Array], stream: Array, replicate: Array) -> list[Array]:
    stages = _stages(code)
    values = dict(zip(stages.kept, kept)) | {stages.whole.jaxpr.invars[-1]: replicate_key(stream, replicate)}
    return run_equations(stages.draw, values, stages.outputs(varying=True))


class _Slot(NamedTuple):
    """A slot marks where the data hold a computed array. A random key travels as its plain numbers."""

    key_kind: Any


class Generator:
    """A generator makes the data of one scenario, which travel as a list of arrays."""

    _structure: Any

    def __init__(self, generate: Callable[..., Any], scenario: Scenario, seed: int) -> None:
        def arrays(key: Array) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(generate(key, **scenario.values))
            self._leaves = list(map(_slot_or_constant, leaves))
            return [jax.random.key_data(x) if is_key(x) else x for x in leaves if isinstance(x, jax.core.Tracer)]

        self.computation = trace_computation(arrays, [_example_key()], "generate")
        self._stream = scenario.stream(seed)
        stages = _stages(self.computation.code)
        self.varies = stages.varies
        self.types = [stand_in(a) for a in self.computation.code.jaxpr.outvars]
        if not any(self.varies):
            raise InputError(
                f"What generate returns{scenario.place} does not depend on its key, so all replicates would be the "
                "same. Draw from the key, with jax.random or family.sample, and return arrays or a dict of them."
            )
        if any(equation.primitive.name == "io_callback" for equation in stages.set_up):
            warn(
                f"generate has an io_callback{scenario.place} that does not depend on the key. It is called once, and "
                "all replicates share its result. If it draws random numbers, seed it with jax.random.key_data(key).",
                DataWarning,
            )
        # A sampler takes many rows in blocks, since their tables would not all fit in memory.
        self.numbers_per_replicate, self.repeats_set_up = _survey(stages.draw, {stages.whole.jaxpr.invars[-1]})

    def data(self, arrays: Sequence[Any]) -> Any:
        """Put one replicate's arrays in the form that the user's `generate` gave them."""
        supply = iter(arrays)

        def filled(slot: _Slot) -> Any:
            return next(supply) if slot.key_kind is None else jax.random.wrap_key_data(next(supply), impl=slot.key_kind)

        return self._structure.unflatten([filled(leaf) if isinstance(leaf, _Slot) else leaf for leaf in self._leaves])

    def chunk_that_fits(self, chunk: int) -> int:
        """Return how many replicates, up to `chunk`, a device has the memory to draw at once."""
        code = self.computation.code
        kept = [stand_in(atom) for atom in _stages(code).kept]
        arguments = kept, self._stream, np.zeros(1, np.uint32)
        return chunk_that_fits(_draw, (code,), arguments, (*(False for _ in kept), False, True), chunk)

    def prepare(self, group: int | None, mesh: Mesh | None) -> Callable[[np.ndarray, int], list[Array]]:
        """Do the set-up. Gives a function from a chunk's replicates, and how many of them count, to their arrays."""
        code, numbers = self.computation
        group = None if self.repeats_set_up else group
        kept, shared = shared_on(mesh, compiling.compiled(_set_up, compiling.Effort.SOME, 1)(code, numbers))
        stream = shared_on(mesh, self._stream)
        batched = (*(False for _ in kept), False, True)

        def draw(replicates: np.ndarray, count: int) -> list[Array]:
            drawn = iter(run_chunk(_draw, (code,), (kept, stream, replicates), batched, group, mesh, count))
            constant = iter(shared)
            return [next(drawn if varies else constant) for varies in self.varies]

        return draw


def _slot_or_constant(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return _Slot(jax.random.key_impl(leaf) if is_key(leaf) else None)  # type: ignore[arg-type]
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def trace_computation(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Computation:
    """Trace a function from arrays to a list of arrays. Doing it twice shows whether it has a hidden state."""
    first, second = _traced(function, examples, what), _traced(function, examples, what)
    if first.fingerprint != second.fingerprint:
        raise InputError(
            f"{what} changes from call to call, as it does with np.random. It is traced once for all replicates, "
            "which would share those numbers. Draw from the key with jax.random, and make fixed arrays outside it."
        )
    return second


def _traced(function: Callable[..., Sequence[Any]], examples: Sequence[Any], what: str) -> Computation:
    try:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    except _UNTRACEABLE as error:
        raise InputError(
            f"{what} is compiled by JAX, so it cannot hand a random value to NumPy, pandas or `if`, nor let one set "
            "a shape. Write jax.numpy and jnp.where, and give rows a weight of zero to leave them out."
        ) from error
    if is_traced(closed.consts):
        raise InputError(f"{what} reads a traced value. A study cannot run under jit, vmap or grad.")
    return Computation.of(closed)
