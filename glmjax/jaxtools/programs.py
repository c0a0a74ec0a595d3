"""Programs of JAX primitives: how a user's function is traced into one, and how one is searched, edited and run."""

import copy
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import Literal

from glmjax import errors
from glmjax.errors import InputError
from glmjax.jaxtools.shards import meshless_trace
from glmjax.jaxtools.values import float_type

# A jaxpr with its constants. Its class differs between JAX versions; `.jaxpr` and `.consts` do not.
Program = Any

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")

_JAX_FOLDER, _PACKAGE_FOLDER = (os.path.join(os.path.dirname(str(each.__file__)), "") for each in (jax, errors))
# JAX gives these their rules through `defjvps` or `jvp`, which hide where a rule was written.
_HIDDEN_RULES = ("relu", "relu6", "log1mexp", "logit", "poch", "hyp1f1", "hyp2f1", "wofz", "erfcx", "dawsn", "zeta")
Apply = Callable[[Any, list[Any]], list[Any]]

CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


def trace(function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> Program:
    """Trace a scalar-valued function of floats, and say what to write instead where that fails."""
    try:
        # A fresh wrapper, since JAX would answer for the function as it was when first traced.
        with jax.default_matmul_precision("highest"), meshless_trace():
            program = jax.make_jaxpr(lambda *args: function(*args) * np.ones((), float_type()))(
                *(jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes)
            )
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} branches on a value with Python's `if`, `and`, `or`, `max` or `min`, which JAX cannot trace. "
            "Write jnp.where(condition, a, b), with & and | for conditions, or jnp.maximum and jnp.minimum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{what} hands a value to NumPy, SciPy, `math`, float() or int(), which JAX cannot differentiate. "
            "Write jax.numpy (jnp.log, jnp.exp) and jax.scipy (jax.scipy.special.gammaln) instead."
        ) from error
    except jax.errors.TracerIntegerConversionError as error:
        raise InputError(
            f"{what} uses a value as a Python integer, as range(y) does, which JAX cannot trace. "
            "Sum over a fixed jnp.arange and mask it with jnp.where, or use jax.scipy.special.gammaln."
        ) from error
    except TypeError as error:
        raise InputError(
            f"{what} could not be traced: {error}. It gets floats (index with y.astype(int)) and returns one number."
        ) from error
    if program.out_avals[0].shape != ():
        raise InputError(f"{what} must return one number, but returns shape {program.out_avals[0].shape}.")
    return edited(program, constant=_copied)


def _copied(value: Any) -> Any:
    """Copy a NumPy array, which a trace only refers to, and which its owner may later overwrite."""
    if not hasattr(value, "__array__") or isinstance(value, jax.Array | np.generic):
        return value
    return copy.deepcopy(value)


def literal_value(literal: Any) -> np.ndarray:
    """Return the number that a literal operand stands for."""
    return np.asarray(literal.val, literal.aval.dtype)


def is_users(called: Program) -> bool:
    """Tell whether an inner jaxpr was traced from a user's function, whose name then says nothing of what it does."""
    return not _file_of(getattr(called, "jaxpr", called)).startswith((_JAX_FOLDER, _PACKAGE_FOLDER))


def has_users_rule(equation: Any) -> bool:
    """Tell whether a user gave a `custom_jvp_call` its rule, which may be for a function of JAX's."""
    called = equation.params["call_jaxpr"].jaxpr
    if is_users(called):
        return True
    own_file, rules_file = _file_of(called), _file_of(equation.params["jvp_jaxpr_fun"])
    if own_file.startswith(_PACKAGE_FOLDER) or own_file == rules_file:
        return False
    name = called.debug_info.func_name.lstrip("_")
    if name not in _HIDDEN_RULES or not rules_file.startswith(_JAX_FOLDER):
        return True
    # A user's rule around one of those leaves JAX's own call inside, under the same name.
    inner = (each.params["call_jaxpr"].jaxpr for each in equations(called) if each.primitive is equation.primitive)
    return any(each.debug_info.func_name.lstrip("_") == name for each in inner)


def _file_of(traced: Any) -> str:
    source = traced.debug_info.func_src_info or ""
    return source.partition(" at ")[2].rpartition(":")[0]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation, those of inner calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        yield from equations_within(equation)


def equations_within(equation: Any) -> Iterator[Any]:
    """Yield every equation of what a call, a branch or a loop runs."""
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def edited(
    program: Program, equation: Callable[[Any], Any] = lambda same: same, constant: Callable[[Any], Any] | None = None
) -> Program:
    """Return the program with a function applied to each equation or each constant, at any depth.

    A part in which nothing changes stays the same object, so that JAX's caches still know it.
    """
    done: dict[int, Any] = {}

    def each(edit: Callable[[Any], Any], items: Any) -> Any:
        results = list(map(edit, items))
        return items if all(map(operator.is_, results, items)) else results

    def of_operand(atom: Any) -> Any:
        if constant and isinstance(atom, core.Literal) and (value := constant(atom.val)) is not atom.val:
            return core.Literal(value, atom.aval)
        return atom

    def of_equation(old: Any) -> Any:
        settings = list(old.params.values())
        params, operands = each(of_part, settings), each(of_operand, old.invars) if constant else old.invars
        if params is settings and operands is old.invars:
            return equation(old)
        return equation(old.replace(params=dict(zip(old.params, params)), invars=operands))

    def of_jaxpr(old: Any) -> Any:
        changes = {}
        if getattr(old, "jaxpr", old) is old:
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
        if hasattr(part, "eqns") and id(part) not in done:
            done[id(part)] = of_jaxpr(part)
        return done.get(id(part), part)

    return of_part(program)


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
