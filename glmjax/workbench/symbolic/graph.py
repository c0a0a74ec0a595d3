"""A traced function as a graph of named operations, in which special functions are single nodes."""

import functools
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.scipy import special

from glmjax.jaxtools.compat import function_name, is_users
from glmjax.jaxtools.programs import run_program

# Some versions of JAX trace these as their bare numerical recipes, under no name.
_UNNAMED: dict[str, tuple[Callable[..., Any], int]] = {
    "betaln": (special.betaln, 2),
    "ndtr": (special.ndtr, 1),
    "ndtri": (special.ndtri, 1),
}


@dataclass(eq=False)
class Node:
    """An operation on other nodes. An "input" holds its position in `value`, and a "constant" its array."""

    operation: str
    inputs: Sequence["Node"] = ()
    value: Any = None
    params: dict[str, Any] = field(default_factory=dict)
    primitive: Any = None


def trace(function: Callable[..., Any], arguments: int, whole: Container[str]) -> Node:
    """The result of a function of scalars. Calls are opened, except those whose names are in `whole`."""
    inputs = [Node("input", value=position) for position in range(arguments)]
    return _results(jax.make_jaxpr(function)(*np.ones(arguments)), inputs, whole)[0]


def _results(program: Any, inputs: Sequence[Node], whole: Container[str]) -> list[Node]:
    apply = functools.partial(_apply, whole=whole)
    return run_program(program, inputs, apply, lambda value: Node("constant", value=np.asarray(value)))


def _apply(equation: Any, inputs: list[Node], whole: Container[str]) -> list[Node]:
    operation, params = equation.primitive.name, equation.params
    if operation == "cond":
        branches = [_results(branch, inputs[1:], whole) for branch in params["branches"]]
        return [Node("select_n", [inputs[0], *cases]) for cases in zip(*branches)]
    body = params.get("call_jaxpr", params.get("jaxpr"))
    if body is not None and operation != "scan":
        name = params.get("name", "").lstrip("_") or function_name(body)
        if name in whole and len(equation.outvars) == 1 and not is_users(body):
            return [Node(name, inputs[params.get("num_consts", 0) :])]
        return _results(body, inputs, whole)
    if operation == "convert_element_type" and _keeps_value(equation):
        return inputs
    if len(equation.outvars) > 1:
        return [Node(operation, inputs, value=position) for position in range(len(equation.outvars))]
    return [Node(operation, inputs, params=params, primitive=equation.primitive)]


def _keeps_value(conversion: Any) -> bool:
    kinds = conversion.invars[0].aval.dtype.kind + conversion.outvars[0].aval.dtype.kind
    return kinds[0] == kinds[1] or kinds in ("if", "uf")


@functools.cache
def _recipe(name: str) -> Node:
    return trace(*_UNNAMED[name], whole=())


def recognised(node: Node) -> Node:
    """The special function whose recipe ends in this node, or else the node itself."""
    for name, (_, arguments) in _UNNAMED.items():
        matched: dict[Node, Node] = {}
        if _matches(_recipe(name), node, matched):
            inputs = {part.value: found for part, found in matched.items() if part.operation == "input"}
            return Node(name, [inputs[position] for position in range(arguments)])
    return node


def _matches(pattern: Node, node: Node, matched: dict[Node, Node]) -> bool:
    if pattern in matched:
        return matched[pattern] is node or _same_constant(matched[pattern], node)
    matched[pattern] = node
    if pattern.operation == "input":
        return True
    if pattern.operation == "constant":
        return _same_constant(pattern, node)
    return (pattern.operation, len(pattern.inputs)) == (node.operation, len(node.inputs)) and all(
        _matches(part, other, matched) for part, other in zip(pattern.inputs, node.inputs)
    )


def _same_constant(first: Node, second: Node) -> bool:
    both = first.operation == second.operation == "constant"
    return both and np.array_equal(first.value, second.value, equal_nan=True)
