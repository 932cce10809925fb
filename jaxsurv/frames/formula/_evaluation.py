"""Runs the code of an expression, with its columns and operators given the meanings in `_operators.py`."""

import ast
import builtins
import contextlib
import inspect
import re
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from types import CodeType
from typing import NamedTuple

import numpy as np

from jaxsurv._limits import MOST_BASIS_COLUMNS, require_at_most
from jaxsurv._types import Untyped

from . import _operators
from ._functions import CONSTANTS, FUNCTION_NAMES, LEARNERS, MAY_LEARN, named

_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_TAKE_CATEGORIES = ("C", "factor", "as_factor", "relevel", "strata", "I", "as_numeric", "as_integer")
_ISIN_OPERANDS = ("element", "test_elements", "values")  # NumPy's two keywords, in order, and pandas' one
_HELPERS = {
    "_value": _operators.as_value,
    "_timed": _operators.as_timed,
    "_add": _operators.add,
    "_compare": _operators.compare,
    "_is_element": named("is_element"),
    "_bounded": _operators.bounded,
    "_bounded_power": _operators.bounded_power,
}
BASES = ("bs", "cc", "cr", "cs", "ns", "poly")
# The arguments that count columns or intervals, by their positions.
_SIZES = {name: {1: "df"} for name in BASES} | {
    "bs": {1: "df", 3: "degree"},
    "poly": {1: "degree"},
    "cut": {1: "breaks"},
}


def is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_\d+", node.id))


def _call(name: str, *arguments: ast.expr | str | bool) -> ast.Call:
    return ast.Call(
        ast.Name(name, ast.Load()), [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments], []
    )


def _learns(node: ast.Call, name: str) -> bool:
    given = dict(enumerate(node.args)) | {option.arg: option.value for option in node.keywords}
    if name == "factor":
        return "labels" in given and "levels" not in given and 1 not in given
    return name in LEARNERS or (name == "cut" and isinstance(given.get(1, given.get("breaks")), ast.Constant))


def size_arguments(node: ast.Call) -> list[ast.expr]:
    """Those of a call's arguments that say how many columns or intervals it makes."""
    sizes = _SIZES.get(getattr(node.func, "id", ""), {})
    by_position = [argument for position, argument in enumerate(node.args) if position in sizes]
    by_name = [keyword.value for keyword in node.keywords if keyword.arg in sizes.values()]
    return by_position + by_name


def _check_size(node: ast.Call, name: str) -> None:
    for argument in size_arguments(node):
        code = compile(ast.fix_missing_locations(ast.Expression(argument)), "<formula>", "eval")
        with contextlib.suppress(NameError):  # a list of breaks, made by c()
            size = eval(code, {"__builtins__": {}})
            if isinstance(size, str):
                raise ValueError(f"{name}() takes a number of columns, and not text")
            if isinstance(size, int | float):
                require_at_most(size, MOST_BASIS_COLUMNS, f"{name}() is asked for {{}} columns")


def _check_outputs(node: ast.Call) -> None:
    """NumPy would take a further argument as the array to overwrite with the result."""
    head, *members = (text := ast.unparse(node.func)).split(".")
    is_known = head == "np" or (head in FUNCTION_NAMES and not members)
    function = reduce(lambda owner, name: getattr(owner, name, None), members, named(head)) if is_known else None
    most = function.nin if isinstance(function, np.ufunc) else None
    if most is None and function is not None and head == "np":
        with contextlib.suppress(ValueError, TypeError):
            most = list(inspect.signature(function).parameters).index("out")
    is_spread = any(isinstance(argument, ast.Starred) for argument in node.args)
    if any(k.arg == "out" for k in node.keywords) or (most is not None and (len(node.args) > most or is_spread)):
        raise ValueError(
            f"{text}() would write its result into its last argument. For more than two values use pmin() or pmax(), "
            "and for a base, log(x, base)"
        )


def _written_items(node: ast.expr) -> list[ast.expr] | None:
    """The items of a list that the formula spells out, or None for anything else."""
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return node.elts
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
        return node.args
    return None


