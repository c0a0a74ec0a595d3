"""Makes a formula compute as R does. NumPy keeps narrow types, which overflow or lose digits without a word."""

import ast
from typing import Any

import numpy as np


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _widened(value: Any) -> Any:
    """Widen integers to 64 bits. Parts of dates and codes of levels are integers of 32 or 8 bits."""
    narrow = _kind(value) in ("i", "u") and getattr(value.dtype, "itemsize", 8) < 8
    return value.astype(int if isinstance(value.dtype, np.dtype) else "Int64") if narrow else value


def _counted(value: Any) -> Any:
    """Count Booleans as 0 and 1, as R does. NumPy adds them as a logical or, and pandas negates them as a not."""
    return value.astype(float) if _kind(value) == "b" else _widened(value)


def _real(value: Any) -> Any:
    return value.astype(float) if _kind(value) in ("b", "i", "u") and np.ndim(value) else value


def _guarded(function: Any) -> Any:
    """Wrap a ufunc, which would overwrite a spare argument and answer Booleans in half precision."""
    if not isinstance(function, np.ufunc):
        return function

    def call(*arguments: Any, **options: Any) -> Any:
        if len(arguments) > function.nin:
            raise ValueError(f"{function.__name__} takes {function.nin} of these {len(arguments)} arguments.")
        result = function(*arguments, **options)
        if _kind(result) == "f" and getattr(result.dtype, "itemsize", 8) < 8:
            return function(*map(_real, arguments), **options)
        return result

    return call


# Pickled expressions call these by name.
HELPERS = {helper.__name__: helper for helper in (_widened, _counted, _real, _guarded)}
# What the left and right operands pass through. A product of Booleans stays a Boolean, and so a factor.
_OPERANDS = {
    ast.Add: (_counted, _widened),
    ast.Sub: (_counted, _widened),
    ast.Mult: (_widened, _widened),
    ast.Div: (_counted, _widened),
    ast.Pow: (_real, _real),
}


def _through(helper: Any, node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else ast.Call(ast.Name(helper.__name__), [node], [])


class Arithmetic(ast.NodeTransformer):
    """A rewriter of syntax that passes an expression's operands and functions through the `HELPERS`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if helpers := _OPERANDS.get(type(node.op)):
            node.left, node.right = map(_through, helpers, (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _through(_counted, node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        node.func = _through(_guarded, node.func)
        return node
