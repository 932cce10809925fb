"""The expressions inside a formula: which columns they use, and their values."""

import ast
import builtins
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped
from jaxsurv.frames._columns import Columns, text_for_numbers
from jaxsurv.frames._table import missing_column

from ._evaluation import compiled, run
from ._functions import CONSTANTS, FORMULAIC_CONSTANTS, FUNCTION_NAMES
from ._operators import guard_operators, is_text
from ._syntax import text_of

_OPTIONS = ("offset", "cluster", "weights", "frailty")
_TYPES = ("int", "float", "str", "bool")


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (head := _dotted(node.value)) and f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _Aliases(ast.NodeTransformer):
    """Replaces each reference to a column by `_0`, `_1`, ..."""

    def __init__(self, available: Sequence[str]) -> None:
        self.available = available
        self.used: list[str] = []

    def _alias(self, name: str) -> ast.Name:
        if name not in self.available:
            raise missing_column(name, self.available)
        if name not in self.used:
            self.used.append(name)
        return ast.Name(f"_{self.used.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_known = node.id in (*CONSTANTS, *FORMULAIC_CONSTANTS, *_TYPES)
        return node if is_known and node.id not in self.available else self._alias(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        head = name and name.partition(".")[0]
        if name and (
            name in self.available
            or not (head in (*CONSTANTS, *FUNCTION_NAMES) or any(name.startswith(f"{c}.") for c in self.available))
        ):
            return self._alias(name)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._alias(str(node.args[0].value))
        if name in _OPTIONS:
            raise ValueError(f"{name}() cannot be used here. Give it as a term of its own, or use the option {name}=.")
        if name not in FUNCTION_NAMES and not hasattr(builtins, name):
            raise ValueError(
                f"A formula has no function {name}(). It has log, exp, sqrt, I, factor, relevel, cut, ifelse, pmin, "
                "pmax, is.na, ns, bs, cr, poly, center, scale and np."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        return node


@dataclass(frozen=True)
class Expression:
    """`code` refers to `columns` as `_0`, `_1`, ... Nothing from the caller's scope is visible to it."""

    name: str
    code: str
    columns: tuple[str, ...]
    trusted: bool = True  # if not, it came from a file, and runs without Python's builtins

    @classmethod
    def of_column(cls, name: str, available: Sequence[str], role: str = "") -> Self:
        if name not in available:
            raise missing_column(name, available, role)
        return cls(name, "_0", (name,))

    @classmethod
    def of_tree(cls, tree: ast.expr, available: Sequence[str], name: str | None = None) -> Self:
        name, aliases = name or ast.unparse(tree), _Aliases(available)
        return cls(name, ast.unparse(guard_operators(aliases.visit(tree), name)), tuple(aliases.used))

    @property
    def is_column(self) -> bool:
        return self.code == "_0"

    @property
    def text(self) -> str:
        """As it can be written inside another expression."""
        return text_of(ast.Name(self.columns[0])) if self.is_column else f"({self.name})"

    @property
    def is_stateful(self) -> bool:
        """Whether it learns from the data, as a spline learns its knots."""
        return bool(self.learners)

    @property
    def learners(self) -> tuple[str, ...]:
        """The keys of what it learns. There are none if it cannot be evaluated, which `evaluate` will say."""
        try:
            return compiled(self.code, self.trusted).learners
        except ValueError:
            return ()

    @property
    def required_columns(self) -> tuple[str, ...]:
        """Those in which a missing value makes a row incomplete: all but the ones that `is.na` asks about."""
        return tuple(name for k, name in enumerate(self.columns) if f"is_na(_{k})" not in self.code)

    def _reason(self, error: Exception, values: list[Untyped]) -> Exception:
        """Python's own words about types would not say which column holds the text."""
        for k, (name, column) in enumerate(zip(self.columns, values, strict=True)):
            is_operand = f"_number(_{k})" in self.code or f"_number(_{k}," in self.code
            if isinstance(error, TypeError) and is_operand and is_text(column):
                return text_for_numbers(column, name)
        return error

    def evaluate(
        self,
        columns: Columns,
        state: dict[str, Untyped] | None = None,
        functions: Mapping[str, Callable[..., Untyped]] | None = None,
    ) -> Untyped:
        if self.is_column:
            return columns[self.columns[0]]
        values = [columns[name] for name in self.columns]
        state = {} if state is None else state
        try:
            return run(self.code, values, state, functions or {}, self.trusted)
        except Exception as error:
            raise DataError(f"Cannot evaluate {self.name!r} on these data: {self._reason(error, values)}") from error
