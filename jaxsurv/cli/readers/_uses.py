"""What the expressions of an analysis do with their columns, as far as that bears on dates. No data are looked at."""

import ast
import enum
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxsurv.frames.formula._evaluation import is_column
from jaxsurv.frames.formula._expression import Expression

# Functions and methods, by their last names. The result of these is one of their operands.
_EXTREMES = ("pmin", "pmax", "minimum", "maximum", "fmin", "fmax", "min", "max", "clip")
_CHOICES = ("ifelse", "where", "mask", "fillna", "combine_first")
_WRAPPERS = ("_number", "I", "c", "as_numeric", "as_integer", "astype")
_LABELS = ("C", "factor", "as_factor", "relevel", "strata")


class Action(enum.Enum):
    SUBTRACT = enum.auto()
    CALCULATE = enum.auto()  # a sum, or a part such as .dt.year
    ORDER = enum.auto()
    EQUATE = enum.auto()
    COMPARE_SHIFTED = enum.auto()  # all the columns of a comparison such as b > a + 30
    LOOK_UP = enum.auto()  # in a list
    CHOOSE = enum.auto()
    MEASURE = enum.auto()  # the columns end up in a duration or a sum, however they are transformed on the way


class Use(NamedTuple):
    """Columns and constants that meet in one operation. In `pmin(a, b) > '2019-03-14'`, all three do."""

    action: Action
    columns: tuple[str, ...]
    constants: tuple[object, ...] = ()


_ACTIONS = {
    **dict.fromkeys(("sub", "subtract"), Action.SUBTRACT),
    **dict.fromkeys((*_EXTREMES, "between", "lt", "le", "gt", "ge"), Action.ORDER),
    **dict.fromkeys(("eq", "ne"), Action.EQUATE),
    **dict.fromkeys(("is_element", "isin"), Action.LOOK_UP),
    **dict.fromkeys(_CHOICES, Action.CHOOSE),
}


def _function(call: ast.Call) -> str:
    return call.func.attr if isinstance(call.func, ast.Attribute) else getattr(call.func, "id", "")


def _operands(call: ast.Call) -> list[ast.expr]:
    """With the owner of a method first, and without the condition of a choice."""
    arguments = [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg != "test")]
    if _function(call) in ("ifelse", "where", "mask") and call.args:
        del arguments[0]
    return [call.func.value, *arguments] if isinstance(call.func, ast.Attribute) else arguments


def _sources(node: ast.expr) -> list[ast.expr]:
    """The columns and constants whose value this may have. A date that is shifted by some days is still a date."""
    match node:
        case ast.Name() | ast.Constant():
            return [node]
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() as number):
            return [number]
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return [source for item in items for source in _sources(item)]
        case ast.Call() if _function(node) in (*_EXTREMES, *_CHOICES, *_WRAPPERS):
            return [source for operand in _operands(node) for source in _sources(operand)]
        case ast.BinOp(op=ast.Add(), left=left, right=right):
            return list(filter(is_column, [*_sources(left), *_sources(right)]))
        case ast.BinOp(op=ast.Sub(), left=left, right=right) if not any(map(is_column, ast.walk(right))):
            return list(filter(is_column, _sources(left)))
    return []


def _measured(node: ast.AST) -> list[ast.expr]:
    """All its columns, but for those that only enter a condition."""
    if isinstance(node, ast.Name):
        return [node]
    if isinstance(node, ast.Compare) or (isinstance(node, ast.Call) and _function(node) in ("is_na", "is_element")):
        return []
    return [column for child in ast.iter_child_nodes(node) for column in _measured(child)]


def _compares_a_sum_with_a_column(sides: list[ast.expr]) -> bool:
    """Then it takes a difference in all but name: `b > a + 30` is `b - a > 30`."""
    parts = [part for side in sides for part in ast.walk(side)]
    has_sum = any(isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add | ast.Sub) for part in parts)
    sides_with_columns = [side for side in sides if any(map(is_column, _measured(side)))]
    return has_sum and len(sides_with_columns) > 1


def _written_operations(tree: ast.expr) -> Iterator[tuple[Action, list[ast.expr]]]:
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub() as op, left=left, right=right):
                yield Action.SUBTRACT if isinstance(op, ast.Sub) else Action.CALCULATE, [left, right]
                yield Action.MEASURE, _measured(node)
            case ast.Compare(left=left, ops=[op, *_], comparators=others):
                yield Action.EQUATE if isinstance(op, ast.Eq | ast.NotEq) else Action.ORDER, [left, *others]
            case ast.Attribute(attr="dt", value=owner):
                yield Action.CALCULATE, [owner]
            case ast.Call() if _function(node) in _ACTIONS:
                yield _ACTIONS[_function(node)], _operands(node)


def _operations(tree: ast.expr) -> Iterator[tuple[Action, list[ast.expr]]]:
    for action, operands in _written_operations(tree):
        yield action, operands
        if action in (Action.ORDER, Action.EQUATE) and _compares_a_sum_with_a_column(operands):
            yield Action.COMPARE_SHIFTED, [column for operand in operands for column in _measured(operand)]


def _use(action: Action, operands: Iterable[ast.expr], expression: Expression) -> Use:
    sources = [source for operand in operands for source in _sources(operand)]
    positions = [int(ast.unparse(source).removeprefix("_")) for source in sources if is_column(source)]
    columns = dict.fromkeys(expression.columns[position] for position in positions)
    constants = [source.value for source in sources if isinstance(source, ast.Constant)]
    return Use(action, tuple(columns), tuple(constants))


def _tree(expression: Expression) -> ast.expr:
    return ast.parse(expression.code, mode="eval").body


def uses_in(expressions: Iterable[Expression]) -> list[Use]:
    return [
        _use(action, operands, expression)
        for expression in expressions
        for action, operands in _operations(_tree(expression))
    ]


def uses_as_time(expression: Expression) -> list[Use]:
    """A model calculates with the times of its outcome, even if the formula does not."""
    tree = _tree(expression)
    return [_use(Action.CALCULATE, [tree], expression), _use(Action.MEASURE, _measured(tree), expression)]


def use_as_label(expression: Expression, action: Action, levels: Sequence[Hashable]) -> Use:
    """The values of a fitted factor meet the levels that it learned."""
    tree = _tree(expression)
    while isinstance(tree, ast.Call) and _function(tree) in _LABELS and tree.args:
        tree = tree.args[0]
    return _use(action, [tree], expression)._replace(constants=tuple(levels))
