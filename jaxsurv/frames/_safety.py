"""Decides whether an expression from a file may be evaluated: columns, arithmetic and known transforms only."""

import ast
import re

from ._operators import OPERAND_FUNCTIONS

_FUNCTIONS = (
    "log log2 log10 log1p exp exp2 exp10 sqrt abs I C factor bs cr cs cc poly center scale standardize "
    "Treatment Sum Poly Helmert Diff TRUE FALSE"
)
_MEMBERS = {
    "np": "log log2 log10 log1p exp expm1 sqrt cbrt square abs sign floor ceil round minimum maximum clip where "
    "sin cos tan tanh arcsinh pi e inf",
    "contr": "treatment sum poly helmert diff SAS",
}
_COLUMN_METHODS = ("isin", "clip", "abs", "between", "dt", "days")
_PLAIN = (ast.Constant, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Call, ast.BinOp, ast.keyword)


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_\d+", node.id))


def _has_column(node: ast.AST) -> bool:
    return any(map(_is_column, ast.walk(node)))


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return _is_column(node) or node.id in (*_FUNCTIONS.split(), *_MEMBERS, *OPERAND_FUNCTIONS)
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
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes)
            for side in sides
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
