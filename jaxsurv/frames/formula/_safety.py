"""The one gate for text from a file: it may use columns, arithmetic and known transforms, and nothing else.

An expression passes if each of its parts has a known shape. That bounds its memory as well as what it can do: no value
is larger than the rows times the columns of one basis. It is then marked as untrusted, and so runs with no builtins.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._limits import require_at_most
from jaxsurv._types import Untyped

from ._evaluation import BASES, compiled, is_column, size_arguments
from ._expression import Expression
from ._formula import Outcome, parse_outcome
from ._functions import CONSTANTS, FORMULAIC_CONSTANTS, FUNCTION_NAMES
from ._operators import LARGEST_POWER, OPERAND_FUNCTIONS
from ._syntax import parse_python

# The time to read R's syntax can grow as the square of the text.
MOST_CHARACTERS = 20_000
_MOST_NEGATIONS = 100
_LONGEST_LITERAL = 1_000
_MOST_KNOTS = 500

_NUMPY_CONSTANTS = ("pi", "e", "inf")
_NUMPY_FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "abs", "sign", "floor", "ceil"),
    *("round", "minimum", "maximum", "clip", "where", "sin", "cos", "tan", "tanh", "arcsinh"),
)
_CONTRASTS = ("treatment", "sum", "poly", "helmert", "diff", "SAS")
_COLUMN_ATTRIBUTES = ("dt", "days", "cat", "codes")
_COLUMN_METHODS = ("clip", "abs", "between")
# They take a column, and then lists of levels, breaks or contrasts.
_OF_LEVELS = ("C", "factor", "as_factor", "relevel", "strata", "cut", "is_element")
# All that a function which acts on each element may be told by name. Others, such as dtype=, could be of any size.
_ELEMENTWISE_KEYWORDS = (
    *("x", "base", "test", "yes", "no", "center", "scale", "rescale", "ddof", "decimals"),
    *("a", "a_min", "a_max", "min", "max", "lower", "upper", "left", "right", "inclusive"),
)


class _Shape(Enum):
    SCALAR = auto()
    LIST = auto()  # of scalars
    SETTING = auto()  # any other constant, such as a matrix of contrasts
    COLUMN = auto()
    BASIS = auto()  # several columns


class _Unsafe(Exception):
    pass


def _require(condition: bool) -> None:
    if not condition:
        raise _Unsafe


def _broadcast(nodes: Iterable[ast.expr]) -> _Shape:
    """Different shapes may not meet, because NumPy would take every combination of their elements."""
    shapes = {_shape(node) for node in nodes} - {_Shape.SCALAR}
    _require(len(shapes) <= 1 and _Shape.SETTING not in shapes)
    return shapes.pop() if shapes else _Shape.SCALAR


def _of_constants(nodes: Iterable[ast.expr]) -> set[_Shape]:
    shapes = {_shape(node) for node in nodes}
    _require(shapes.isdisjoint({_Shape.COLUMN, _Shape.BASIS}))
    return shapes


def _is_small_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= LARGEST_POWER


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _of_arithmetic(node: ast.BinOp) -> _Shape:
    sides = (node.left, node.right)
    shape = _broadcast(sides)
    # Python repeats a list or a text that is multiplied, and computes a power of whole numbers to any length.
    _require(shape is not _Shape.LIST and not any(map(_is_text, sides)))
    _require(not isinstance(node.op, ast.MatMult))
    if shape is _Shape.SCALAR and isinstance(node.op, ast.Pow | ast.LShift):
        _require(all(map(_is_small_number, sides)))
    return shape


def _member_of(module: str, node: ast.expr) -> str | None:
    """'log' for np.log, if the module is 'np'."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == module:
        return node.attr
    return None


def _is_contrast(node: ast.expr) -> bool:
    if isinstance(node, ast.Name):
        return node.id in FORMULAIC_CONSTANTS
    return _member_of("contr", node) in _CONTRASTS


def _of_column_and_settings(arguments: list[ast.expr]) -> None:
    _require(bool(arguments) and _shape(arguments[0]) is _Shape.COLUMN)
    _of_constants(arguments[1:])


