"""Dates as people write them. Each is rewritten in ISO form, which pandas then reads.

Whether 01/02/2020 is in January or in February cannot be told from the cell. It is settled once for all the dates of an
analysis that have the same separator, by those that can be read in only one way, or by the user.
"""

import datetime
import functools
import re
import unicodedata
from collections.abc import Container, Iterable
from itertools import chain
from typing import NamedTuple

import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn

from ._missing import BLANKS
from ._reading import DateOrder, Dialect

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)

_ZONE = r"Z|UTC|[+-]\d\d(?::?\d\d)?"
ISO_DATE = rf"\d{{4}}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?(?:{_ZONE}))?)?"

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<month>[^\W\d_]{3,}?)"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"(?: de | of |[-/.,' ]{0,3})"
_CLOCK = (
    r"(?:(?:,? |[T:_]| at )(?P<hour>\d\d?)[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    rf"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?P<zone>GMT|{_ZONE}))?)?"
)
# In the last of these, the day and the month may have to be swapped.
_LAYOUTS = [
    re.compile(_WEEKDAY + date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",  # 2019/3/14
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",  # 2019-Mar-14
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",  # 14MAR2019
        rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",  # March 14, 2019
        rf"(?P<day>\d\d?)(?P<separator>[-/. ]) ?(?P<month>\d\d?)(?P=separator) ?{_YEAR}\.?",  # 14.03.2019
    )
]
_ORDER_OPTIONS = "--day-first, --month-first or --year-first"


class _Date(NamedTuple):
    """The parts of one cell, with the day taken to come before the month where both are numbers."""

    text: str
    column: str
    year: str
    month: int
    day: int
    clock: str  # the time of day and its zone in ISO form, or nothing
    separator: str | None  # only if the order of day and month is open
    starts_with_day: bool

    def __str__(self) -> str:
        return f"{self.text} in {self.column!r}"


@functools.lru_cache(maxsize=256)
def _month_number(word: str) -> int | None:
    """Of a number, a name, or the start of a name that only one month has."""
    if word.isdigit():
        return int(word)
    start = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", word.lower()))
    numbers = [number for number, names in enumerate(_MONTHS, 1) if f" {start}" in f" {names}"]
    return numbers[0] if len(numbers) == 1 else None


def _iso_clock(match: re.Match[str]) -> str | None:
    """None if there is no such time of day."""
    if match["hour"] is None:
        return ""
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    second = (match["second"] or "00").replace(",", ".")
    zone = (match["zone"] or "").upper().replace("GMT", "Z")
    return f"T{hour:02}:{match['minute']}:{second}{zone}"


def _parsed(text: str, column: str) -> _Date | None:
    tidy = " ".join(text.split())
    for layout in _LAYOUTS:
        match = layout.fullmatch(tidy)
        if match is None:
            continue
        month = _month_number(match["month"])
        clock = _iso_clock(match)
        if month is None or clock is None:
            return None
        separator = match.groupdict().get("separator")
        starts_with_day = match.start("day") < match.start("month")
        return _Date(text, column, match["year"], month, int(match["day"]), clock, separator, starts_with_day)
    return None


def is_date(text: str) -> bool:
    return _parsed(text, "") is not None


def has_open_order(text: str) -> bool:
    """Whether it is a date such as 01.02.2020, whose layout does not say which number is the month."""
    date = _parsed(text, "")
    return date is not None and date.separator is not None


def from_iso(name: str, iso: pd.Series, written: pd.Series) -> pd.Series:
    """The dates that the text `iso` holds. Messages quote them as they were `written`."""
    iso = iso.str.replace("UTC", "Z")
    is_present = iso.notna()
    is_zoned = iso[is_present].str.contains(rf":\d\d(?:\.\d+)? ?(?:{_ZONE})$").astype(bool)
    if is_zoned.any() and not is_zoned.all():
        example = written[is_present][~is_zoned].iloc[0]
        raise DataError(f"Some times in {name!r} have a time zone, but {example} has none.")
    dates = pd.to_datetime(iso, format="ISO8601", utc=bool(is_zoned.any()), errors="coerce")
    impossible = written[is_present & dates.isna()]
    if len(impossible):
        raise DataError(f"{name!r} holds impossible dates: {listed(impossible, 3)}.")
    return dates


def _settled_order(dates: list[_Date]) -> DateOrder:
    """Of dates that are all numbers, with one separator, and that do not start with a year of four digits."""
    for date in dates:
        if date.day > 31 and len(date.year) == 2:
            raise DataError(f"{date} starts with neither a day nor a month. If that is its year, give --year-first.")
    day_first = next((date for date in dates if date.day > 12 >= date.month), None)
    month_first = next((date for date in dates if date.month > 12 >= date.day), None)
    if day_first and month_first:
        raise DataError(f"{day_first} has the day first, but {month_first} has the month first. Write them alike.")
    if day_first or month_first:
        return "day" if day_first else "month"
    doubtful = next((date for date in dates if date.day != date.month and date.day <= 12), None)
    if doubtful:
        options = _ORDER_OPTIONS if len(doubtful.year) == 2 else "--day-first or --month-first"
        raise DataError(f"The day and the month of {doubtful} could be swapped. Give {options}.")
    return "day"


