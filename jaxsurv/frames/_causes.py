"""Outcomes whose event is one of several causes, named by numbers, text or categories."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn
from jaxsurv.likelihood._surv import check_order

from ._expression import Expression
from ._factors import sorted_levels
from ._formula import Outcome
from ._levels import level_codes
from ._request import Complete, Request, rows_for, table_for
from ._types import Frame, LabelColumns

_NO_EVENT = ("0", "censor", "censored", "censoring", "cens", "none", "no event", "alive", "event-free")
_MOST_CAUSES = 50


class Causes(NamedTuple):
    codes: np.ndarray  # a position in `levels`, or −1 for a row that is censored
    levels: list[Hashable]  # those that occur
    outcome: Outcome  # as it was written

    def position(self, cause: Hashable) -> int:
        if cause is None and len(self.levels) == 1:
            return 0
        if cause is None:
            raise TypeError(f"Say which cause is of interest, with cause=. The causes are {listed(self.levels, 12)}.")
        if (code := int(level_codes([cause], self.levels)[0])) < 0:
            raise DataError(f"There are no events of the cause {cause!r}. The causes are {listed(self.levels, 12)}.")
        return code


def tidy(level: Hashable) -> Hashable:
    """Codes turn into floats beside a missing value."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def censoring_value(values: pd.Series, censored: Hashable, name: str) -> Hashable:
    """The value that means no event. It need not occur."""
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    levels = values.cat.categories.tolist() if is_category else sorted_levels(values.dropna())[1]
    advice = f"Give censored=, the value that means no event. Its values are {listed(map(tidy, levels), 12)}."
    are_numbers = all(isinstance(level, int | float) for level in levels)
    if censored is not None:
        if (code := level_codes([censored], levels)[0]) < 0 and not (are_numbers and censored == 0):
            raise DataError(f"{name!r} never has the value {censored!r}. {advice}")
        return levels[code] if code >= 0 else 0
    likely = [level for level in levels if str(tidy(level)).strip().lower() in _NO_EVENT]
    if is_category and (not likely or likely[0] == levels[0]):
        return levels[0]
    if is_category or not (are_numbers or "0" in levels):
        raise DataError(f"It is not clear which value of {name!r} means censoring. {advice}")
    if are_numbers and 0 not in levels:
        warn(f"{name!r} is never 0, so no row is read as censored. If that is right, give censored=0.", DataWarning)
    return 0 if are_numbers else "0"


def read_causes(
    formula: str, data: Frame | None, missing: str, censored: Hashable, **options: LabelColumns | None
) -> tuple[Request, Complete, pd.Index, Causes]:
    """As `read`. In the rows, an event is one of any cause."""
    if not isinstance(formula, str):
        raise TypeError("Give a formula such as 'Surv(time, cause) ~ arm'. A js.Surv cannot hold causes.")
    table = table_for(formula, data)
    request = Request.of(formula, tuple(table.names), missing, (), **options)
    outcome = request.outcome
    if (
        not isinstance(outcome, Outcome)
        or "event" not in outcome.parts
        or outcome.kind not in ("right", "counting")
        or "right_truncation" in outcome.parts
    ):
        raise ValueError("With several causes, the outcome must be Surv(time, cause) or Surv(start, stop, cause).")
    request.options["cause"] = [column := outcome.parts["event"]]
    request.outcome = replace(outcome, parts=outcome.parts | {"event": Expression(column.name, "False", ())})
    complete, index = rows_for(request, table)
    values = complete.options["cause"].iloc[:, 0]
    codes, levels = sorted_levels(values)
    is_cause = np.arange(len(levels)) != level_codes([censoring_value(values, censored, column.name)], levels)[0]
    if not 0 < is_cause.sum() <= _MOST_CAUSES:
        raise DataError(f"{column.name!r} has {is_cause.sum():,} causes, and there must be from 1 to {_MOST_CAUSES}.")
    codes = np.where(is_cause, np.cumsum(is_cause) - 1, -1)[codes]
    check_order(y := complete.y._replace(event=codes >= 0), request.outcome_names, complete.positions)
    kept = [tidy(level) for level, own in zip(levels, is_cause, strict=True) if own]
    return request, complete._replace(y=y), index, Causes(codes, kept, outcome)
