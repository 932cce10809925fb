"""Operators in a formula do what a statistician means by them, where Python's would silently do something else."""

import ast

import numpy as np

from jaxsurv._types import Untyped

_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
# The size from which whole numbers become floats, so that the result cannot overflow.
_FLOAT_FROM: dict[type, int] = {ast.Mult: 2**31, ast.Pow: 0}


def _number(values: Untyped, float_from: int | None = None) -> Untyped:
    """NumPy would take the sum of two booleans as their `or`."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind in "iub" and float_from is not None and np.any(np.abs(values) >= float_from):
        return values.astype(float)
    return values.astype(np.int64) if kind == "b" else values


def _flag(values: Untyped) -> Untyped:
    """NumPy would combine whole numbers bit by bit."""
    if getattr(values, "dtype", None) == np.bool_:
        return values
    if not np.all((values == 0) | (values == 1)):
        raise ValueError("&, | and ~ need conditions, or values that are all 0 or 1")
    return values == 1


# Saved models name these in their code, so each keeps its name and meaning.
OPERAND_FUNCTIONS = {"_number": _number, "_flag": _flag}


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, _LOGICAL)


def _guarded(operand: ast.expr, operator: ast.AST) -> ast.expr:
    if not any(isinstance(node, ast.Name) for node in ast.walk(operand)):
        return operand
    limit = [ast.Constant(_FLOAT_FROM[type(operator)])] if type(operator) in _FLOAT_FROM else []
    name = "_flag" if isinstance(operator, _LOGICAL) else "_number"
    return ast.Call(ast.Name(name, ast.Load()), [operand, *limit], [])


def guard_operators(tree: ast.expr, name: str) -> ast.expr:
    """Passes each operand that is not a constant through `_number` or `_flag`. `name` is for messages."""
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Compare) and any(map(_is_logical, [node.left, *node.comparators])):
            raise ValueError(
                f"In {name!r}, & and | would act before the comparison. Put each comparison in brackets, as in "
                "(a == 1) & (b > 0), and write ~(a & b) for (a & b) == 0."
            )
        if isinstance(node, ast.BinOp):
            node.left, node.right = _guarded(node.left, node.op), _guarded(node.right, node.op)
        elif isinstance(node, ast.UnaryOp):
            node.operand = _guarded(node.operand, node.op)
    return tree
