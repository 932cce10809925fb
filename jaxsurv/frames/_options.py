"""Options with one value a row, such as weights and strata: given by name, by an expression, as a term or as values."""

from typing import Literal, TypedDict, TypeGuard, get_args

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, warn
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.frames.formula._syntax import parse_python
from jaxsurv.likelihood._surv import refuse

from ._columns import Columns, as_column, as_numbers
from ._factors import category_values
from ._types import LabelColumns

_NumberRole = Literal["weights", "offset", "background_hazard"]
LabelRole = Literal["cluster", "strata", "by", "frailty", "id", "state", "cause"]
Given = dict[str, list[Expression] | pd.Series]


class Options(TypedDict, total=False):
    """The values, on the complete rows, of the options that were given."""

    weights: np.ndarray
    offset: np.ndarray
    background_hazard: np.ndarray
    cluster: pd.DataFrame
    strata: pd.DataFrame
    by: pd.DataFrame
    frailty: pd.DataFrame
    id: pd.DataFrame
    state: pd.DataFrame
    cause: pd.DataFrame


def _takes_numbers(role: str) -> TypeGuard[_NumberRole]:
    return role in get_args(_NumberRole)


def _takes_labels(role: str) -> TypeGuard[LabelRole]:
    return role in get_args(LabelRole)


def read_option(role: str, value: LabelColumns, names: tuple[str, ...]) -> list[Expression] | pd.Series:
    several = value if isinstance(value, list | tuple) and _takes_labels(role) else ()
    if several and all(isinstance(item, str) and item in names for item in several):
        return [Expression.of_column(item, names) for item in several]
    if isinstance(value, str):
        if value in names or not set(value) & set("()+-*/<>=!%"):
            return [Expression.of_column(value, names, f" for {role}=")]
        return [Expression.of_tree(parse_python(value), names, value)]
    if np.ndim(value) != 1:  # type: ignore[arg-type]
        raise TypeError(f"{role}= takes a column name or one value a row, not {value!r:.60}")
    return as_column(value)


def with_specials(given: Given, specials: tuple[tuple[str, Expression], ...], names: tuple[str, ...]) -> Given:
    """Strata that are given twice are crossed, and offsets are added."""
    merged = dict(given)
    for role, expression in specials:
        known = merged.get(role, [])
        if not isinstance(known, list) or (role not in ("strata", "offset") and known not in ([], [expression])):
            raise ValueError(f"{role} is given twice. Keep the term {role}({expression.name}), or the other.")
        if role == "offset" and known:
            text = " + ".join(e.text for e in (*known, expression))
            known, expression = [], Expression.of_tree(parse_python(text), names, text)
        merged[role] = list(dict.fromkeys([*known, expression]))
    return merged


def _labels(name: str, value: object, positions: np.ndarray | None) -> pd.Series:
    labels = category_values(value)
    refuse(labels.isna().to_numpy(), f"{name!r} is undefined in {{rows}}.", positions)
    if labels.dtype == np.float64 and 2**53 <= labels.abs().max() < np.inf:
        warn(f"{name!r} holds floats too long to be exact, so labels may have merged. Read it as text.", DataWarning)
    return labels


def evaluate_options(given: Given, columns: Columns, size: int, positions: np.ndarray | None) -> Options:
    options: Options = {}
    for role, value in given.items():
        found = {e.name: e.evaluate(columns) for e in value} if isinstance(value, list) else {role: columns[f"{role}="]}
        if _takes_labels(role):
            options[role] = pd.DataFrame({name: _labels(name, own, positions) for name, own in found.items()})
            continue
        assert _takes_numbers(role), f"{role} is missing from Options"
        ((name, values),) = found.items()
        options[role] = numbers = np.broadcast_to(as_numbers(values, name), size).astype(float)
        refuse(~np.isfinite(numbers), f"{name!r} is infinite or undefined in {{rows}}.", positions)
        refuse(
            (numbers < 0) & (role != "offset"), f"{name!r} is negative in {{rows}}, which {role} cannot be.", positions
        )
    return options
