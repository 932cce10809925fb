"""The sheets of an .xlsx file, through openpyxl, and of an .xls file, through xlrd, in one form.

A cell is text, a number, a flag, a datetime, None or `Unsaved`. A duration or a time of day is a number of days.

pandas and python-calamine give an uncalculated formula as an empty cell, so these libraries are called directly.
"""

import datetime
import enum
import functools
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Protocol
from xml.etree import ElementTree

from jaxsurv._types import Untyped

from ._reading import foreign_reader, missing_extra

XLSX_MARK = b"PK\x03\x04"
XLS_MARK = b"\xd0\xcf\x11\xe0"
KIND = "Excel spreadsheet (.xlsx or .xls)"


class Unsaved(enum.Enum):
    """A formula whose value the file does not give."""

    UNCALCULATED = enum.auto()
    EMPTY = enum.auto()  # an .xls file saves the same for an uncalculated formula and for one that gave ""


class Block(NamedTuple):
    """Merged cells. Rows and columns are counted from 0."""

    rows: range
    columns: range


class Layout(NamedTuple):
    """What the values of a sheet do not show."""

    merged: list[Block]
    uncalculated: list[tuple[int, int]]  # row and column


class Sheet(Protocol):
    name: str
    is_hidden: bool

    def rows(self) -> Iterator[list[object]]:
        """From the first row and the first column of the sheet. They may differ in length."""

    def layout(self) -> Layout: ...


@functools.lru_cache(maxsize=256)
def _shows_only_time(number_format: str) -> bool:
    """Such a cell holds a duration, even where that is more than a day."""
    codes = re.sub(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]', "", number_format.lower())
    return bool(re.search(r"[hs]|\[m", codes)) and not re.search("[dy]", codes)


def _plain_number(value: float) -> float | int:
    """A label such as 1 must not become the text 1.0."""
    return int(value) if value.is_integer() else value


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


class _XlsxSheet:
    def __init__(self, reader: Untyped, name: str, part: str) -> None:
        self._reader = reader
        self._part = part  # the name of its XML in the archive
        self._sheet = reader.wb[name]
        self._sheet.reset_dimensions()  # some programs state too small a size, which would lose rows
        self.name = name
        self.is_hidden: bool = self._sheet.sheet_state != "visible"

    def _value(self, cell: Untyped) -> object:
        value = cell.value
        if isinstance(value, float):
            return _plain_number(value)
        is_duration = isinstance(value, datetime.time | datetime.timedelta) or (
            isinstance(value, datetime.datetime) and _shows_only_time(cell.number_format)
        )
        if is_duration:  # the file holds it as ISO text
            from openpyxl.utils.datetime import to_excel

            return to_excel(value, self._reader.wb.epoch)
        return value

    def rows(self) -> Iterator[list[object]]:
        for row in self._sheet.iter_rows():
            yield [self._value(cell) for cell in row]

    def _awaits_calculation(self) -> bool:
        """A program that cannot calculate asks the next one that opens the workbook to do so."""
        settings = self._reader.archive.read(self._reader.parser.workbook_part_name)
        return bool(re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", settings))

    def layout(self) -> Layout:
        """From the sheet's XML, because openpyxl gives a cell's formula or its value, but not both."""
        from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

        content = self._reader.archive.read(self._part)
        if not re.search(rb"[<:](?:f|mergeCell)[\s/>]", content):
            return Layout([], [])
        merged = []
        results: dict[tuple[int, int], str | None] = {}  # the saved value of each formula
        row = 0
        for _, element in ElementTree.iterparse(io.BytesIO(content)):
            if _tag(element) == "mergeCell":
                left, top, right, bottom = range_boundaries(element.attrib["ref"])
                merged.append(Block(range(top - 1, bottom), range(left - 1, right)))
            elif _tag(element) == "row":
                row = int(element.get("r", row + 1))
                column = 0
                for cell in element:
                    column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                    parts = {_tag(part): part.text or "" for part in cell}
                    if "f" in parts:
                        result = parts.get("v", parts.get("is"))
                        may_be_empty = cell.get("t") in ("str", "inlineStr")
                        results[row - 1, column - 1] = result if result or may_be_empty else None
                element.clear()
        # Some such programs save 0 as the value of every formula.
        are_placeholders = set(results.values()) <= {None, "", "0"} and self._awaits_calculation()
        return Layout(merged, [place for place, result in results.items() if result is None or are_placeholders])


class _XlsSheet:
    def __init__(self, sheet: Untyped) -> None:
        self._sheet = sheet
        self.name: str = sheet.name
        self.is_hidden = bool(sheet.visibility)

    def _value(self, cell: Untyped) -> object:
        import xlrd

        book = self._sheet.book
        match cell.ctype:
            case xlrd.XL_CELL_TEXT:
                return cell.value or Unsaved.EMPTY
            case xlrd.XL_CELL_NUMBER:
                return _plain_number(cell.value)
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code.get(cell.value, "#N/A")
            case xlrd.XL_CELL_DATE:
                number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                if _shows_only_time(number_format or "") or 0 <= cell.value < 1:
                    return cell.value
                try:
                    return xlrd.xldate_as_datetime(cell.value, book.datemode)
                except OverflowError:  # no date is so far away, so the cell has a format by mistake
                    return _plain_number(cell.value)
        return None

    def rows(self) -> Iterator[list[object]]:
        for row in self._sheet.get_rows():
            yield [self._value(cell) for cell in row]

    def layout(self) -> Layout:
        merged = [
            Block(range(top, bottom), range(left, right)) for top, bottom, left, right in self._sheet.merged_cells
        ]
        return Layout(merged, [])


def _keep_durations_as_numbers(book: Untyped) -> None:
    """openpyxl would make dates of them, and gives 59 and 60 days the same one, as 29 February 1900 does not exist."""
    from openpyxl.cell.read_only import ReadOnlyCell

    if not book.worksheets:
        return
    date_styles = book._date_formats  # noqa: SLF001 (openpyxl has no public way to give a cell's number)
    for style in list(date_styles):
        cell = ReadOnlyCell(book.worksheets[0], 1, 1, None, style_id=style)
        if _shows_only_time(cell.number_format):
            date_styles.remove(style)


def _xlsx_sheets(content: bytes, path: Path) -> list[Sheet]:
    try:
        from openpyxl.reader.excel import ExcelReader
    except ImportError as error:
        raise missing_extra("excel", "a workbook", error) from None
    with foreign_reader(path, KIND):
        reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        reader.read()
        _keep_durations_as_numbers(reader.wb)
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        lost = [name for name in parts if name not in reader.wb.sheetnames]
        if lost:
            raise ValueError(f"the sheet {lost[0]!r} is listed, but is not there")
        return [_XlsxSheet(reader, sheet.title, parts[sheet.title]) for sheet in reader.wb.worksheets]


def _xls_sheets(content: bytes, path: Path) -> list[Sheet]:
    try:
        import xlrd
    except ImportError as error:
        raise missing_extra("excel", "a workbook", error) from None
    with foreign_reader(path, KIND):
        # Its default log is the standard output as that was when xlrd was imported.
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=sys.stdout)
        return [_XlsSheet(sheet) for sheet in book.sheets()]


def sheets_of(content: bytes, path: Path) -> list[Sheet]:
    return _xlsx_sheets(content, path) if content.startswith(XLSX_MARK) else _xls_sheets(content, path)
