"""Programs of JAX primitives: how one is edited, pruned and run."""

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from glmjax.jaxtools.compat import Atom, Program, is_program, jaxpr_of, run_equation, type_of

Step = TypeVar("Step")
Apply = Callable[[Any, list[Any]], list[Any]]


def literal_value(literal: Literal) -> np.ndarray:
    """Return the number that a literal operand stands for."""
    return np.asarray(literal.val, type_of(literal).dtype)


def edited(
    program: Program,
    equation: Callable[[JaxprEqn], JaxprEqn] = lambda same: same,
    constant: Callable[[Any], Any] | None = None,
) -> Program:
    """Return the program with a function applied to each equation or each constant, at any depth.

    A part in which nothing changes stays the same object, so that JAX's caches still know it.
    """
    done: dict[int, Any] = {}

    def each(edit: Callable[[Any], Any], items: Any) -> Any:
        results = list(map(edit, items))
        return items if all(map(operator.is_, results, items)) else results

    def of_operand(atom: Atom) -> Atom:
        if constant and isinstance(atom, Literal) and (value := constant(atom.val)) is not atom.val:
            return Literal(value, atom.aval)
        return atom

    def of_equation(old: JaxprEqn) -> JaxprEqn:
        settings = list(old.params.values())
        params = each(of_part, settings)
        operands = each(of_operand, old.invars) if constant else old.invars
        if params is settings and operands is old.invars:
            return equation(old)
        return equation(old.replace(params=dict(zip(old.params, params)), invars=operands))

    def of_jaxpr(old: Program) -> Program:
        changes = {}
        if jaxpr_of(old) is old:
            changes["eqns"] = each(of_equation, old.eqns)
        else:
            changes["jaxpr"] = of_part(old.jaxpr)
        if constant is not None and hasattr(old, "consts"):
            changes["consts"] = each(constant, old.consts)
        changes = {name: value for name, value in changes.items() if value is not getattr(old, name)}
        return old.replace(**changes) if changes else old

    def of_part(part: Any) -> Any:
        if isinstance(part, tuple) and (items := each(of_part, part)) is not part:
            return getattr(type(part), "_make", tuple)(items)
        if is_program(part) and id(part) not in done:
            done[id(part)] = of_jaxpr(part)
        return done.get(id(part), part)

    return of_part(program)


def run_equations(
    equations: Iterable[Any],
    values: dict[Any, Any],
    outputs: Sequence[Any],
    apply: Apply = run_equation,
    literal: Callable[[Any], Any] = operator.attrgetter("val"),
) -> list[Any]:
    """Carry the equations out. `values` holds the variables that they start from, and gains their results.

    The values may be of any kind that `apply` works on. `literal` makes one of a literal operand.
    """

    def read(atom: Atom) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        values.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars)))))
    return list(map(read, outputs))


def run_program(
    program: Program,
    arguments: Sequence[Any],
    apply: Apply = run_equation,
    constant: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """Carry out a jaxpr, with or without constants. `constant` makes a value for `apply` of each, and of a literal."""
    jaxpr = jaxpr_of(program)
    values = dict(zip(jaxpr.constvars, map(constant, getattr(program, "consts", ()))))
    values.update(zip(jaxpr.invars, arguments))
    return run_equations(jaxpr.eqns, values, jaxpr.outvars, apply, lambda literal: constant(literal.val))


def live_steps(
    steps: Sequence[Step], outputs: Iterable[Hashable], ends: Callable[[Step], tuple[Iterable, Iterable, bool]]
) -> list[tuple[Step, set]]:
    """Remove dead code. Return the steps that the outputs need, each with the values that it is the last to read.

    `ends` gives what a step reads, what it writes, and whether it has effects, for which it is always kept.
    """
    needed = set(outputs)
    live = []
    for step in reversed(steps):
        reads, writes, has_effects = ends(step)
        if has_effects or not needed.isdisjoint(writes):
            last_read = set(reads) - needed
            live.append((step, last_read))
            needed |= last_read
    return live[::-1]


def variables_in(atoms: Iterable[Atom]) -> Iterator[Var]:
    """Yield the operands that are not literals."""
    return (atom for atom in atoms if not isinstance(atom, Literal))


def needed_for(outputs: Iterable[Atom], equations: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """Return the equations that some outputs need."""

    def ends(equation: JaxprEqn) -> tuple[Iterable[Var], Iterable[Var], bool]:
        return variables_in(equation.invars), equation.outvars, bool(equation.effects)

    return [equation for equation, _ in live_steps(equations, variables_in(outputs), ends)]


def by_output(program: Program) -> list[Callable[..., Any]]:
    """Split a jaxpr into a function for each output, which runs only the equations that this output needs."""
    jaxpr = program.jaxpr
    constants = dict(zip(jaxpr.constvars, program.consts))

    def pruned(output: Atom) -> Callable[..., Any]:
        kept = needed_for([output], jaxpr.eqns)
        return lambda *arguments: run_equations(kept, constants | dict(zip(jaxpr.invars, arguments)), [output])[0]

    return list(map(pruned, jaxpr.outvars))


def is_among(atom: Atom, variables: set[Var]) -> bool:
    """Tell whether an operand is one of the variables. A literal is not, and cannot be hashed."""
    return not isinstance(atom, Literal) and atom in variables


def divide(equations: Iterable[JaxprEqn], variable: Var) -> tuple[list[JaxprEqn], list[JaxprEqn], set[Var]]:
    """Return the equations that are free of a variable, those that depend on it, and the variables that do."""
    free, dependent = [], []
    varying = {variable}
    for equation in equations:
        if any(is_among(atom, varying) for atom in equation.invars):
            varying.update(equation.outvars)
            dependent.append(equation)
        else:
            free.append(equation)
    return free, dependent, varying
