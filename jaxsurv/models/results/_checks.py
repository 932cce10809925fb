"""Checks of arguments and data that several kinds of model make."""

from numbers import Integral, Real

import numpy as np

from jaxsurv._errors import DataError, DataWarning, warn


def checked_penalty(penalty: float, name: str = "penalty") -> float:
    if not (isinstance(penalty, Real) and 0 <= float(penalty) < np.inf):
        raise ValueError(f"{name} must be a number that is not negative, got {penalty!r}")
    return float(penalty)


def require_events(events: float) -> None:
    if events == 0:
        raise DataError(
            "There are no events: every row is censored, so nothing can be estimated. Is the event coded as 1?"
        )


def warn_of_background(background: np.ndarray | None, what: str, remedy: str) -> None:
    if background is not None and np.ptp(background) > 0:
        warn(
            f"The background hazard is known only at each row's exit, so {what} it as constant since entry. "
            f"Does it change with age? {remedy}",
            DataWarning,
        )


def check_whole_number(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