def _with_formula_look_up(node: ast.Call) -> ast.Call:
    """Gives `isin` with a written list the meaning of `%in%`. pandas and NumPy find no date or number among texts."""
    if not (isinstance(node.func, ast.Attribute) and node.func.attr == "isin"):
        return node
    is_numpy = ast.unparse(node.func) == "np.isin"
    keywords = {keyword.arg: keyword.value for keyword in node.keywords}
    arguments = [*node.args] if is_numpy else [node.func.value, *node.args]
    arguments += [keywords[name] for name in _ISIN_OPERANDS if name in keywords]
    if len(arguments) < 2:
        return node

    column, candidates, *positional_options = arguments
    named_options = [keyword for keyword in node.keywords if keyword.arg not in _ISIN_OPERANDS]
    items = _written_items(candidates)
    if items is None:
        return node
    is_member = _call("_is_element", column, ast.List(items, ast.Load()))
    if is_numpy:
        # np.isin(is_member, True) is is_member, so NumPy only applies its options, such as invert=True.
        return ast.Call(node.func, [is_member, ast.Constant(True), *positional_options], named_options)
    if positional_options or named_options:  # the method has none, and says so itself
        return node
    return is_member


class _Meanings(ast.NodeTransformer):
    def __init__(self, keep_missing: bool, trusted: bool) -> None:
        self.keep_missing = keep_missing
        self.trusted = trusted
        self.learners: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _call("_value", node) if is_column(node) else node

    def _with_categories(self, node: ast.expr) -> ast.expr:
        return _call("_value", node, True) if is_column(node) else self.visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = self._with_categories(node.value)
        return ast.Attribute(_call("_timed", owner) if node.attr == "dt" else owner, node.attr, node.ctx)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            return _call("_add", node.left, node.right, isinstance(node.op, ast.Sub))
        if not self.trusted and isinstance(node.op, ast.Mult | ast.Mod | ast.Pow | ast.LShift):
            node.left = _call("_bounded", node.left)
            is_power = isinstance(node.op, ast.Pow | ast.LShift)
            node.right = _call("_bounded_power" if is_power else "_bounded", node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
            return node
        return _call("_compare", _COMPARISONS[type(node.ops[0])], node.left, node.comparators[0], self.keep_missing)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "")
        # Saved models find what a call has learned under this key.
        key, learns = ast.unparse(node).replace('"', '\\\\\\\\"'), _learns(node, name)
        _check_outputs(node)
        _check_size(node, name)
        if learns:
            self.learners.append(key)
        node = _with_formula_look_up(node)
        first = [node.args.pop(0)] if name in _TAKE_CATEGORIES and node.args else []
        is_label = name in _TAKE_CATEGORIES[:5]
        first = [a if is_label and is_column(a) else self._with_categories(a) for a in first]
        self.generic_visit(node)
        node.args[:0] = first
        if learns or name in MAY_LEARN:
            node.keywords.append(ast.keyword("_state", _call("_state_of", key) if learns else ast.Dict([], [])))
        return node if name else _call("_value", node, True)


class Compiled(NamedTuple):
    code: CodeType
    names: tuple[str, ...]  # of the functions and constants that it uses
    learners: tuple[str, ...]  # the keys of its state


@lru_cache(maxsize=1024)
def compiled(code: str, trusted: bool) -> Compiled:
    tree = ast.parse(code, mode="eval")
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & {*FUNCTION_NAMES, *CONSTANTS}
    meanings = _Meanings("is_na" in names, trusted)
    tree = ast.fix_missing_locations(meanings.visit(tree))
    return Compiled(compile(tree, "<formula>", "eval"), tuple(names), tuple(meanings.learners))


def run(
    code: str,
    values: list[Untyped],
    state: dict[str, Untyped],
    functions: Mapping[str, Callable[..., Untyped]],
    trusted: bool,
) -> Untyped:
    """`values` are those of the columns `_0`, `_1`, ..., and `functions` replace the usual ones."""
    program = compiled(code, trusted)
    names = {name: named(name) for name in program.names} | _operators.OPERAND_FUNCTIONS | _HELPERS | dict(functions)
    names["_state_of"] = lambda key: state.setdefault(key, {})
    names["__builtins__"] = builtins if trusted else {}
    with np.errstate(all="ignore"):
        return eval(program.code, names | {f"_{k}": column for k, column in enumerate(values)})
