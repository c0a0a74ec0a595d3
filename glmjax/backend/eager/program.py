"""A traced function as a list of NumPy calls, which is ready a hundred times sooner than code from XLA."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from glmjax import devices
from glmjax.backend.eager import functions
from glmjax.backend.eager.array import EagerArray, elementwise
from glmjax.backend.eager.primitives import ARRAY_RULES, elementwise_rule
from glmjax.jaxtools.program import literal_value
from glmjax.jaxtools.replaying import callee, run_equation, run_equations

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_IDENTITIES = ("stop_gradient", "copy", "copy_p", "optimization_barrier")
_LONGEST_SCAN = 200
_COMPILED_LANES = 1024  # a fixed number, so that an equation with no rule is compiled once


class _Step(NamedTuple):
    """One call. Inputs and outputs are positions in the list of values."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    on_scalars: bool  # then the function takes plain arrays of lanes, and otherwise `EagerArray`s


class NumpyProgram:
    """A jaxpr with its calls inlined, its constants folded, and what is repeated or unused left out."""

    def __init__(self, program: Any) -> None:
        self._inputs = len(program.jaxpr.invars)
        self._values: list[Any] = [None] * self._inputs  # the constants, and None for what is computed
        self._ndims = [variable.aval.ndim for variable in program.jaxpr.invars]
        self._seen: dict[Hashable, Any] = {}
        self._steps: list[_Step] = []
        self._outputs = self._add_program(program, range(self._inputs))
        self._schedule = self._scheduled()
        del self._seen, self._steps

    def __call__(self, inputs: Sequence[np.ndarray], depth: int) -> list[np.ndarray]:
        """The outputs, for inputs that all have `depth` leading axes of lanes, as the outputs will."""
        values = [*inputs, *self._values[self._inputs :]]

        def read(position: int) -> EagerArray:
            value = np.asarray(values[position])
            return EagerArray(value, value.ndim - self._ndims[position])

        for (function, sources, targets, on_scalars), spent in self._schedule:
            if on_scalars and len(sources) == 2:
                values[targets[0]] = function(values[sources[0]], values[sources[1]])
            elif on_scalars:
                values[targets[0]] = function(*[values[source] for source in sources])
            else:
                results = function(*map(read, sources))
                for target, result in zip(targets, results if isinstance(results, list) else [results]):
                    values[target] = result.padded(depth, result.ndim)
            for position in spent:
                values[position] = None
        return [read(position).padded(depth, self._ndims[position]) for position in self._outputs]

    def _new(self, ndim: int, constant: Any = None) -> int:
        self._values.append(constant)
        self._ndims.append(ndim)
        return len(self._values) - 1

    def _constant(self, value: Any) -> int:
        value = np.array(value)
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._seen:
            self._seen[key] = self._new(value.ndim, value)
        return self._seen[key]

    def _add_program(self, program: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(program, "jaxpr", program)
        places = dict(zip(jaxpr.constvars, map(self._constant, getattr(program, "consts", ()))))
        places.update(zip(jaxpr.invars, inputs))
        return run_equations(
            jaxpr.eqns,
            places,
            jaxpr.outvars,
            lambda equation, operands: list(self._add_equation(equation, tuple(operands))),
            lambda literal: self._constant(literal_value(literal)),
        )

    def _add_equation(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        if name in _CALLS:
            return self._add_program(callee(equation), inputs)
        if name in _IDENTITIES:
            return inputs
        if name == "convert_element_type" and equation.invars[0].aval.dtype == equation.params["new_dtype"]:
            return inputs
        for factor, other in (inputs, inputs[::-1]) if name == "mul" else ():
            if self._values[factor] is not None and not self._ndims[factor] and self._values[factor] == 1:
                return [other]
        key = (name, inputs, *equation.params.items())
        if key not in self._seen:
            self._seen[key] = self._add_step(equation, inputs)
        return self._seen[key]

    def _add_step(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name, rule = equation.primitive.name, elementwise_rule(equation)
        if rule is not None:
            function: Callable[..., Any] = partial(elementwise, rule)
        else:
            function = partial(ARRAY_RULES[name], **equation.params) if name in ARRAY_RULES else _looped(equation)
        constants = [self._values[position] for position in inputs]
        if all(constant is not None for constant in constants) and (rule is not None or not inputs):
            return [self._constant(function(*constants))]
        outputs = tuple(self._new(variable.aval.ndim) for variable in equation.outvars)
        on_scalars = rule is not None and not self._ndims[outputs[0]]
        self._steps.append(_Step(rule if rule and on_scalars else function, inputs, outputs, on_scalars))
        return outputs

    def _scheduled(self) -> list[tuple[_Step, set[int]]]:
        """The steps that the outputs need, each with the values that are not read after it."""
        needed, schedule = set(self._outputs), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.outputs):
                schedule.append((step, set(step.inputs) - needed))
                needed.update(step.inputs)
        return schedule[::-1]


def _looped(equation: Any) -> Callable[..., list[EagerArray]]:
    """A short `scan`, such as a series or a polynomial, as a loop in Python. Any other equation is compiled."""
    params = equation.params
    if equation.primitive.name != "scan" or not 0 < params["length"] <= _LONGEST_SCAN:
        return _compiled(equation)
    # Versions of JAX count the operands in different ways, but only what is scanned has an axis more outside.
    body, inner = NumpyProgram(params["jaxpr"]), getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
    carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, inner.outvars))
    shared = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, inner.invars)) - carried
    order = slice(None, None, -1 if params["reverse"] else 1)

    def apply(*operands: EagerArray) -> list[EagerArray]:
        depth, steps = max((x.depth for x in operands), default=0), []
        constants, state, inputs = operands[:shared], operands[shared : shared + carried], operands[shared + carried :]
        for index in range(params["length"])[order]:
            arguments = [x.padded(depth, x.ndim) for x in (*constants, *state, *(x[index] for x in inputs))]
            results = tuple(EagerArray(x, depth) for x in body(arguments, depth))
            state = results[:carried]
            steps.append(results[carried:])
        return [*state, *(functions.stack(column[order]) for column in zip(*steps))]

    return apply


def _compiled(equation: Any) -> Callable[..., list[EagerArray]]:
    """An equation that has no rule, such as a loop of the user's, run by XLA on blocks of lanes."""
    options = devices.compiler_options(devices.Effort.LEAST)
    run = jax.jit(jax.vmap(lambda *operands: run_equation(equation, list(operands))), compiler_options=options)

    def apply(*operands: EagerArray) -> list[EagerArray]:
        depth = max(x.depth for x in operands)
        lanes = np.broadcast_shapes(*(x.padded(depth, x.ndim).shape[:depth] for x in operands))
        count = int(np.prod(lanes))
        flat = [np.broadcast_to(x.padded(depth, x.ndim), lanes + x.shape).reshape(count, *x.shape) for x in operands]
        blocks = np.minimum(np.arange(count + -count % _COMPILED_LANES), count - 1).reshape(-1, _COMPILED_LANES)
        parts = zip(*(run(*(x[block] for x in flat)) for block in blocks))
        joined = [np.concatenate(part)[:count] for part in parts]
        return [EagerArray(x.reshape(lanes + x.shape[1:]), depth) for x in joined]

    return apply
