"""From the text of an expression, which may use R's operators and names, to a Python syntax tree."""

import ast
import copy
import keyword
import re
from collections.abc import Iterator, Sequence

QUOTED = r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`"""
_DOTTED_FUNCTIONS = r"(?<![\w.])(?:as\.(?:factor|numeric|integer)|is\.(?:na|element))(?=\s*\()"
_DOTTED_ARGUMENTS = r"(?<![\w.])(?:include\.lowest|Boundary\.knots|dig\.lab)(?=\s*=(?!=))"
_MEMBER = "_member_"


def characters_outside_quotes(text: str) -> Iterator[tuple[int, int]]:
    """The position of each, with the number of brackets around it."""
    depth = 0
    for match in re.finditer(QUOTED + "|(.)", text, re.DOTALL):
        if match[3]:
            depth -= match[3] in ")]}"
            yield match.start(), depth
            depth += match[3] in "([{"


def _is_odd(name: str) -> bool:
    return any(not part.isidentifier() or keyword.iskeyword(part) for part in name.split("."))


def quote_odd_names(text: str, available: Sequence[str]) -> str:
    """Backtick the columns that R could name but Python cannot, such as `x.1` and `class`."""
    quoted = lambda match: f"`{match[3]}`" if match[3] in available and _is_odd(match[3]) else match[0]
    return re.sub(QUOTED + r"|(?<![\w.%])([^\W\d][\w.]*)", quoted, text)


def spell_powers(text: str) -> str:
    """`^` is a power, as in R. It is replaced before parsing, because Python's `^` binds more loosely than `+`."""
    return re.sub(QUOTED + r"|\^", lambda match: "**" if match[0] == "^" else match[0], text)


def _spell_negations(text: str) -> str:
    """R's `!` covers all that follows, up to a logical operator, a comma or the end of its brackets."""
    while True:
        characters = list(characters_outside_quotes(text))
        marks = [(at, depth) for at, depth in characters if text[at] == "!" and text[at + 1 : at + 2] != "="]
        if not marks:
            return text
        start, level = marks[-1]
        ends = (
            at for at, depth in characters if at > start and (depth < level or (depth == level and text[at] in "&|,"))
        )
        end = next(ends, len(text))
        text = f"{text[:start]}(~({text[start + 1 : end]})){text[end:]}"


def in_python(text: str) -> str:
    """The same text, if it has none of R's own operators or names. `%in%` is left for `parse_python` to finish."""
    spelled = lambda m: m[0].replace(".", "_") if m[3] else f" @ {_MEMBER} @ " if m[4] else m[0]
    return _spell_negations(re.sub(f"{QUOTED}|({_DOTTED_FUNCTIONS}|{_DOTTED_ARGUMENTS})|(%in%)", spelled, text))


class _Membership(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        marked = node.left
        if not (isinstance(marked, ast.BinOp) and getattr(marked.right, "id", "") == _MEMBER):
            return self.generic_visit(node)
        member = lambda left: ast.Call(
            ast.Name("is_element", ast.Load()), [self.visit(left), self.visit(node.right)], []
        )
        left = marked.left
        # In R it binds more tightly than a product that has no brackets.
        if (
            isinstance(left, ast.BinOp)
            and isinstance(left.op, ast.Mult | ast.Div)
            and left.col_offset == marked.col_offset
        ):
            return ast.BinOp(self.visit(left.left), left.op, member(left.right))
        return member(left)


def parse_python(text: str) -> ast.expr:
    """With each backticked name as a name, whatever its characters."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[key := f"_quoted_{len(quoted)}_"] = match[2]
        return key

    try:
        tree = ast.parse(re.sub(QUOTED, stand_in, in_python(spell_powers(text))).strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {text.strip()!r}: {error.msg}. Put a column name with spaces in `backticks`."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return _Membership().visit(tree)


def text_of(tree: ast.expr) -> str:
    """Text that `parse_python` reads as this tree."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and _is_odd(node.id):
            node.id = f"`{node.id}`"
    return ast.unparse(tree)
