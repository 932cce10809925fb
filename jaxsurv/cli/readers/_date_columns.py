"""Decides which columns of a file are read as dates, from what the analysis does with them.

pandas finds a date unequal to any number, and to any text in a list, without a word. So columns that meet in an
expression are read alike, and a comparison that could not come out right is refused.
"""

import re
from collections.abc import Iterable

import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn
from jaxsurv.frames._columns import plain

from ._compact_dates import YEAR_FIRST, compact_layout, could_be_short_dates, with_separators
from ._dates import ISO_DATE, distinct_text, has_open_order, is_date, read_dates
from ._reading import Dialect
from ._uses import Action, Use
from ._wanted import Wanted

_ARITHMETIC = (Action.SUBTRACT, Action.CALCULATE)
_DIFFERENCES = (Action.SUBTRACT, Action.COMPARE_SHIFTED)
_MATCHES = (Action.EQUATE, Action.LOOK_UP)
_YEAR_AND_MONTH = r"\d{4}\D\w+|\w+\D\d{4}"
_ISO_ADVICE = "as year-month-day, such as '2019-03-14'"


def _columns_in(uses: Iterable[Use], *actions: Action) -> set[str]:
    return {name for use in uses if use.action in actions for name in use.columns}


def _is_iso(text: str) -> bool:
    return bool(re.fullmatch(ISO_DATE, text))


