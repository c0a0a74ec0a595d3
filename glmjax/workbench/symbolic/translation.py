"""A JAX function of scalars as a SymPy expression."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from glmjax.errors import InputError
from glmjax.workbench.symbolic.graph import Node, recognised, trace
from glmjax.workbench.symbolic.operations import FUNCTIONS, PRIMITIVES, exact

_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "concatenate", "stack", "iota"}
_REDUCING = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_MOST_TERMS = 24
_IN_WORDS = {"while": "a while loop", "scan": "a loop (scan)", "regularized_incomplete_beta": "betainc"}


class Translation:
    """A JAX function in SymPy: its `expression` where it is finite, and the `guards` that lead elsewhere."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[sp.Expr], what: str) -> None:
        self._arguments, self._what = arguments, what
        self._done: dict[Node, np.ndarray] = {}
        self.guards: list[sp.Basic] = []
        self.expression: sp.Expr = self._value(trace(function, len(arguments), FUNCTIONS)).item()

    def _value(self, node: Node) -> np.ndarray:
        if node not in self._done:
            self._done[node] = np.asarray(self._translate(recognised(node)), dtype=object)
            if (size := self._done[node].size) > _MOST_TERMS:
                raise self._refusal(f"a series of {size} terms")
        return self._done[node]

    def _translate(self, node: Node) -> Any:
        operation = node.operation
        if operation == "input":
            return self._arguments[node.value]
        if operation == "constant":
            return np.array([exact(value) for value in node.value.flat], dtype=object).reshape(node.value.shape)
        if operation == "stop_gradient" and _holds_maximum(node, depth=5):
            return self._value(node.inputs[0]) * 0  # the shift in logsumexp, which cancels
        if operation == "abs" and _is_sum_of_exponentials(node.inputs[0]):
            return self._value(node.inputs[0])
        if operation in _REARRANGING:
            return self._rearrange(node)
        if operation in _REDUCING:
            return self._reduce(PRIMITIVES[_REDUCING[operation]], self._value(node.inputs[0]), node.params["axes"])
        if operation == "dot_general" and not node.params["dimension_numbers"][1][0]:
            left, right = map(self._value, node.inputs)
            return np.tensordot(left, right, axes=node.params["dimension_numbers"][0])
        rule = np.frompyfunc(self._rule(node), len(node.inputs), 1)
        inputs = [self._value(part) for part in node.inputs]
        try:
            with np.errstate(invalid="ignore"):  # SymPy's own comparisons leave the flag set
                return rule(*inputs)
        except (TypeError, ValueError) as error:
            raise self._refusal(operation) from error

    def _rule(self, node: Node) -> Callable[..., Any]:
        if node.operation == "integer_pow":
            return lambda x: x ** node.params["y"]
        if node.operation == "select_n":
            return self._select
        if node.operation == "convert_element_type":
            return lambda x: _converted(x, np.dtype(node.params["new_dtype"]).kind)
        if node.operation not in PRIMITIVES | FUNCTIONS:
            raise self._refusal(node.operation)
        return (PRIMITIVES | FUNCTIONS)[node.operation]

    def _refusal(self, operation: str) -> InputError:
        return InputError(
            f"{self._what} uses {_IN_WORDS.get(operation, operation)}, which derive cannot turn into a formula. "
            "Write that step with elementary or special functions. Fitting does not need derive."
        )

    def _select(self, which: sp.Basic, *cases: sp.Expr) -> sp.Basic:
        if isinstance(which, sp.Expr):
            conditions = [sp.piecewise_fold(sp.Eq(which, index)).simplify() for index in range(len(cases))]
        else:
            conditions = [~which, which]
        pieces = []
        for case, condition in zip(cases, conditions):
            if case in (sp.nan, sp.oo, -sp.oo):
                self.guards.append(condition)
            else:
                pieces.append((_given(case, condition), condition))
        if not pieces:
            return cases[0]
        return sp.Piecewise(*pieces[:0:-1], (pieces[0][0], True))

    def _rearrange(self, node: Node) -> np.ndarray:
        """Rearrange an array of expressions, by letting JAX move the elements' positions."""
        inputs = [self._value(part) for part in node.inputs]
        starts = np.cumsum([0, *(part.size for part in inputs)])
        positions = [start + np.arange(part.size).reshape(part.shape) for start, part in zip(starts, inputs)]
        moved = np.asarray(node.primitive.bind(*positions, **node.params))
        if not inputs:
            return self._translate(Node("constant", value=moved))
        return np.concatenate([part.ravel() for part in inputs])[moved]

    @staticmethod
    def _reduce(rule: Callable[..., Any], values: np.ndarray, axes: Sequence[int]) -> Any:
        for axis in sorted(axes, reverse=True):
            values = np.frompyfunc(rule, 2, 1).reduce(values, axis=axis)
        return values


def _given(case: sp.Basic, condition: sp.Basic) -> sp.Basic:
    """A branch, simplified by knowing that it is the one taken."""
    case = case.xreplace({condition: sp.true, ~condition: sp.false}) if condition.is_Relational else case
    if isinstance(condition, sp.Eq) and condition.lhs.is_Symbol and condition.rhs.is_number:
        there = case.subs(condition.lhs, condition.rhs)
        return case if there.has(sp.nan, sp.zoo, sp.oo, -sp.oo) else there
    return case


def _holds_maximum(node: Node, depth: int) -> bool:
    return node.operation == "reduce_max" or depth > 0 and any(_holds_maximum(part, depth - 1) for part in node.inputs)


def _is_sum_of_exponentials(node: Node) -> bool:
    return node.operation == "reduce_sum" and node.inputs[0].operation == "exp"


def _converted(x: sp.Basic, kind: str) -> sp.Basic:
    if not isinstance(x, sp.Expr):
        return sp.Piecewise((1, x), (0, True))
    if kind == "b":
        return sp.Ne(x, 0)
    return x if x.is_integer else sp.sign(x) * sp.floor(abs(x))
