"""All that leans on names which JAX, XLA or formulaic do not promise to keep.

If one changed, a rule would be skipped in silence, and a tail might lose its digits. So the tests check that each is
still recognised, and that every table of rules by primitive names only primitives that exist.
"""

import os
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeAlias, cast

import jax
from jax._src import xla_bridge
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.scipy import special

from glmjax import errors

# A jaxpr with its constants. Its class differs between JAX versions; `.jaxpr` and `.consts` do not.
Program: TypeAlias = Any
Atom: TypeAlias = Var | Literal

# Primitives that only run an inner jaxpr, and those that do so as long as nothing differentiates them in reverse.
CALLS = ("jit", "closed_call", "custom_jvp_call")
REVERSE_CALLS = ("custom_vjp_call", "remat2")
IDENTITIES = ("stop_gradient", "copy", "optimization_barrier")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# The primitives that call LAPACK, with the number of axes of one item of their first operand.
LAPACK_ITEM_AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur")
    + ("svd", "triangular_solve", "tridiagonal"),
    2,
)
# Functions of which some versions leave only the primitives. Each has its number of arguments, and primitives or names
# of calls of which its trace holds one.
IDIOMS: dict[str, tuple[Callable[..., jax.Array], int, tuple[str, ...]]] = {
    "betaln": (special.betaln, 2, ("lgamma", "_betaln")),
    "ndtr": (special.ndtr, 1, ("erfc", "ndtr")),
}
# JAX gives these their rules through `defjvps` or `jvp`, which hide where a rule was written.
HIDDEN_RULES = ("relu", "relu6", "log1mexp", "logit", "poch", "hyp1f1", "hyp2f1", "wofz", "erfcx", "dawsn", "zeta")
# All of JAX's settings that a `with` block can change for one thread.
THREAD_SETTINGS: list[Any] = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]

_JAX_FOLDER = os.path.join(os.path.dirname(jax.__file__), "")
_PACKAGE_FOLDER = os.path.join(os.path.dirname(errors.__file__), "")


def run_equation(equation: JaxprEqn, arguments: list[Any]) -> list[Any]:
    """Apply one primitive as it stands."""
    bound: Any = equation.primitive.get_bind_params(equation.params)
    # Older JAX passes the functions of a call apart from its parameters.
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)
    result = equation.primitive.bind(*functions, *arguments, **parameters)
    return result if equation.primitive.multiple_results else [result]


def is_program(value: object) -> bool:
    """Tell whether a parameter of an equation is a jaxpr, with or without constants."""
    return hasattr(value, "eqns")


def jaxpr_of(program: Program) -> Jaxpr:
    """Return a jaxpr without its constants, if it has any."""
    return cast(Jaxpr, getattr(program, "jaxpr", program))


def type_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and the type of number of an operand."""
    return cast(jax.core.ShapedArray, atom.aval)


def stand_in(atom: Atom) -> jax.ShapeDtypeStruct:
    """Return what stands for an operand when a function of it is traced."""
    return jax.ShapeDtypeStruct(type_of(atom).shape, type_of(atom).dtype)


def callee(equation: JaxprEqn) -> Program:
    """Return the jaxpr that a call or a loop runs."""
    return next(filter(is_program, equation.params.values()))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, those of inner calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        yield from equations_within(equation)


def equations_within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield every equation of what a call, a branch or a loop runs."""
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if is_program(inner):
                yield from equations(inner)


def operation_name(equation: JaxprEqn) -> str:
    """Return the name of an equation's primitive or, for `jit`, of the function that it calls."""
    return equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name


def function_name(called: Program) -> str:
    """Return the name of the function that a jaxpr was traced from. Some versions use a private one of that name."""
    return jaxpr_of(called).debug_info.func_name.lstrip("_")


def _file_of(traced: Program) -> str:
    source = jaxpr_of(traced).debug_info.func_src_info or ""
    return source.partition(" at ")[2].rpartition(":")[0]


def is_users(called: Program) -> bool:
    """Tell whether an inner jaxpr was traced from a user's function, whose name then says nothing of what it does."""
    return not _file_of(called).startswith((_JAX_FOLDER, _PACKAGE_FOLDER))


def is_users_jit(equation: JaxprEqn) -> bool:
    """Tell whether an equation calls a function that a user has put under `jax.jit`."""
    return equation.primitive.name == "jit" and is_users(callee(equation))


def has_users_rule(equation: JaxprEqn) -> bool:
    """Tell whether a user gave a `custom_jvp_call` its rule, which may be for a function of JAX's."""
    called = callee(equation)
    if is_users(called):
        return True
    own_file = _file_of(called)
    rules_file = _file_of(equation.params["jvp_jaxpr_fun"])
    if own_file.startswith(_PACKAGE_FOLDER) or own_file == rules_file:
        return False
    name = function_name(called)
    if name not in HIDDEN_RULES or not rules_file.startswith(_JAX_FOLDER):
        return True
    # A user's rule around one of those leaves JAX's own call inside, under the same name.
    inner = (callee(each) for each in equations_within(equation) if each.primitive is equation.primitive)
    return name in map(function_name, inner)


def jax_function(equation: JaxprEqn) -> str | None:
    """Return the name of the function that a `custom_jvp_call` runs, if it and its rule are JAX's own."""
    called = callee(equation)
    if _file_of(called).startswith(_JAX_FOLDER) and not has_users_rule(equation):
        return function_name(called)
    return None


def calls_back(equation: JaxprEqn) -> bool:
    """Tell whether an equation runs Python code, which a trace only names."""
    return "callback" in equation.primitive.name


def callback_of(equation: JaxprEqn) -> Callable[..., Any] | None:
    """Return the Python function that computes an equation's results, if one does."""
    return getattr(equation.params.get("callback"), "callback_func", None)


def current_trace() -> object:
    """Return a value that is equal only within one level of one JAX transformation."""
    return (core if hasattr(core, "get_opaque_trace_state") else jax.core).get_opaque_trace_state()


def has_started() -> bool:
    """Tell whether JAX has started. The public ways to ask would start it, and take a lock."""
    return bool(xla_bridge._backends)


def is_compilation(event: str) -> bool:
    """Tell whether an event of `jax.monitoring` announces a compilation."""
    return event.endswith("backend_compile_duration")


def cpu_options(optimisation_level: int) -> dict[str, int]:
    """Return the options of XLA with which the package compiles for a CPU."""
    # Where the older code generator still exists, it compiles faster and its code runs faster.
    optional: dict[str, int] = {"xla_cpu_use_fusion_emitters": False}
    if optimisation_level:
        optional["xla_cpu_prefer_vector_width"] = 512
    accepted = {name: value for name, value in optional.items() if _accepts(name, value)}
    return {"xla_backend_optimization_level": optimisation_level, **accepted}


@cache
def _accepts(option: str, value: int) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def formulaic_context(columns: list[str]) -> dict[str, list[str]]:
    """Return the context that tells formulaic's parser which columns a dot stands for."""
    return {"__formulaic_variables_available__": columns}


def formulaic_values(result: object) -> tuple[Any, tuple[str, ...] | None]:
    """Return what one of formulaic's transforms computed, without its wrapper, and any names of its columns."""
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    return getattr(result, "__wrapped__", result), names


def formulaic_spline_knots(state: dict[str, Any], degree: int) -> tuple[list[float], slice, tuple[float, float]]:
    """Return the list in which formulaic's `bs` keeps its knots, where the inner ones lie in it, and the two ends."""
    return state["knots"], slice(degree + 1, -degree - 1), (state["lower_bound"], state["upper_bound"])