def _in_order(date: _Date, order: DateOrder | None) -> _Date:
    """With its parts put right, given which of them is written first."""
    if order == "year" and date.starts_with_day and len(date.year) == 2:
        return date._replace(year=f"{date.day:02}", day=int(date.year))
    if date.separator is None:
        return date
    if order == "year":
        raise DataError(f"{date} does not start with its year, as --year-first says.")
    ordered = date._replace(day=date.month, month=date.day) if order == "month" else date
    if ordered.month > 12 >= ordered.day:
        raise DataError(f"{date} does not have the {order} first, as --{order}-first says.")
    return ordered


def _iso_text(date: _Date, latest_year: int) -> str:
    year = int(date.year)
    if len(date.year) == 2:
        year = latest_year - (latest_year - year) % 100
    return f"{year:04}-{date.month:02}-{date.day:02}{date.clock}"


def _warn_of_half_converted(name: str, dates: list[_Date]) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    converted = [date for date in dates if date.separator is None]
    left = [date for date in dates if date.separator is not None]
    could_be_swapped = all(date.day <= 12 for date in converted) and any(date.day != date.month for date in converted)
    if left and could_be_swapped and all(max(date.day, date.month) > 12 for date in left):
        warn(
            f"{name!r} mixes dates such as {converted[0].text} and {left[0].text}. Check that a spreadsheet has not "
            "swapped the day and the month in those of the first kind.",
            DataWarning,
        )


def distinct_text(column: pd.Series) -> list[str]:
    """The values of a column of text, without those that mean missing. Other columns give none."""
    if column.dtype.kind != "O":
        return []
    distinct = column.dropna().unique()
    return [cell for cell in distinct if isinstance(cell, str) and cell.strip().lower() not in BLANKS]


def _written_dates(name: str, column: pd.Series, is_subtracted: bool) -> list[_Date]:
    """The distinct dates in a column of text. A column that is not meant to hold dates gives none."""
    parsed = {text: _parsed(text, name) for text in distinct_text(column)}
    dates = [date for date in parsed.values() if date is not None]
    others = [text for text, date in parsed.items() if date is None]
    if others and dates:
        raise DataError(f"{name!r} holds dates such as {dates[0].text}, but also {listed(others, 3)}.")
    words = [text for text in others if not re.fullmatch(r"[-+\d.,]*\d", text) or "-" in text[1:]]
    if words and is_subtracted:
        raise DataError(
            f"{name!r} should hold numbers, or dates with a day, a month and a year, but has {listed(words, 3)}."
        )
    return dates


def _orders(dates: Iterable[_Date], given: DateOrder | None) -> dict[str | None, DateOrder | None]:
    """Which part is written first, for each separator."""
    by_separator: dict[str | None, list[_Date]] = {}
    for date in dates:
        by_separator.setdefault(date.separator, []).append(date)
    return {
        separator: given or (_settled_order(alike) if separator else None) for separator, alike in by_separator.items()
    }


def _converted(name: str, column: pd.Series, dates: list[_Date], latest_year: int | None) -> pd.Series:
    """`dates` are the distinct ones of the column, with their parts in order."""
    last_year = latest_year or datetime.date.today().year
    text = pd.Series([date.text for date in dates], dtype=object)
    iso = [_iso_text(date, last_year) for date in dates]
    distinct = from_iso(name, pd.Series(iso, dtype=object), text)
    short = next((k for k, date in enumerate(dates) if len(date.year) == 2), None)
    if short is not None and latest_year is None:
        warn(
            f"Years of two digits were taken to lie from {last_year - 99} to {last_year}, so {dates[short]} is "
            f"{iso[short][:10]}. To read them otherwise, give --latest-year or --year-first.",
            DataWarning,
        )
    positions = pd.Index(text).get_indexer(pd.Index(column, dtype=object))
    return pd.Series(distinct.array.take(positions, allow_fill=True))


def read_dates(columns: dict[str, pd.Series], subtracted: Container[str], dialect: Dialect) -> dict[str, pd.Series]:
    """Those of the columns that hold dates as text, converted."""
    written = {name: _written_dates(name, column, name in subtracted) for name, column in columns.items()}
    orders = _orders(chain.from_iterable(written.values()), dialect.date_order)
    converted = {}
    for name, dates in written.items():
        if dates:
            ordered = [_in_order(date, orders[date.separator]) for date in dates]
            converted[name] = _converted(name, columns[name], ordered, dialect.latest_year)
            _warn_of_half_converted(name, dates)
    return converted
