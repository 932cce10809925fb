"""Decides whether an expression from a file may be evaluated: columns, arithmetic and known transforms only."""

import ast

from ._evaluation import is_column
from ._functions import CONSTANTS, FUNCTION_NAMES
from ._operators import OPERAND_FUNCTIONS

_MEMBERS = {
    "np": "log log2 log10 log1p exp expm1 sqrt cbrt square abs sign floor ceil round minimum maximum clip where "
    "sin cos tan tanh arcsinh pi e inf",
    "contr": "treatment sum poly helmert diff SAS",
}
_COLUMN_METHODS = ("isin", "clip", "abs", "between", "dt", "days", "cat", "codes")
_PLAIN = (ast.Constant, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Call, ast.BinOp, ast.keyword)


def _has_column(node: ast.AST) -> bool:
    return any(map(is_column, ast.walk(node)))


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return is_column(node) or node.id in (*FUNCTION_NAMES, *CONSTANTS, *OPERAND_FUNCTIONS)
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Name) and node.value.id in _MEMBERS:
            return node.attr in _MEMBERS[node.value.id].split()
        return node.attr in _COLUMN_METHODS and _has_column(node.value)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.BinOp):
        # Arithmetic on constants alone could exhaust memory, as 9**9**9 or 'a' * 10**12 would.
        sides = (node.left, node.right)
        if any(
            isinstance(part, ast.List | ast.Tuple)
            or isinstance(getattr(part, "value", 0), str | bytes)
            or getattr(part, "id", "") == "c"
            for side in sides
            if not _has_column(side)
            for part in ast.walk(side)
        ):
            return False
        small = all(
            isinstance(side, ast.Constant) and isinstance(side.value, int | float) and side.value <= 1000
            for side in sides
        )
        return small or _has_column(node) or not isinstance(node.op, ast.Pow | ast.LShift)
    return isinstance(node, (*_PLAIN, ast.operator, ast.unaryop, ast.cmpop, ast.Load))


def is_safe(code: str) -> bool:
    """`code` is that of an `Expression`."""
    return all(map(_is_allowed, ast.walk(ast.parse(code, mode="eval").body)))
