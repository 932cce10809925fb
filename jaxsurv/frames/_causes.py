"""Outcomes whose event is one of several causes, named by numbers, text or categories."""

import difflib
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn
from jaxsurv._types import Untyped
from jaxsurv.frames.formula._categories import Categories
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.frames.formula._formula import Outcome
from jaxsurv.likelihood._surv import check_order

from ._factors import category_values, in_declared_order, sorted_levels
from ._levels import level_codes
from ._request import Complete, Request, rows_for, table_for
from ._types import Frame, LabelColumns

_NO_EVENT = ("0", "censor", "censored", "censoring", "cens", "none", "no event", "alive", "event-free")
_MOST_CAUSES = 50


def _first_level_text(level: Hashable) -> str:
    return f"The first level, {str(tidy(level))!r}, is read as censoring. For another, give censored=."


class CauseCoding(NamedTuple):
    """How the causes were read. A fit keeps it, so that other rows are read in the same way."""

    outcome: str  # such as 'Surv(time, cause)'
    event: str  # its last part
    causes: tuple[Hashable, ...]
    censored: Hashable  # None if all that is known is that it is none of the causes
    is_first_level: bool = False  # whether nothing but a category's order chose it

    @property
    def notes(self) -> list[str]:
        return [_first_level_text(self.censored)] if self.is_first_level else []


class OneCause(NamedTuple):
    """In place of a formula: the events of one cause, with those of the others as censoring."""

    formula: str  # whose outcome has causes
    censored: Hashable | CauseCoding
    cause: Hashable
    title: str | None = None  # the formula that the fit shows, if it is not the same


class Causes(NamedTuple):
    codes: np.ndarray  # a position in `levels`, or −1 for a row that is censored
    levels: list[Hashable]  # those that occur
    outcome: Outcome  # as it was written
    coding: CauseCoding

    def position(self, cause: Hashable) -> int:
        if cause is None and len(self.levels) == 1:
            return 0
        if cause is None:
            raise TypeError(f"Say which cause is of interest, with cause=. The causes are {listed(self.levels, 12)}.")
        if (code := int(level_codes([cause], self.levels)[0])) < 0:
            others = listed(self.levels, 12)
            raise DataError(f"There are no events of the cause {cause!r} in the rows used. The causes are {others}.")
        return code


def tidy(level: Hashable) -> Hashable:
    """Codes turn into floats beside a missing value."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def cause_values(value: Untyped, name: str) -> pd.Series:
    """The value of an outcome's last part. A factor keeps the order of its levels, whose first means no event."""
    values = category_values(value)
    if not isinstance(value, Categories):
        return values
    levels = _levels_of(values)
    if value.levels is not None:
        if undeclared := [level for level in sorted_levels(values)[1] if level not in value.levels]:
            raise DataError(f"{name!r} has the value {listed(undeclared)}, which is not among its levels.")
        levels = list(value.levels)
    return values.astype(object).astype(pd.CategoricalDtype(in_declared_order(value, levels, name)))


