"""The Python expressions inside a formula: which columns they use, their values, and whether they are safe to run."""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped

from ._operators import OPERAND_FUNCTIONS, guard_operators
from ._table import Columns, missing_column

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_OPTIONS = {"offset": "offset=", "strata": "strata= of js.cox", "cluster": "cluster=", "weights": "weights="}


class Categories(NamedTuple):
    """What `C(...)` evaluates to."""

    values: Untyped
    contrasts: Untyped = None
    levels: Untyped = None


@cache
def _namespace() -> dict[str, Untyped]:
    from formulaic.transforms import TRANSFORMS

    # `lag` ties a row to its neighbours and `hashed` merges levels: neither can be right in a prediction.
    known = {name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")}
    extra = {
        "sqrt": np.sqrt,
        "abs": np.abs,
        "log1p": np.log1p,
        "exp10": lambda x: 10.0**x,
        "TRUE": True,
        "FALSE": False,
    }
    return known | extra | {"C": Categories, "factor": Categories}


def characters_outside_quotes(text: str) -> Iterator[tuple[int, int]]:
    """The position of each, with the number of brackets around it."""
    depth = 0
    for match in re.finditer(_QUOTED.pattern + "|(.)", text, re.DOTALL):
        if match[3]:
            depth -= match[3] in ")]}"
            yield match.start(), depth
            depth += match[3] in "([{"


def quote_odd_names(text: str, available: Sequence[str]) -> str:
    """Backtick the columns that R could name but Python cannot, such as `x.1` and `class`."""

    def quoted(match: re.Match[str]) -> str:
        name = match[3]
        is_odd = name in available and any(
            not part.isidentifier() or keyword.iskeyword(part) for part in name.split(".")
        )
        return f"`{name}`" if is_odd else match[0]

    return re.sub(_QUOTED.pattern + r"|(?<![\w.])([^\W\d][\w.]*)", quoted, text)


def spell_powers(text: str) -> str:
    """`^` is a power, as in R. It is replaced before parsing, because Python's `^` binds more loosely than `+`."""
    return re.sub(_QUOTED.pattern + r"|\^", lambda match: "**" if match[0] == "^" else match[0], text)


def parse_python(text: str) -> ast.expr:
    """With each backticked name as a name, whatever its characters."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[key := f"_quoted_{len(quoted)}_"] = match[2]
        return key

    try:
        tree = ast.parse(_QUOTED.sub(stand_in, spell_powers(text)).strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {text.strip()!r}: {error.msg}. Put a column name with spaces in `backticks`."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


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
        if node.id in self.available:
            return self._alias(node.id)
        known = node.id in _namespace() and not callable(_namespace()[node.id])
        known |= node.id in ("contr", "Sum", "Poly", "Helmert", "Diff", "Treatment", "int", "float", "str", "bool")
        return node if known and node.id not in self.available else self._alias(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        head = name and name.partition(".")[0]
        if name and (
            name in self.available
            or not (head in _namespace() or any(name.startswith(f"{c}.") for c in self.available))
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
            raise ValueError(f"{name}() is not a term here. Use the option {_OPTIONS[name]}.")
        if name not in _namespace() and not hasattr(builtins, name):
            raise ValueError(
                f"A formula has no function {name}(). It has log, exp, sqrt, I, C, bs, cr, poly, center, scale and np."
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
    def is_stateful(self) -> bool:
        """Whether it learns from the data, as a spline learns its knots."""
        calls = (node.func for node in ast.walk(ast.parse(self.code)) if isinstance(node, ast.Call))
        return any(hasattr(_namespace().get(getattr(f, "id", "")), "__is_stateful_transform__") for f in calls)

    def evaluate(
        self,
        columns: Columns,
        state: dict[str, Untyped] | None = None,
        functions: Mapping[str, Callable[..., Untyped]] | None = None,
    ) -> Untyped:
        if self.is_column:
            return columns[self.columns[0]]
        from formulaic.utils.stateful_transforms import stateful_eval

        names = _namespace() | OPERAND_FUNCTIONS | dict(functions or {})
        names |= {f"_{k}": columns[name] for k, name in enumerate(self.columns)}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.code, names, None, state, None)
        except Exception as error:
            raise DataError(f"Cannot evaluate {self.name!r} on these data: {error}") from error
