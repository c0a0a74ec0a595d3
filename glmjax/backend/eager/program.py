"""A traced function as a list of NumPy calls, which is ready a hundred times sooner than code from XLA."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from glmjax.backend.eager import functions
from glmjax.backend.eager.array import EagerArray, elementwise
from glmjax.backend.eager.handover import PROBING, by_jax
from glmjax.backend.eager.primitives import ARRAY_RULES, elementwise_rule
from glmjax.jaxtools.compat import (
    CALLS,
    IDENTITIES,
    REVERSE_CALLS,
    Program,
    callee,
    jaxpr_of,
    run_equation,
    type_of,
)
from glmjax.jaxtools.programs import literal_value, live_steps, run_equations, run_program

_LONGEST_SCAN = 200


class _BeyondNumpy(Exception):
    """A program holds a value that NumPy cannot, such as a random key."""


class _Step(NamedTuple):
    """One call. Inputs and outputs are positions in the list of values."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    on_scalars: bool  # then the function takes plain arrays of lanes, and otherwise `EagerArray`s
    has_effects: bool = False  # then it runs even if nothing reads its outputs


class NumpyProgram:
    """A jaxpr with its calls inlined, its constants folded, and what is repeated or unused left out.

    JAX runs any equation that has no rule here, and the whole of a program whose values NumPy cannot hold.
    """

    def __init__(self, program: Program) -> None:
        self._inputs = len(program.jaxpr.invars)
        self._values: list[Any] = [None] * self._inputs  # the constants, and None for what is computed
        self._ndims = [variable.aval.ndim for variable in program.jaxpr.invars]
        self._seen: dict[Hashable, Any] = {}
        self._steps: list[_Step] = []
        try:
            self._outputs = self._add_program(program, range(self._inputs))
        except _BeyondNumpy:
            self._outputs = self._as_one_step(program)
        self._schedule = live_steps(self._steps, self._outputs, attrgetter("inputs", "outputs", "has_effects"))
        del self._seen, self._steps

    def __call__(self, inputs: Sequence[np.ndarray], depth: int) -> list[np.ndarray]:
        """The outputs, for inputs that all have `depth` leading axes of lanes, as the outputs will."""
        values = [*inputs, *self._values[self._inputs :]]

        def read(position: int) -> EagerArray:
            value = np.asarray(values[position])
            return EagerArray(value, value.ndim - self._ndims[position])

        for (function, sources, targets, on_scalars, _), spent in self._schedule:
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

    def _literal(self, literal: Literal) -> int:
        _require_numpy([literal])
        return self._constant(literal_value(literal))

    def _as_one_step(self, program: Program) -> list[int]:
        jaxpr = program.jaxpr
        dtypes, has_effects = [variable.aval.dtype for variable in jaxpr.invars], bool(jaxpr.effects)
        function = by_jax(lambda *own: run_program(program, own), dtypes, [True] * self._inputs, has_effects)
        outputs = [self._new(variable.aval.ndim) for variable in jaxpr.outvars]
        self._steps = [_Step(function, tuple(range(self._inputs)), tuple(outputs), False, has_effects)]
        return outputs

    def _add_program(self, program: Program, inputs: Sequence[int]) -> list[int]:
        jaxpr = jaxpr_of(program)
        _require_numpy(jaxpr.constvars)
        places = dict(zip(jaxpr.constvars, map(self._constant, getattr(program, "consts", ()))))
        places.update(zip(jaxpr.invars, inputs))
        return run_equations(
            jaxpr.eqns,
            places,
            jaxpr.outvars,
            lambda equation, operands: list(self._add_equation(equation, tuple(operands))),
            self._literal,
        )

    def _add_equation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        if name in (*CALLS, *REVERSE_CALLS):
            return self._add_program(callee(equation), inputs)
        _require_numpy(equation.outvars)
        if name == "cond" and (branch := self._values[inputs[0]]) is not None:
            return self._add_program(equation.params["branches"][int(branch)], inputs[1:])
        if name in IDENTITIES:
            return inputs
        if name == "convert_element_type" and type_of(equation.invars[0]).dtype == equation.params["new_dtype"]:
            return inputs
        for factor, other in (inputs, inputs[::-1]) if name == "mul" else ():
            if self._values[factor] is not None and not self._ndims[factor] and self._values[factor] == 1:
                return [other]
        key = (name, inputs, *equation.params.items())
        if equation.effects or key not in self._seen:
            self._seen[key] = self._add_step(equation, inputs)
        return self._seen[key]

    def _add_step(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        constants = [self._values[position] for position in inputs]
        mapped = [constant is None for constant in constants]
        rule = elementwise_rule(equation) if _is_real(equation) else None
        function = _array_function(equation, mapped) if rule is None else partial(elementwise, rule)
        is_cheap = rule is not None or equation.primitive.name in ARRAY_RULES or not inputs
        if is_cheap and not any(mapped) and not equation.effects:
            results = function(*map(EagerArray, constants))
            return list(map(self._constant, results if isinstance(results, list) else [results]))
        outputs = tuple(self._new(type_of(variable).ndim) for variable in equation.outvars)
        if rule is not None and not self._ndims[outputs[0]]:
            self._steps.append(_Step(rule, inputs, outputs, on_scalars=True))
        else:
            self._steps.append(_Step(function, inputs, outputs, False, bool(equation.effects)))
        return outputs


def _require_numpy(variables: Sequence[Any]) -> None:
    for variable in variables:
        if not (isinstance(variable.aval, jax.core.ShapedArray) and isinstance(variable.aval.dtype, np.dtype)):
            raise _BeyondNumpy


def _is_real(equation: JaxprEqn) -> bool:
    """Whether an equation is on NumPy's own real numbers, which are all that the rules are written for."""
    return all(type_of(atom).dtype.kind in "fbiu" for atom in (*equation.invars, *equation.outvars))


def _array_function(equation: JaxprEqn, mapped: list[bool]) -> Callable[..., Any]:
    """What carries out an equation that is not applied entry by entry."""
    name = equation.primitive.name
    dtypes = [type_of(atom).dtype for atom in equation.invars]
    compiled = by_jax(lambda *operands: run_equation(equation, list(operands)), dtypes, mapped, bool(equation.effects))
    if name.startswith("debug_"):
        return lambda *operands: [] if PROBING.get() else compiled(*operands)
    if name == "scan" and 0 < equation.params["length"] <= _LONGEST_SCAN:
        return _looped(equation)
    if name not in ARRAY_RULES or not _is_real(equation):
        return compiled

    def by_rule(*operands: EagerArray) -> Any:
        try:
            result = ARRAY_RULES[name](*operands, **equation.params)
        except (TypeError, ValueError, IndexError):  # NumPy refuses some things that JAX allows, as on empty arrays.
            return compiled(*operands)
        # NumPy widens the sums of small integers.
        return result if isinstance(result, list) else result.astype(type_of(equation.outvars[0]).dtype)

    return by_rule


def _looped(equation: JaxprEqn) -> Callable[..., list[EagerArray]]:
    """A short `scan`, such as a series or a polynomial, as a loop in Python."""
    params = equation.params
    _require_numpy(equation.invars)
    # Versions of JAX count the operands in different ways, but only what is scanned has an axis more outside.
    body = NumpyProgram(callee(equation))
    inner = jaxpr_of(callee(equation))
    carried = sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(equation.outvars, inner.outvars))
    shared = sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(equation.invars, inner.invars)) - carried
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