def _is_iso_day(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", text))


def _quoted(use: Use) -> list[str]:
    return [constant for constant in use.constants if isinstance(constant, str)]


def _quoted_dates(use: Use) -> list[str]:
    """Those that show its columns to be dates. Text such as '01/02/03' that is only matched may be a label."""
    return [text for text in _quoted(use) if _is_iso(text) or (use.action is Action.ORDER and is_date(text))]


def _orders_by_month(use: Use) -> bool:
    """As in `entry >= '2019-02'` or `entry < 'Feb 2019'`."""
    return use.action is Action.ORDER and any(re.fullmatch(_YEAR_AND_MONTH, text) for text in _quoted(use))


def _are_dates(column: pd.Series) -> bool:
    return plain(column).dtype.kind == "M"


def _groups(uses: list[Use]) -> list[set[str]]:
    """The columns that meet, directly or through others."""
    groups: list[set[str]] = []
    for use in uses:
        if use.action is not Action.MEASURE:
            met = [group for group in groups if not group.isdisjoint(use.columns)]
            groups = [group for group in groups if group not in met]
            groups.append(set(use.columns).union(*met))
    return groups


def _matches_as_text(column: pd.Series, quoted: list[str]) -> bool:
    """Whether each value is a word, such as 'alive', or a date that is laid out as the quoted ones are."""
    if column.dtype.kind != "O" or _are_dates(column):
        return False
    values = distinct_text(column)
    others = [text for text in values if is_date(text) or not re.search(r"[^\W\d]", text)]
    layouts = {re.sub(r"\d", "0", text) for text in [*others, *quoted]}
    return len(layouts) == 1


def _orders_as_text(column: pd.Series, uses: list[Use]) -> bool:
    """Whether ISO days stand among words that the formula names, as in (st != 'alive') & (st <= '2019-06-30')."""
    if column.dtype.kind != "O" or any(use.action in _ARITHMETIC for use in uses):
        return False
    quoted_words = {text for use in uses for text in _quoted(use) if not _is_iso_day(text)}
    words = {value for value in column.dropna().unique() if not _is_iso_day(str(value))}
    has_only_words = all(re.search(r"[^\W\d]", str(word)) for word in words)
    return bool(words) and has_only_words and words <= quoted_words and not any(map(is_date, quoted_words))


def _wants_dates(columns: dict[str, pd.Series], uses: list[Use]) -> bool:
    """Of one group. Dates that are only labels, or only tested for being missing, stay as they are written."""
    if all(_orders_as_text(column, uses) for column in columns.values()):
        return False
    if any(use.action in (*_ARITHMETIC, Action.ORDER) for use in uses) or any(map(_are_dates, columns.values())):
        return True
    quoted = [text for use in uses for text in _quoted_dates(use)]
    return bool(quoted) and not all(_matches_as_text(column, quoted) for column in columns.values())


def _with_compact_dates(columns: dict[str, pd.Series], uses: list[Use]) -> dict[str, pd.Series]:
    """Of one group. One such column may be chance, but not if it meets a date or is subtracted from another."""
    layouts = {name: layout for name, column in columns.items() if (layout := compact_layout(column))}
    if not layouts:
        return columns
    meets_quoted_date = any(_quoted_dates(use) or _orders_by_month(use) for use in uses)
    meets_date_column = any(
        _are_dates(column) or any(map(is_date, distinct_text(column)[:10])) for column in columns.values()
    )
    is_difference = len(layouts) > 1 and any(use.action in _DIFFERENCES for use in uses)
    if not (meets_quoted_date or meets_date_column or is_difference):
        return columns
    warn(f"The numbers in {listed(layouts)} were read as dates.", DataWarning)
    return columns | {name: with_separators(columns[name], layout) for name, layout in layouts.items()}


def _warn_of_doubtful_values(frame: pd.DataFrame, uses: list[Use]) -> None:
    """Of numbers that may be dates, and of dates that may be placeholders."""
    measured = _columns_in(uses, Action.MEASURE, Action.SUBTRACT)
    ordered = _columns_in(uses, Action.ORDER)
    compact = []
    short = []
    for name in sorted(measured | ordered):
        layout = compact_layout(frame[name])
        if layout and (name in measured or layout != YEAR_FIRST):  # numbers such as 20190314 sort as their dates do
            compact.append(name)
        elif name in measured and could_be_short_dates(frame[name]):
            short.append(name)
        elif name in measured and _are_dates(frame[name]) and (plain(frame[name]).dt.year == 9999).any():
            warn(f"{name!r} has dates in the year 9999, which count as real dates.", DataWarning)
    if compact or len(short) > 1:  # six digits are too often a real number for one column to raise a doubt
        names = listed([*compact, *short])
        warn(f"The values of {names} were read as numbers. If they are dates, write them with separators.", DataWarning)


def _check_quoted_date(text: str, name: str, dates: pd.Series) -> None:
    """pandas would take '01.02.2020' to have its month first, whatever the file's order."""
    moment = pd.NaT if has_open_order(text) else pd.to_datetime(text, errors="coerce")
    if moment is pd.NaT:
        raise DataError(f"In a formula, write the date {text} {_ISO_ADVICE}, and check that there is such a day.")
    if getattr(moment, "tz", None) and dates.dt.tz is None:
        raise DataError(f"{text} has a time zone, but the times in {name!r} have none.")


def _check_comparison(frame: pd.DataFrame, use: Use) -> None:
    """`frame` has its dates read."""
    dated = [name for name in use.columns if _are_dates(frame[name])]
    if not dated:
        filled = [name for name in use.columns if frame[name].notna().any()]
        quoted = _quoted_dates(use)
        if filled and quoted:
            examples = listed(frame[filled[0]].dropna().unique().tolist(), 3)
            raise DataError(f"{filled[0]!r} is compared with the date {quoted[0]}, but holds {examples}.")
        return
    name = dated[0]
    for text in filter(is_date, _quoted(use)):
        _check_quoted_date(text, name, plain(frame[name]))
    if use.action in _MATCHES:
        numbers = [constant for constant in use.constants if isinstance(constant, int | float)]
        if numbers:
            raise DataError(f"{name!r} holds dates, but is compared with a number. Quote a date {_ISO_ADVICE}.")


def _for_look_up(name: str, dates: pd.Series, uses: list[Use]) -> pd.Series:
    """As ISO text, with the formula's spelling of the dates that it quotes. Only text is found in a list of text."""
    own_uses = [use for use in uses if name in use.columns and use.action is not Action.MEASURE]
    quoted = {text for use in own_uses for text in _quoted(use) if is_date(text)}
    is_midnight = dates == dates.dt.normalize()
    sorts_as_text = is_midnight[dates.notna()].all() and all(map(_is_iso_day, quoted))
    needs_dates = any(
        use.action in _ARITHMETIC or len(use.columns) > 1 or (use.action is Action.ORDER and not sorts_as_text)
        for use in own_uses
    )
    has_two_spellings = len(set(map(pd.Timestamp, quoted))) < len(quoted)
    if needs_dates or has_two_spellings:
        raise DataError(
            f"The dates in {name!r} cannot be looked up in a list while the formula has other uses for them. "
            f"Compare them one by one, as in ({name} == '2019-03-14') | ({name} == '2019-04-02')."
        )
    spelled = dates.astype(str).astype(object).mask(is_midnight, dates.dt.strftime("%Y-%m-%d"))
    for text in quoted:
        spelled = spelled.mask(dates == text, text)
    return spelled.mask(dates.isna(), None)


def _check_labels(name: str, column: pd.Series, uses: list[Use]) -> None:
    """Of a column that stays text. If it is all ISO dates, a date that is quoted in another way would match none."""
    quoted = [text for use in uses if use.action in _MATCHES for text in _quoted(use)]
    others = [text for text in quoted if (is_date(text) or re.fullmatch(r"\d{8}", text)) and not _is_iso(text)]
    values = distinct_text(column) if others else []
    if values and all(map(_is_iso, values)):
        raise DataError(f"In a formula, write the date {others[0]} {_ISO_ADVICE}, to compare it with {name!r}.")


def with_dates(frame: pd.DataFrame, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    """Reads the dates in the columns that the analysis calculates with, or compares with a date."""
    header = tuple(frame.columns)
    uses = [use for use in wanted.uses(header) if use.columns and set(use.columns) <= set(header)]
    candidates: dict[str, pd.Series] = {}
    for group in _groups(uses):
        columns = {name: frame[name] for name in header if name in group}
        group_uses = [use for use in uses if use.action is not Action.MEASURE and use.columns[0] in group]
        if _wants_dates(columns, group_uses):
            candidates |= _with_compact_dates(columns, group_uses)
        else:
            for name, column in columns.items():
                _check_labels(name, column, group_uses)

    converted = read_dates(candidates, _columns_in(uses, Action.SUBTRACT), dialect)
    if converted:
        frame = pd.DataFrame(dict(frame.items()) | converted)
    for use in uses:
        if use.columns[0] in candidates:
            _check_comparison(frame, use)
    _warn_of_doubtful_values(frame, uses)

    looked_up = [name for name in sorted(_columns_in(uses, Action.LOOK_UP)) if _are_dates(frame[name])]
    spelled = {name: _for_look_up(name, plain(frame[name]), uses) for name in looked_up}
    return pd.DataFrame(dict(frame.items()) | spelled) if spelled else frame
