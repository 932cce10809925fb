"""The right side of a formula. formulaic does the algebra of terms, with R's meaning of each operator."""

import ast
import operator
import re
from collections.abc import Callable
from functools import cache, lru_cache, reduce
from typing import NamedTuple

from jaxsurv._limits import MOST_COLUMNS, require_at_most
from jaxsurv._types import Untyped

from ._expression import Expression
from ._syntax import characters_outside_quotes, in_python, parse_python, quote_odd_names, spell_powers, text_of

SPECIALS = ("strata", "cluster", "offset", "frailty")


class Terms(NamedTuple):
    intercept: bool
    products: tuple[tuple[Expression, ...], ...]
    specials: tuple[tuple[str, Expression], ...] = ()  # options that were given as terms, such as strata(site)
    absorbed: frozenset[Expression] = frozenset()  # factors whose main effects the strata's baselines take up

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for product in self.products for factor in product))


def _plain_sum(text: str, available: tuple[str, ...], taken: tuple[str, ...]) -> list[str]:
    """The terms, if they are just columns. Then formulaic, which is slow to import, has nothing to decide."""
    names, known = list(dict.fromkeys(name.strip() for name in text.split("+"))), set(available)
    if "1" in known or not all(name in ("1", ".") or (name.isidentifier() and name in known) for name in names):
        return []
    others = [name for name in available if name not in taken]
    return list(dict.fromkeys(own for name in names for own in (others if name == "." else [name])))


def _outermost(text: str) -> str:
    """With all that is quoted or inside brackets blanked out."""
    kept = {at for at, depth in characters_outside_quotes(text) if depth == 0}
    return "".join(character if at in kept else "\0" for at, character in enumerate(text))


def _set_aside(text: str, aside: dict[str, str]) -> str:
    """Replaces by a plain name each factor that formulaic could not read: R's syntax, and conditions in brackets."""

    def stand_in(factor: str) -> str:
        same = (key for key, own in aside.items() if ast.dump(parse_python(own)) == ast.dump(parse_python(factor)))
        aside.setdefault(key := next(same, f"_aside_{len(aside)}_"), factor.strip())
        return key

    def replaced(match: re.Match[str]) -> str:
        whole, inside = text[match.start() : match.end()], text[match.start(3) : match.end(3)]
        if match[1]:
            raise ValueError(f"In R, ! covers all the terms after it. Write I({whole.split('+')[0].strip()}).")
        if match[0][0] == "!" or (match[2] and in_python(whole) != whole):
            return stand_in(whole)
        if match[2] or match[0][0] == "{":
            return stand_in(inside) if in_python(whole) != whole else whole
        if re.match(r"\s*1\s*\|", inside):
            raise ValueError(f"Cannot read {whole!r}. For a random effect, use the option frailty=.")
        is_condition = re.search(r"[<>&|!]|==|%in%\s*c\(", _outermost(inside))
        return stand_in(inside) if is_condition else f"({_set_aside(inside, aside)})"

    pattern = r"(![^=].*\+.*)|![^=].*|([^\W\d][\w.]*)?[({](\0*)[)}]"
    pieces, done = [], 0
    for match in re.finditer(pattern, _outermost(text), re.DOTALL):
        pieces += [text[done : match.start()], replaced(match)]
        done = match.end()
    return "".join([*pieces, text[done:]])


def _limited(expand: Callable[..., Untyped]) -> Callable[..., Untyped]:
    def limited(left: Untyped, right: Untyped) -> Untyped:
        require_at_most(len(left) * len(right), 10 * MOST_COLUMNS, "An interaction in the formula expands to {} terms")
        return expand(left, right)

    return limited


@cache
def _parser() -> Untyped:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator, OrderedSet

    usual = DefaultOperatorResolver().operators
    by_symbol = {own.symbol: own for own in usual}
    interact, low, high = _limited(by_symbol[":"].to_terms), by_symbol["*"].precedence, by_symbol[":"].precedence

    def power(terms: Untyped, exponent: Untyped) -> Untyped:
        if not (text := "+".join(map(str, exponent))).isdigit() or int(text) < 1:
            raise ValueError(f"Terms cannot be raised to the power {text}. For arithmetic, write I(...).")
        return reduce(interact, [terms] * max(min(int(text), len(terms)), 1))

    changed = {
        "*": (_limited(by_symbol["*"].to_terms), low),
        "in": (lambda inner, outer: interact(inner, OrderedSet([reduce(operator.mul, outer)])), (low + high) / 2),
        ":": (interact, high),
        "**": (power, by_symbol["**"].precedence),
    }
    operators = [own for own in usual if own.symbol not in changed] + [
        Operator(symbol, arity=2, precedence=rank, associativity=by_symbol[symbol].associativity, to_terms=expand)
        for symbol, (expand, rank) in changed.items()
    ]
    resolver = type("Resolver", (DefaultOperatorResolver,), {"operators": operators})
    return DefaultFormulaParser(operator_resolver=resolver())


