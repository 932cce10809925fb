"""Reads a formula, whose outcome is a call of `Surv`, spelled as in R."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped
from jaxsurv.frames._columns import Columns, as_numbers, as_times
from jaxsurv.likelihood._surv import FOR_CAUSES, Surv, check_event_codes, interval_fields, refuse

from ._categories import Categories
from ._expression import Expression
from ._syntax import characters_outside_quotes, parse_python, quote_odd_names, text_of
from ._terms import Terms, parse_terms

_SPELLINGS = "Surv(time, event), Surv(start, stop, event) or Surv(lower, upper, type='interval2')"
_ROLES = {
    ("right", 1): ("time",),
    ("right", 2): ("time", "event"),
    ("left", 2): ("time", "event"),
    ("counting", 3): ("entry", "time", "event"),
    ("interval2", 2): ("time", "upper"),
    ("interval", 3): ("time", "upper", "event"),
}


def _event_codes(value: Untyped, part: Expression) -> np.ndarray:
    if isinstance(value, Categories):
        raise DataError(f"{part.name!r} is a factor, and so names causes. {FOR_CAUSES}")
    try:
        return as_numbers(value, part.name)
    except DataError as error:
        advice = f" Say which value is the event, as in `{part.name} == 'dead'`. {FOR_CAUSES}"
        raise DataError(f"{error}{advice if part.is_column else ''}") from None


@dataclass(frozen=True)
class Outcome:
    kind: str
    parts: dict[str, Expression]  # by the field of Surv that each fills
    written: str

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts.values() for name in part.columns]

    @property
    def required_columns(self) -> list[str]:
        """Those in which a missing value makes the row incomplete. An open limit of an interval does not."""
        may_be_open = {"interval2": ("time", "upper"), "interval": ("upper",)}.get(self.kind, ())
        return [name for role, part in self.parts.items() if role not in may_be_open for name in part.required_columns]

    def text(self, event: str) -> str:
        """With another expression for the event. It must be right-censored."""
        times = (self.parts[role].text for role in ("entry", "time") if role in self.parts)
        return f"Surv({', '.join(times)}, {event})"

    def evaluate(self, columns: Columns, size: int, positions: np.ndarray | None) -> Surv:
        """Unchecked but for its event codes. A row with no known time has the time NaN."""
        values = {}
        for role, part in self.parts.items():
            value = part.evaluate(columns)
            numbers = _event_codes(value, part) if role == "event" else as_times(value, part.name)
            values[role] = np.broadcast_to(numbers, size)
        time, upper, event = values["time"], values.get("upper"), values.get("event", np.ones(size, bool))
        if self.kind == "interval":
            refuse(
                ~np.isin(event, (0, 1, 2, 3)),
                f"{self.parts['event'].name!r} must be 0, 1, 2 or 3 ({{rows}}).",
                positions,
            )
            last = np.select([event == 0, event == 3], [np.inf, values["upper"]], time)
            time, event, upper = interval_fields(np.where((event == 2) | np.isnan(last), np.nan, time), last)
        elif self.kind == "interval2":
            time, event, upper = interval_fields(time, values["upper"])
        elif event.dtype != bool:
            if event.dtype.kind == "f" or event.min() < 0 or event.max() > 1:
                check_event_codes(event.astype(float, copy=False), self.parts["event"].name, positions)
            if event.dtype.kind == "f" and np.isnan(event.sum()):
                time = np.where(np.isnan(event), np.nan, time)
            event = event == 1
        if self.kind == "left":
            refuse(np.isinf(time), f"{self.parts['time'].name!r} is infinite in {{rows}}.", positions)
            time, event, upper = interval_fields(np.where(event, time, np.nan), time)
        return Surv.tree_unflatten(None, (time, event, upper, values.get("entry"), values.get("right_truncation")))


def _literal_text(node: ast.expr) -> str:
    """Empty for anything but quoted text."""
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def parse_outcome(text: str, available: tuple[str, ...]) -> Outcome:
    call = parse_python(quote_odd_names(text, available))
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) in ("Surv", "js.Surv")):
        raise ValueError(f"The left side of a formula must be {_SPELLINGS}; got {text.strip()!r}")
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if unknown := set(named) - {"time", "time2", "event", "type", "entry", "right_truncation"}:
        raise ValueError(f"Surv has no argument {unknown.pop()!r}; it has type=, entry= and right_truncation=")
    given = [
        *([named["time"]] if "time" in named else []),
        *call.args,
        *(named[k] for k in ("time2", "event") if k in named),
    ]
    kind = _literal_text(named["type"]) if "type" in named else "counting" if len(given) == 3 else "right"
    if (kind, len(given)) not in _ROLES or (kind == "counting" and "entry" in named):
        raise ValueError(f"Cannot read {text.strip()!r}. Write {_SPELLINGS}, or Surv(time, event, type='left').")
    trees = dict(zip(_ROLES[kind, len(given)], given, strict=True))
    trees |= {role: named[role] for role in ("entry", "right_truncation") if role in named}
    parts = {
        role: Expression.of_tree(tree, available, None if isinstance(tree, ast.Name) else text_of(tree))
        for role, tree in trees.items()
    }
    return Outcome(kind, parts, text.strip())


def sides_of(text: str) -> tuple[str, str]:
    tilde = next((at for at, depth in characters_outside_quotes(text) if text[at] == "~" and depth == 0), len(text))
    return text[:tilde], text[tilde + 1 :]


@lru_cache(maxsize=256)
def parse_formula(text: str, available: tuple[str, ...], taken: tuple[str, ...] = ()) -> tuple[Outcome, Terms]:
    left, right = sides_of(text)
    outcome = parse_outcome(left, available)
    return outcome, parse_terms(right, available, (*taken, *outcome.columns))


class Comparison(NamedTuple):
    outcome: str  # such as 'Surv(time, cause)'
    value: str | float


def compared_cause(outcome: str) -> Comparison | None:
    """The parts of an outcome that a user wrote as Surv(time, cause == 1); None for any other. Nothing is run."""
    try:
        call = parse_python(outcome)
        if not (isinstance(call, ast.Call) and call.args):
            return None
        event = call.args[-1]
        if not (isinstance(event, ast.Compare) and [type(operator) for operator in event.ops] == [ast.Eq]):
            return None
        value = ast.literal_eval(event.comparators[0])
        call.args[-1] = event.left
        return Comparison(text_of(call), value) if isinstance(value, str | int | float) else None
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return None
