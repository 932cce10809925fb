"""The dates and durations of SAS, Stata and SPSS.

All three keep a date as a count from an origin. Only the format of its column tells it from any other number.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, warn

_DAY = 86400
_MOST_SECONDS = 10_000 * 366 * _DAY
_MONTHS_IN_PERIOD = {"m": 1, "q": 3, "h": 6}


class _Clock(NamedTuple):
    """The meaning of the numbers in a column that has one of some formats."""

    formats: str  # a pattern for their names
    seconds: float  # in one unit
    origin: str | None  # a duration has none


_SAS_CLOCKS = (
    _Clock(
        r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|(?:[BE]|IS)8601(?:D[NTXZ]|LX)"
        r"|NLDATM\w*|[A-Z]{3}DFDT",
        seconds=1,
        origin="1960-01-01",
    ),
    _Clock(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(?:[BE]|IS)8601(?:T[MXZ]|LZ)|NLTIM\w*", seconds=1, origin=None),
    _Clock(
        r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(?:[BE]|IS)8601DA|(?:WEEK|WORD)DAT[EX]|NLDATE\w*"
        r"|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAY|WEEK[UVW]|YEAR|YYMON|YYWEEK[UVW]|MINGUO|NENGO"
        r"|HDATE|HEBDATE|PDJUL[GI]|[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)",
        seconds=_DAY,
        origin="1960-01-01",
    ),
)
_STATA_CLOCKS = (
    _Clock(r"%-?TC.*", seconds=0.001, origin="1960-01-01"),
    _Clock(r"%-?T?D.*", seconds=_DAY, origin="1960-01-01"),
)
_SPSS_CLOCKS = (
    _Clock(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", seconds=1, origin="1582-10-14"),
    _Clock(r"[DM]?TIME", seconds=1, origin=None),
)


def _timed(name: str, column: pd.Series, column_format: str, clocks: Sequence[_Clock]) -> pd.Series:
    """Numbers as dates, if their format says that they are. A duration stays the number that it is."""
    format_name = column_format.upper().rstrip("0123456789. \0")  # without its width
    clock = next((clock for clock in clocks if re.fullmatch(clock.formats, format_name)), None)
    if clock is None or column.dtype.kind not in "fiu":
        return column
    if clock.origin is None:
        warn(
            f"{name!r} has the format {format_name}, so it counts seconds. Beside dates, divide it by {_DAY}.",
            DataWarning,
        )
        return column
    seconds = column.to_numpy(float) * clock.seconds
    is_missing = np.isnan(seconds)
    if np.any(np.abs(seconds) > _MOST_SECONDS):
        raise DataError(f"{name!r} has the format {format_name}, but holds numbers too large for a date.")
    microseconds = np.round(np.where(is_missing, 0, seconds) * 1e6).astype(np.int64)
    elapsed = microseconds.astype("timedelta64[us]")
    return pd.Series(np.datetime64(clock.origin, "us") + elapsed).mask(is_missing)


def _first_days(counts: np.ndarray, period: str) -> np.ndarray:
    """Of Stata's weeks, months, quarters, half years or years, in days from 1960."""
    days = np.zeros_like(counts)
    if period == "w":  # every year has 52, of which the last is longer
        months = 12 * (counts // 52)
        days = 7 * (counts % 52)
    elif period == "y":
        months = 12 * (counts - 1960)
    else:
        months = _MONTHS_IN_PERIOD[period] * counts
    month_starts = (np.datetime64("1960-01") + months.astype("timedelta64[M]")).astype("datetime64[D]")
    return (month_starts - np.datetime64("1960-01-01")).astype(np.int64) + days


def sas_timed(name: str, column: pd.Series, column_format: str) -> pd.Series:
    return _timed(name, column, column_format, _SAS_CLOCKS)


def spss_timed(name: str, column: pd.Series, column_format: str) -> pd.Series:
    return _timed(name, column, column_format, _SPSS_CLOCKS)


def stata_timed(name: str, column: pd.Series, column_format: str) -> pd.Series:
    """A period that is longer than a day stands for its first day."""
    period = re.match(r"%-?t([wmqhy])", column_format)
    if period is None:
        return _timed(name, column, column_format, _STATA_CLOCKS)
    days = _first_days(column.fillna(0).to_numpy(np.int64), period[1])
    return _timed(name, pd.Series(days).mask(column.isna()), "%td", _STATA_CLOCKS)