def _special(tree: ast.expr, available: tuple[str, ...]) -> list[tuple[str, Expression]]:
    if not (isinstance(tree, ast.Call) and (role := getattr(tree.func, "id", "")) in SPECIALS):
        return []
    if tree.keywords or not tree.args or (role != "strata" and len(tree.args) > 1):
        raise ValueError(f"Cannot read {text_of(tree)!r}: give {role}() just the column, or use the option {role}=.")
    found = [Expression.of_tree(part, available, text_of(part)) for part in tree.args]
    return [(role, Expression.of_column(e.columns[0], available) if e.is_column else e) for e in found]


@lru_cache(maxsize=256)
def parse_terms(text: str, available: tuple[str, ...], taken: tuple[str, ...] = ()) -> Terms:
    """`.` stands for the columns that are not `taken`."""
    if names := _plain_sum(text, available, taken):
        return Terms(True, tuple((Expression(name, "_0", (name,)),) for name in names if name != "1"))
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    aside: dict[str, str] = {}
    spelled = _set_aside(spell_powers(quote_odd_names(text, available)).strip().removeprefix("~").strip() or "1", aside)
    if re.search(r"-\s*offset\(|%in%\s*c\(|[<>&]|[=!]=", _outermost(spelled)):
        raise ValueError(f"Cannot read the terms {text.strip()!r}. Put a condition, or arithmetic, inside I(...).")
    try:
        context = {"__formulaic_variables_available__": [name for name in available if name not in taken]}
        parsed = Formula(spelled, _context=context, _parser=_parser())
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the terms {text.strip()!r}: {str(error).splitlines()[0]}") from None
    if hasattr(parsed, "_structure"):
        raise ValueError(f"Cannot read the terms {text.strip()!r}: there is a stray '~' or '|'")
    specials: list[tuple[str, Expression]] = []

    def expression(factor: Untyped, alone: bool) -> Expression | None:
        if factor.eval_method.value == "literal":
            raise ValueError(f"{factor.expr} cannot be part of a term. For arithmetic, write I(...).")
        if factor.eval_method.value == "lookup" and factor.expr not in aside:
            return Expression.of_column(factor.expr, available)
        name = aside.get(factor.expr, factor.expr)
        specials.extend(own := _special(parse_python(name), available))
        if own and not alone and (own[0][0] != "strata" or len(own) > 1):
            raise ValueError(f"{name} cannot be part of an interaction.")
        return None if own and alone else Expression.of_tree(parse_python(name), available, name)

    found = [[expression(f, len(term.factors) == 1) for f in term.factors] for term in parsed if str(term) != "1"]
    products = tuple(own for product in found if (own := tuple(filter(None, product))))
    used = {name for _, e in specials for name in e.columns}
    if not used <= set(taken):
        return parse_terms(text, available, (*taken, *used))
    return Terms(any(str(term) == "1" for term in parsed), products, tuple(dict.fromkeys(specials)))


def within_strata(terms: Terms, strata: list[Expression]) -> Terms:
    """A factor that is constant within strata may be in an interaction. Its own effect is then no coefficient."""
    plain, whole = {e.columns[0] for e in strata if e.is_column}, {(e.code, e.columns) for e in strata}
    is_constant = lambda e: e.code.startswith("strata(") or (e.code, e.columns) in whole or set(e.columns) <= plain
    mixed = [product for product in terms.products if not all(map(is_constant, product))]
    absorbed = dict.fromkeys(factor for product in mixed for factor in product if is_constant(factor))
    # Each stratum's baseline stands for a main effect, which decides how the interactions are coded.
    main = [(factor,) for factor in absorbed if (factor,) not in terms.products]
    return terms._replace(products=(*main, *terms.products), absorbed=frozenset(absorbed))
