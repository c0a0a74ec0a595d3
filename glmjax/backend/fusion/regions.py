"""Divides a program into regions that XLA compiles as one function each, and what has to stay between them."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from glmjax.backend.fusion import sums
from glmjax.backend.fusion.operations import CONTROL, stand_in, stays_outside
from glmjax.backend.fusion.steps import Cell, Step, flattened, stages
from glmjax.jaxtools.program import Program
from glmjax.jaxtools.replaying import run_equation, run_equations, run_program

F = TypeVar("F", bound=Callable[..., Any])


def _run_step(step: Step, run_inner: Callable[..., list[Array]]) -> None:
    """Run one step. If it is a loop or a branch, `run_inner` runs its parts."""

    def retraced(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(retraced, part))
        return jax.make_jaxpr(partial(run_inner, part))(*part.in_avals) if hasattr(part, "eqns") else part

    equation = step.equation
    if equation.primitive.name in CONTROL:
        equation = equation.replace(params={name: retraced(value) for name, value in equation.params.items()})
    step.store(run_equation(equation, step.operands))


def _as_call(function: Callable[..., list[Array]], arguments: Sequence[Any], **marks: str) -> list[Array]:
    """The function's results, from a call that XLA keeps as a call."""
    first, *others = jax.jit(lambda *own: function(*own))(*arguments)
    # A mark on a result goes to the call that gives it.
    return [set_xla_metadata(first, inlineable="false", **marks), *others]


def _stored(values: Array) -> Array:
    """The values, written to memory once, where XLA would compute them again for each use."""
    return _as_call(lambda same: [lax.optimization_barrier(same)], [values])[0]


def _rolled_up(step: Step) -> Step:
    """The step with no unrolling. In a region a loop is cheap, while long code is repeated and not vectorised."""
    if step.equation.primitive.name != "scan":
        return step
    return step._replace(equation=step.equation.replace(params={**step.equation.params, "unroll": 1}))


def _run_in_region(steps: list[Step]) -> None:
    """Run steps that a region holds, with the long sums gathered so that they can share their loops."""
    for others, long_sums in stages(steps, sums.is_long_reduction):
        for step in others:
            if sums.is_reduction(step):
                sums.run_reductions([step], lambda same: same)
            elif routine := stand_in(step.equation):
                step.store(_inside_region(jax.make_jaxpr(routine)(*step.operands), *step.operands))
            else:
                _run_step(_rolled_up(step), _inside_region)
        sums.run_reductions(long_sums, _stored)


def _inside_region(program: Program, *arguments: Any) -> list[Array]:
    steps, results = flattened(program, arguments)
    _run_in_region(steps)
    return [cell.value for cell in results]


def _run_as_region(steps: list[Step], read_later: set[Cell]) -> None:
    """Run the steps in one marked call.

    XLA aborts if that call never reads one of its arguments. So it only hands them on to an inner call, and gets none
    that XLA could replace by a constant: none is empty, and all pass a barrier.
    """
    given = {cell: cell.value for step in steps for cell in step.inputs if isinstance(cell.value, jax.core.Tracer)}
    inputs = [cell for cell, value in given.items() if value.size]
    outputs = [cell for step in steps for cell in step.outputs if cell in read_later]

    def region(*own: Array) -> list[Array]:
        passed = dict(zip(inputs, own))
        for cell, value in given.items():
            cell.value = passed[cell] if value.size else jnp.zeros(value.shape, value.dtype)
        _run_in_region(steps)
        return [cell.value for cell in outputs]

    arguments = lax.optimization_barrier([given[cell] for cell in inputs])
    results = _as_call(lambda *own: _as_call(region, own), arguments, xla_cpu_small_call="true")
    for cell, value in (*given.items(), *zip(outputs, results)):
        cell.value = value


def _in_regions(program: Program, *arguments: Any) -> list[Array]:
    """Run a program as regions, in turns with the steps that stay outside. Their loops get regions of their own."""
    steps, results = flattened(program, arguments)
    for inside, outside in stages(steps, stays_outside):
        if inside:
            own = set(map(id, inside))
            _run_as_region(inside, {*results, *(cell for step in steps if id(step) not in own for cell in step.inputs)})
        for step in outside:
            _run_step(step, _in_regions)
    return [cell.value for cell in results]


def _plainly(*arguments: Any, program: Program) -> list[Array]:
    return run_program(program, arguments)


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], program: Program) -> tuple[list[Array], list[int]]:
    def one(own: dict[int, Array]) -> list[Array]:
        return _fused_p.bind(*(own.get(j, shared) for j, shared in enumerate(arguments)), program=program)

    mapped = {j: jnp.moveaxis(arguments[j], axis, 0) for j, axis in enumerate(axes) if axis is not None}
    return lax.map(one, mapped), [0] * len(program.out_avals)


# The regions are made only when the code is lowered, so no transformation can bring in what they cannot hold.
_fused_p = Primitive("glmjax_fused")
_fused_p.multiple_results = True
_fused_p.def_impl(_plainly)
_fused_p.def_abstract_eval(lambda *_, program: program.out_avals)
batching.primitive_batchers[_fused_p] = _batch
mlir.register_lowering(_fused_p, mlir.lower_fun(_plainly))
mlir.register_lowering(_fused_p, mlir.lower_fun(lambda *given, program: _in_regions(program, *given)), platform="cpu")


def _with_constants(jaxpr: Any, constants: list[Array]) -> list[Array]:
    return run_equations(jaxpr.eqns, dict(zip(jaxpr.constvars, constants)), jaxpr.outvars)


def fused(function: F) -> F:
    """The function, compiled for a CPU in as few regions as possible. It cannot be differentiated."""

    @wraps(function)
    def run(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        if closed.effects:
            results = run_program(closed, [])
        else:
            # What the function has closed over becomes its arguments.
            program = jax.make_jaxpr(partial(_with_constants, closed.jaxpr))(closed.consts)
            results = _fused_p.bind(*closed.consts, program=program)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, run)