def _is_category(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _levels_of(values: pd.Series) -> list[Hashable]:
    return values.cat.categories.tolist() if _is_category(values) else sorted_levels(values.dropna())[1]


def _spelled(level: Hashable) -> str:
    return str(tidy(level)).strip().lower()


def _like_no_event(levels: Iterable[Hashable]) -> list[Hashable]:
    return [level for level in levels if _spelled(level) in _NO_EVENT]


def _advice(levels: list[Hashable]) -> str:
    return f"Give censored=, the value that means no event. Its values are {listed(map(tidy, levels), 12)}."


def _as_by_default(values: pd.Series, name: str) -> Hashable:
    levels = _levels_of(values)
    likely = _like_no_event(levels)
    are_numbers = all(isinstance(level, int | float) for level in levels)
    if _is_category(values) and (not likely or likely[0] == levels[0]):
        return levels[0]
    if _is_category(values) or not (are_numbers or "0" in levels):
        raise DataError(f"It is not clear which value of {name!r} means censoring. {_advice(levels)}")
    if are_numbers and 0 not in levels:
        warn(f"{name!r} is never 0, so no row is read as censored. If that is right, give censored=0.", DataWarning)
    return 0 if are_numbers else "0"


def _as_given(values: pd.Series, censored: Hashable, name: str) -> Hashable:
    """A value that never occurs is right if nobody is censored, but may also be a slip."""
    levels = _levels_of(values)
    code = level_codes([censored], levels)[0]
    if code >= 0:
        return levels[code]
    is_misspelt = difflib.get_close_matches(_spelled(censored), list(map(_spelled, levels)), cutoff=0.75)
    if is_misspelt or _like_no_event(levels):
        raise DataError(f"{name!r} never has the value {censored!r}. {_advice(levels)}")
    are_numbers = all(isinstance(level, int | float) for level in levels)
    if not (are_numbers and _spelled(censored) == "0"):
        values_text = listed(map(tidy, levels), 12)
        warn(f"{name!r} is never {censored!r}, so no row is read as censored. It is {values_text}.", DataWarning)
    return censored


def _as_fitted(values: pd.Series, coding: CauseCoding, name: str) -> Hashable:
    levels = sorted_levels(values.dropna())[1]
    is_cause = level_codes(levels, coding.causes) >= 0
    others = [level for level, known in zip(levels, is_cause, strict=True) if not known]
    if not others:
        return None  # nobody is censored
    if coding.censored is None:
        return others[0] if len(others) == 1 else _as_by_default(values, name)
    code = level_codes([coding.censored], levels)[0]
    if code < 0:
        raise DataError(
            f"The model read {coding.censored!r} as censoring, but {name!r} never has that value. {_advice(levels)}"
        )
    return levels[code]


def _in_another_column(values: pd.Series, coding: CauseCoding, name: str) -> Hashable:
    """A word means the same in any column, but a number need not."""
    levels = _levels_of(values)
    if isinstance(coding.censored, str) and coding.censored in levels:
        return coding.censored
    no_event = _as_by_default(values, name)
    if _spelled(no_event) != _spelled(coding.censored):
        warn(
            f"{name!r} is read as censored where it is {tidy(no_event)!r}, though the model read {coding.censored!r} "
            f"in {coding.event!r} so. {_advice(levels)}",
            DataWarning,
        )
    return no_event


def censoring_value(values: pd.Series, censored: Hashable | CauseCoding, name: str) -> Hashable:
    """The value that means no event. It need not occur."""
    if isinstance(censored, CauseCoding):
        return (_as_fitted if name == censored.event else _in_another_column)(values, censored, name)
    return _as_by_default(values, name) if censored is None else _as_given(values, censored, name)


def warn_of_first_level(level: Hashable) -> None:
    """For results that have no printout in which to say so."""
    if not _like_no_event([level]):
        warn(_first_level_text(level), DataWarning)


def read_causes(
    formula: str | Outcome,
    data: Frame | None,
    missing: str,
    censored: Hashable | CauseCoding,
    ancillary: Iterable[str] = (),
    **options: LabelColumns | None,
) -> tuple[Request, Complete, pd.Index, Causes]:
    """As `read`. In the rows, an event is one of any cause."""
    if not isinstance(formula, str | Outcome):
        raise TypeError("Give a formula such as 'Surv(time, cause) ~ arm'. A js.Surv cannot hold causes.")
    table = table_for(formula, data)
    request = Request.of(formula, tuple(table.names), missing, ancillary, **options)
    outcome = request.outcome
    if (
        not isinstance(outcome, Outcome)
        or "event" not in outcome.parts
        or outcome.kind not in ("right", "counting")
        or "right_truncation" in outcome.parts
    ):
        raise ValueError("With several causes, the outcome must be Surv(time, cause) or Surv(start, stop, cause).")
    column = outcome.parts["event"]
    request.options["cause"] = [column]
    request.outcome = replace(outcome, parts=outcome.parts | {"event": Expression(column.name, "False", ())})
    complete, index = rows_for(request, table)

    values = cause_values(column.evaluate(complete.columns), column.name)
    no_event = censoring_value(values, censored, column.name)
    codes, levels = sorted_levels(values)
    is_cause = np.arange(len(levels)) != (-1 if no_event is None else level_codes([no_event], levels)[0])
    if not 0 < is_cause.sum() <= _MOST_CAUSES:
        raise DataError(f"{column.name!r} has {is_cause.sum():,} causes, and there must be from 1 to {_MOST_CAUSES}.")
    codes = np.where(is_cause, np.cumsum(is_cause) - 1, -1)[codes]
    y = complete.y._replace(event=codes >= 0)
    check_order(y, request.outcome_names, complete.positions)

    causes = [tidy(levels[k]) for k in np.flatnonzero(is_cause)]
    is_first_level = censored is None and _is_category(values)
    coding = CauseCoding(outcome.written, column.name, tuple(causes), tidy(no_event), is_first_level)
    return request, complete._replace(y=y), index, Causes(codes, causes, outcome, coding)
