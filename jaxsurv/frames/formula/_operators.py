"""Operators in a formula do what a statistician means by them, where Python's would silently do something else."""

import ast
import operator

import numpy as np
import pandas as pd

from jaxsurv._types import Untyped
from jaxsurv._units import as_written, in_days
from jaxsurv.frames._columns import plain

from ._categories import Categories, values_of

_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
# The size from which whole numbers become floats, so that the result cannot overflow.
_FLOAT_FROM: dict[type, int] = {ast.Mult: 2**31, ast.Pow: 0}
LARGEST_POWER = 1_000  # of a single number in untrusted text


def _number(values: Untyped, float_from: int | None = None) -> Untyped:
    """NumPy would take the sum of two booleans as their `or`."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if isinstance(getattr(values, "dtype", None), pd.BooleanDtype):
        return values.astype(float)
    if kind in "iub" and float_from is not None and np.any(np.abs(values) >= float_from):
        return values.astype(float)
    return values.astype(np.int64) if kind == "b" else values


def _flag(values: Untyped) -> Untyped:
    """NumPy would combine whole numbers bit by bit."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "b":
        return values
    if not np.all((values == 0) | (values == 1)):
        raise ValueError("&, | and ~ need conditions, or values that are all 0 or 1")
    return values == 1


# Saved models name these in their code, so each keeps its name and meaning.
OPERAND_FUNCTIONS = {"_number": _number, "_flag": _flag}


def bounded(operand: Untyped) -> Untyped:
    """For a product, remainder, power or shift in untrusted text, whose result must be no larger than its operands.

    Python would repeat or format text and lists, and give its own whole numbers any number of digits.
    """
    if isinstance(operand, int | float):
        return operand if abs(operand) < 2**63 else float(operand)
    if not hasattr(operand, "dtype") or is_text(operand.ravel() if np.ndim(operand) > 1 else operand):
        raise ValueError("arithmetic needs numbers")
    return operand if operand.dtype.kind in "fiubm" else operand.astype(float)


def bounded_power(exponent: Untyped) -> Untyped:
    """For a power or a shift in untrusted text. A function of a column can give one of Python's own whole numbers."""
    if isinstance(exponent, int) and exponent > LARGEST_POWER:
        raise ValueError(f"a power may be at most {LARGEST_POWER:,}")
    return bounded(exponent)


def as_value(values: Untyped, keep_categories: bool = False) -> Untyped:
    """What an expression computes with: days for durations, and numbers for numbers that are stored in other ways."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        if keep_categories or values.dtype.ordered or values.dtype.categories.dtype.kind not in "fiubm":
            return values
        values = plain(pd.Series(np.asarray(values)))
    dtype = getattr(values, "dtype", None)
    if not (isinstance(dtype, np.dtype) and (dtype.kind == "m" or dtype in (np.float32, np.float16))):
        return values
    numbers = as_written(in_days(values))
    return pd.Series(numbers) if isinstance(values, pd.Series) else numbers[()]


def _is_date(values: Untyped) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") == "M"


def as_timed(values: Untyped) -> Untyped:
    """Dates as they are, and days as durations."""
    if _is_date(values):
        return values
    durations = pd.to_timedelta(np.round(values * 86_400e6), unit="us")
    return durations.dt.as_unit("us") if isinstance(durations, pd.Series) else durations.as_unit("us")


def add(left: Untyped, right: Untyped, subtract: bool) -> Untyped:
    if _is_date(left) or _is_date(right):
        left, right = as_timed(left), as_timed(right)
    return as_value(left - right if subtract else left + right)


def _kind(values: Untyped) -> str:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = values.dtype.categories
    inferred = pd.api.types.infer_dtype(values if np.ndim(values) else [values], skipna=True)
    return "number" if inferred in ("integer", "floating", "mixed-integer-float", "boolean") else inferred


def is_text(values: Untyped) -> bool:
    return _kind(values) == "string"


def comparable(left: Untyped, right: Untyped) -> tuple[Untyped, Untyped]:
    """Text that meets a number is read as a number. Python would find them unequal, whatever they were."""
    if {_kind(left), _kind(right)} != {"number", "string"}:
        return left, right
    text = left if is_text(left) else right
    try:
        numbers = pd.to_numeric(text.astype(object) if isinstance(text, pd.Series) else text)
    except ValueError:
        raise ValueError("it compares text with a number. Put the value in quotes, as the data spell it") from None
    return (numbers, right) if text is left else (left, numbers)


def compare(name: str, left: Untyped, right: Untyped, keep_missing: bool) -> Untyped:
    """`name` is that of a function in `operator`."""
    left, right = (as_value(values_of(side)) if isinstance(side, Categories) else side for side in (left, right))
    left, right = comparable(left, right)
    found = getattr(operator, name)(left, right)
    if keep_missing and np.any(missing := pd.isna(left) | pd.isna(right)):
        return pd.Series(found, dtype="boolean").mask(np.asarray(missing))
    return found


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, _LOGICAL)


def _guarded(operand: ast.expr, op: ast.AST) -> ast.expr:
    if not any(isinstance(node, ast.Name) for node in ast.walk(operand)):
        return operand
    limit = [ast.Constant(_FLOAT_FROM[type(op)])] if type(op) in _FLOAT_FROM else []
    name = "_flag" if isinstance(op, _LOGICAL) else "_number"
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
