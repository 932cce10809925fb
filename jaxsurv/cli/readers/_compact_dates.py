"""Dates that are written as one number, such as 20190314, 14032019 or 201903141200."""

import re
from typing import NamedTuple

import pandas as pd

_VALUES_SEARCHED = 1000


class CompactLayout(NamedTuple):
    """Patterns for a date that is written as one number."""

    possible: str  # the numbers that could be such a date
    parts: str  # where the separators belong


_MM = r"(?:0[1-9]|1[0-2])"
_DD = r"(?:0[1-9]|[12]\d|3[01])"
_YYYY = r"(?:19|20)\d\d"
_CLOCK = r"(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?"
_CLOCK_PARTS = r"(?:(\d\d)(\d\d)?(\d\d)?)?"
YEAR_FIRST = CompactLayout(_YYYY + _MM + _DD + _CLOCK, r"(\d{4})(\d\d)(\d\d)" + _CLOCK_PARTS)
_YEAR_LAST = CompactLayout(f"(?:{_DD}{_MM}|{_MM}{_DD}){_YYYY}{_CLOCK}", r"(\d\d)(\d\d)(\d{4})" + _CLOCK_PARTS)
_SHORT_LAYOUTS = (rf"\d\d{_MM}{_DD}", rf"{_DD}{_MM}\d\d", rf"{_MM}{_DD}\d\d", _YYYY + _MM)
# Codes for "no date", such as -9, 0, 99999999 and 99991231.
_PLACEHOLDER = r"-\d+|(\d)\1*|9999\d{4,}|\d{4}9999"


def _digits(value: object) -> str:
    return str(value).strip().removesuffix(".0")


def _padded(digits: str) -> str:
    """A number has lost its leading zero."""
    return "0" * (len(digits) % 2) + digits


def _sample(column: pd.Series) -> list[str]:
    """Distinct values, without placeholders, which may fill most of a column of dates."""
    if column.dtype.kind not in "fiuO":
        return []
    distinct = map(_digits, column.dropna().unique()[:_VALUES_SEARCHED])
    return [digits for digits in distinct if not re.fullmatch(_PLACEHOLDER, digits)]


def could_be_short_dates(column: pd.Series) -> bool:
    """Whether it holds numbers such as 190314, with the parts in any of the three orders, or such as 201903."""
    sample = _sample(column)
    has_six_digits = any(len(digits) == 6 for digits in sample)
    return has_six_digits and any(
        all(re.fullmatch(layout, digits.zfill(6)) for digits in sample) for layout in _SHORT_LAYOUTS
    )


def compact_layout(column: pd.Series) -> CompactLayout | None:
    """The one that at least half of the distinct values have."""
    sample = _sample(column)
    for layout in (YEAR_FIRST, _YEAR_LAST):
        n_dates = sum(bool(re.fullmatch(layout.possible, _padded(digits))) for digits in sample)
        if n_dates and n_dates >= len(sample) / 2:
            return layout
    return None


def _separated(digits: str, layout: CompactLayout) -> str:
    match = re.fullmatch(layout.parts, _padded(digits))
    if match is None:
        return digits
    parts = match.groups("00")
    date = "-".join(parts[:3])
    return f"{date} {':'.join(parts[3:])}" if match[4] else date


def with_separators(column: pd.Series, layout: CompactLayout) -> pd.Series:
    """As text, such as 2019-03-14 12:00:00."""
    separated = {value: _separated(_digits(value), layout) for value in column.dropna().unique()}
    return column.astype(object).map(separated).astype(object)