def _of_call(node: ast.Call) -> _Shape:
    keywords = [keyword.arg for keyword in node.keywords]
    _require(all(keyword is not None and not keyword.startswith("_") for keyword in keywords))
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    function = node.func
    name = function.id if isinstance(function, ast.Name) else ""

    if _is_contrast(function):
        _of_constants(arguments)
        return _Shape.SETTING
    if name == "c":
        return _Shape.SETTING if _Shape.SETTING in _of_constants(arguments) else _Shape.LIST
    if name in (*BASES, *_OF_LEVELS):
        _of_column_and_settings(arguments)
        for size in size_arguments(node):
            # A size must be a number that can be checked now, and not the result of a function.
            is_computed = any(isinstance(part, ast.Name) for part in ast.walk(size))
            _require(not is_computed or (name == "cut" and _shape(size) is _Shape.LIST))
        return _Shape.BASIS if name in BASES else _Shape.COLUMN

    is_function = name in (*FUNCTION_NAMES, *OPERAND_FUNCTIONS) or _member_of("np", function) in _NUMPY_FUNCTIONS
    if not is_function:
        if not isinstance(function, ast.Attribute):
            raise _Unsafe
        arguments.insert(0, function.value)
        if function.attr == "isin":
            _of_column_and_settings(arguments)
            return _Shape.COLUMN
        _require(function.attr in _COLUMN_METHODS and _shape(function.value) is _Shape.COLUMN)
    if _member_of("np", function) == "where":
        _require(len(node.args) == 3)  # with one argument it lists positions, which grow with each nesting
    _require(set(keywords) <= set(_ELEMENTWISE_KEYWORDS))
    return _broadcast(arguments)


def _shape(node: ast.expr) -> _Shape:
    """Raises _Unsafe for anything that is not listed here."""
    match node:
        case ast.Constant(value=str(text)):
            _require(len(text) <= _LONGEST_LITERAL)
            return _Shape.SCALAR
        case ast.Constant(value=int() | float() | None):
            return _Shape.SCALAR
        case ast.Name() if is_column(node):
            return _Shape.COLUMN
        case ast.Name(id=name) if name in CONSTANTS and name != "np":
            return _Shape.SCALAR
        case ast.Attribute() if _member_of("np", node) in _NUMPY_CONSTANTS:
            return _Shape.SCALAR
        case ast.Name() | ast.Attribute() if _is_contrast(node):
            return _Shape.SETTING
        case ast.Attribute(value=owner, attr=name) if name in _COLUMN_ATTRIBUTES:
            _require(_shape(owner) is _Shape.COLUMN)
            return _Shape.COLUMN
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return _Shape.LIST if _of_constants(items) <= {_Shape.SCALAR} else _Shape.SETTING
        case ast.Dict(keys=keys, values=values) if None not in keys:
            _of_constants([*filter(None, keys), *values])
            return _Shape.SETTING
        case ast.UnaryOp(operand=operand):
            return _broadcast([operand])
        case ast.Compare(left=left, comparators=others):
            return _broadcast([left, *others])
        case ast.BinOp():
            return _of_arithmetic(node)
        case ast.Call():
            return _of_call(node)
    raise _Unsafe


def _admitted(expression: Expression, may_be_basis: bool = False) -> Expression:
    shape = _shape(ast.parse(expression.code, mode="eval").body)
    _require(shape in (_Shape.SCALAR, _Shape.COLUMN) or (may_be_basis and shape is _Shape.BASIS))
    compiled(expression.code, False)  # which checks the sizes that it asks for
    return replace(expression, trusted=False)


def is_bounded(text: str) -> bool:
    """Whether it is small enough to be parsed quickly."""
    return len(text) <= MOST_CHARACTERS and text.count("!") <= _MOST_NEGATIONS


@contextmanager
def _refusing(text: str, role: str) -> Iterator[None]:
    """Whatever goes wrong in reading the text becomes one refusal. An error that names a column or a limit stays."""
    try:
        _require(is_bounded(text))
        yield
    except DataError:
        raise
    except (_Unsafe, ValueError, SyntaxError, ArithmeticError, TypeError, RecursionError, MemoryError):
        shown = text if len(text) <= 200 else f"{text[:200]}..."
        raise DataError(
            f"The {role} {shown!r} is more than columns, arithmetic and known transforms, so using it would run code "
            "from the file. If you trust its author, load it with trusted=True."
        ) from None


def read_term(text: str, columns: Sequence[str], trusted: bool, may_be_basis: bool) -> Expression:
    if trusted:
        return Expression.of_tree(parse_python(text), columns, text)
    with _refusing(text, "term"):
        try:
            expression = Expression.of_tree(parse_python(text), columns, text)
        except DataError:  # a name that is none of the term's own columns
            raise _Unsafe from None
        return _admitted(expression, may_be_basis)


def read_outcome(text: str, columns: Sequence[str], trusted: bool) -> Outcome:
    if trusted:
        return parse_outcome(text, tuple(columns))
    with _refusing(text, "outcome"):
        outcome = parse_outcome(text, tuple(columns))
        return replace(outcome, parts={role: _admitted(part) for role, part in outcome.parts.items()})


def check_learned_sizes(state: dict[Untyped, Untyped]) -> None:
    """What a transform learned, such as its knots, also decides how much it computes."""
    for key, value in state.items():
        if isinstance(value, dict):
            check_learned_sizes(value)
            continue
        most_axes = 2 if key == "constraints" else 1
        if np.ndim(value) > most_axes:
            raise ValueError(f"the saved {key} of a term have too many axes")
        if key != "levels":
            require_at_most(max(np.shape(value), default=1), _MOST_KNOTS, f"A term has {{}} {key}")
