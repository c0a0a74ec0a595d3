"""An interpreter that runs the equations of a traced function one by one."""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

from jax.extend.core import Literal

from glmjax.jaxtools.program import has_users_rule

Apply = Callable[[Any, list[Any]], list[Any]]

CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


def run_equation(equation: Any, arguments: list[Any]) -> list[Any]:
    """Apply one primitive as it stands."""
    bound = equation.primitive.get_bind_params(equation.params)
    # Older JAX passes the functions of a call apart from its parameters.
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)
    result = equation.primitive.bind(*functions, *arguments, **parameters)
    return result if equation.primitive.multiple_results else [result]


def run_equations(
    equations: Iterable[Any],
    values: dict[Any, Any],
    outputs: Sequence[Any],
    apply: Apply = run_equation,
    literal: Callable[[Any], Any] = attrgetter("val"),
) -> list[Any]:
    """Carry the equations out. `values` holds the variables that they start from, and gains their results.

    The values may be of any kind that `apply` works on. `literal` makes one of a literal operand.
    """

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        values.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars)))))
    return list(map(read, outputs))


def run_program(
    program: Any, arguments: Sequence[Any], apply: Apply = run_equation, constant: Callable[[Any], Any] = lambda x: x
) -> list[Any]:
    """Carry out a jaxpr, with or without constants. `constant` makes a value for `apply` of each, and of a literal."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, map(constant, getattr(program, "consts", ()))))
    values.update(zip(jaxpr.invars, arguments))
    return run_equations(jaxpr.eqns, values, jaxpr.outvars, apply, lambda literal: constant(literal.val))


def by_output(program: Any) -> list[Callable[..., Any]]:
    """Split a jaxpr into a function for each output, which runs only the equations that this output needs."""
    jaxpr = program.jaxpr

    def pruned(output: Any) -> Callable[..., Any]:
        needed = set() if isinstance(output, Literal) else {output}
        kept: list[Any] = []
        for equation in reversed(jaxpr.eqns):
            if equation.effects or not needed.isdisjoint(equation.outvars):
                kept.insert(0, equation)
                needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
        constants = dict(zip(jaxpr.constvars, program.consts))
        return lambda *arguments: run_equations(kept, constants | dict(zip(jaxpr.invars, arguments)), [output])[0]

    return list(map(pruned, jaxpr.outvars))


def callee(equation: Any) -> Any:
    """Return the jaxpr that a call or a loop runs."""
    return next(value for value in equation.params.values() if hasattr(value, "eqns"))


def jax_function(equation: Any) -> str | None:
    """Return the name of the function that a `custom_jvp_call` runs, if it and its rule are JAX's own."""
    called = callee(equation).jaxpr.debug_info
    is_in_jax = "jax/_src" in called.func_src_info.replace("\\", "/")
    # Some versions put the rule on a private function of the same name.
    return called.func_name.lstrip("_") if is_in_jax and not has_users_rule(equation) else None


def is_among(atom: Any, variables: set[Any]) -> bool:
    """Tell whether an operand is one of the variables. A literal is not, and cannot be hashed."""
    return not isinstance(atom, Literal) and atom in variables


def divide(equations: Iterable[Any], variable: Any) -> tuple[list[Any], list[Any], set[Any]]:
    """Return the equations that are free of a variable, those that depend on it, and the variables that do."""
    free, dependent, varying = [], [], {variable}
    for equation in equations:
        if any(is_among(atom, varying) for atom in equation.invars):
            varying.update(equation.outvars)
            dependent.append(equation)
        else:
            free.append(equation)
    return free, dependent, varying
