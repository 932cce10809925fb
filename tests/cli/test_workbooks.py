"""Workbooks written by openpyxl and xlwt."""

import datetime
import sys
import zipfile

import openpyxl
import pytest
import xlwt
from openpyxl.utils.cell import range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH

TIMES = [["time"], [1], [2], [3]]


def write_xlsx(path, sheets, hidden, merged, number_format, from_1904):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if from_1904:
        book.epoch = MAC_EPOCH
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for row in sheet.iter_rows():
            for cell in row:
                cell.number_format = number_format
        for span in merged:
            sheet.merge_cells(span)
    book.save(path)


def write_xls(path, sheets, hidden, merged, number_format, from_1904):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    style = xlwt.easyxf(num_format_str=number_format)
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        sheet.visibility = int(name in hidden)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if str(value).startswith("#"):
                    sheet.row(i).set_cell_error(j, value)
                else:
                    sheet.write(i, j, xlwt.Formula(value[1:]) if str(value).startswith("=") else value, style)
        for left, top, right, bottom in map(range_boundaries, merged):
            sheet.merge(top - 1, bottom - 1, left - 1, right - 1)
    book.save(path)


@pytest.fixture(params=["xlsx", "xls"])
def workbook(request, tmp_path):
    def write(sheets, hidden=(), merged=(), number_format="General", from_1904=False):
        path = tmp_path / f"trial.{request.param}"
        writer = write_xlsx if request.param == "xlsx" else write_xls
        writer(path, sheets if isinstance(sheets, dict) else {"Data": sheets}, hidden, merged, number_format, from_1904)
        return path

    return write


only_xlsx = pytest.mark.parametrize("workbook", ["xlsx"], indirect=True)
only_xls = pytest.mark.parametrize("workbook", ["xls"], indirect=True)


def edit_xml(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[part] = parts[part].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def at_risk(curve):
    return [row["at_risk"] for row in curve]


def test_flags_errors_and_numbers_as_labels(workbook, run):
    rows = [["time", "event", "arm"], [1.5, True, 1], [2, False, 1], ["#DIV/0!", True, 1], [4, True, "#REF!"]]
    curve = run.curve(workbook([*rows, [5, 1, "B"]]), "Surv(time, event) ~ I(arm == '1')")
    assert [(row["time"], row["survival"]) for row in curve] == [(5, 0), (1.5, 0.5), (2, 0.5)]
    assert "Dropped 2 of 5" in run.warnings


@pytest.mark.parametrize("from_1904, serial", [(False, 43538), (True, 42076)])
def test_dates_in_both_systems(from_1904, serial, workbook, run):
    rows = [["entry", "exit"], [serial, "2019-04-02"], [serial + 0.25, serial + 1], ["20.03.2019", serial + 8]]
    path = workbook(rows, number_format="dd/mm/yyyy hh:mm", from_1904=from_1904)  # the serial is 14 March 2019
    assert run.times(path, "Surv(exit - entry) ~ 1") == [0.75, 2, 19]


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm", "mm:ss"])
@pytest.mark.parametrize("from_1904", [False, True])
def test_durations_are_days(number_format, from_1904, workbook, run):
    path = workbook(
        [["time"], [0.25], [1.5], [59.5], [60], [60.5], [61], [70]], number_format=number_format, from_1904=from_1904
    )
    assert run.times(path, "Surv(time) ~ 1") == [0.25, 1.5, 59.5, 60, 60.5, 61, 70]


def test_a_date_is_not_a_time(workbook, run):
    path = workbook([["time"], [datetime.date(2019, 3, 14)]], number_format="d-mmm-yy")
    assert "holds dates" in run.refusal(path, "Surv(time) ~ 1")


def test_a_merged_cell_counts_in_each_row(workbook, run):
    rows = [["time", "arm"], [1, "A"], [2, None], [], [3, None], [4, "B"], [5, None]]
    assert at_risk(run.curve(workbook(rows, merged=["B2:B5"]), "Surv(time) ~ arm")) == [3, 2, 1, 1]
    assert "B2:B5" in run.warnings and "Dropped 1 of 5" in run.warnings


def test_a_merged_cell_counts_in_each_column(workbook, run):
    rows = [["time", "left", "right"], [1, 5, None], [2, 1, 3]]
    assert run.times(workbook(rows, merged=["B2:C2"]), "Surv(time + left + right) ~ 1") == [6, 11]


def test_records_that_are_two_rows_high_count_once(workbook, run):
    path = workbook([["time", "event"], [1, 1], [], [2, 1], []], merged=["A2:A3", "B2:B3", "A4:A5", "B4:B5"])
    assert at_risk(run.curve(path, "Surv(time, event) ~ 1")) == [2, 1]


def test_merged_titles_headers_and_captions(workbook, run):
    rows = [["A trial"], ["arm", "Outcome"], [None, "time", "event"], ["A", 1, 1], ["A", 2, 1], ["Source: registry"]]
    path = workbook(rows, merged=["A1:C1", "A2:A3", "B2:C2", "A6:C6"])
    assert run.times(path, "Surv(time, event) ~ arm") == [1, 2]
    path = workbook([["time", "dose", "unit"], [None, "mg"], [1, 5]], merged=["A1:A2"])
    assert run.times(path, "Surv(time) ~ 1") == [1]


def test_a_merged_footnote_is_not_data(workbook, run):
    rows = [["id", "time", "arm"], [1, 1, "A"], [2, 2, "A"], ["Source: registry"]]
    assert run.times(workbook(rows, merged=["A4:B4"]), "Surv(time) ~ arm") == [1, 2]


def test_a_hidden_sheet_is_passed_over(workbook, run):
    path = workbook({"Old": [["time"], [9]], "Data": TIMES}, hidden=["Old"])
    assert run.times(path, "Surv(time) ~ 1") == [1, 2, 3]
    assert run.times(path, "Surv(time) ~ 1", "--sheet", 1) == [1, 2, 3]
    assert "sheet 1 was taken to be 'Data'" in run.warnings
    assert run.times(path, "Surv(time) ~ 1", "--sheet", 2) == [1, 2, 3]
    assert run.times(path, "Surv(time) ~ 1", "--sheet", "old") == [9]


def test_a_hidden_sheet_is_never_read_in_silence(workbook, run):
    path = workbook({"Data": TIMES, "Old": [["time", "event", "days"], [9, 1, 8]]}, hidden=["Old"])
    assert "hidden sheet 'Old'" in run.refusal(path, "Surv(time, event) ~ 1")
    assert run.times(path, "Surv(days) ~ 1") == [8]
    assert "hidden sheet 'Old'" in run.warnings


def test_uncalculated_formulas_matter_only_in_wanted_columns(workbook, run):
    path = workbook([["weeks", "days"], [1, "=7*A2"], [2, "=7*A3"]])
    assert "cell B2 of 'days' has no saved value" in run.refusal(path, "Surv(days) ~ 1")
    assert run.times(path, "Surv(weeks) ~ 1") == [1, 2]


@only_xlsx
def test_the_saved_values_of_formulas(workbook, run):
    def saved(cell):
        path = workbook([["time"], [1], ["=A2+1"], [5]])
        edit_xml(path, "xl/worksheets/sheet1.xml", '<c r="A3"><f>A2+1</f><v></v></c>', cell)
        return path

    assert run.times(saved('<c r="A3"><f>A2+1</f><v>2</v></c>'), "Surv(time) ~ 1") == [1, 2, 5]
    for cell in ("<c><f>A2+1</f></c>", '<c r="A3" t="str"><f>A2+1</f></c>', '<c r="A3"><f>A2+1</f><v>0</v></c>'):
        assert "cell A3" in run.refusal(saved(cell), "Surv(time) ~ 1")
    for cell, times in [
        ('<c r="A3" t="str"><f>""</f><v></v></c>', [2, 6]),
        ('<c r="A3"><f>0</f><v>0</v></c>', [1, 2, 6]),
    ]:
        path = saved(cell)
        edit_xml(path, "xl/workbook.xml", 'fullCalcOnLoad="1"', "")  # as a spreadsheet program saves it
        assert run.times(path, "Surv(time + 1) ~ 1") == times


@only_xls
def test_a_formula_without_a_value_among_numbers(workbook, run):
    assert run.times(workbook([["time", "id"], [1, 1], ["=A2+1", 2]]), "Surv(time) ~ 1") == [1]
    assert "A3" in run.warnings and "never calculated" in run.warnings
    assert run.times(workbook([["time"], [1], ["=A2+1"]]), "Surv(time) ~ 1") == [1]
    assert "A3" in run.warnings


@only_xlsx
@pytest.mark.parametrize("label", [None, "Total"])
def test_a_row_of_uncalculated_totals_is_left_out(label, workbook, run):
    rows = [["arm", "time", "event"], ["A", 1, 1], ["A", 2, 1], [label, "=SUM(B2:B3)", "=SUM(C2:C3)"]]
    assert run.times(workbook(rows), "Surv(time, event) ~ arm") == [1, 2]
    assert "The last row, 4, was left out" in run.warnings


def test_totals_that_were_saved_as_text_are_left_out(workbook, run):
    rows = [["time", "arm"], [1, "A"], [2, "A"], [" =SUM(A2:A3)", None]]  # the space keeps it from being a formula
    assert run.times(workbook(rows), "Surv(time) ~ arm") == [1, 2]
    assert "The last row, 4, was left out" in run.warnings


@only_xlsx
def test_a_last_record_is_not_taken_for_totals(workbook, run):
    path = workbook([["time", "event"], [1, 1], ["=A2+1", 1]])
    assert "cell A3" in run.refusal(path, "Surv(time, event) ~ 1")


def test_a_table_of_nothing_but_uncalculated_formulas(workbook, run):
    assert "cell A2 of 'time' has no saved value" in run.refusal(workbook([["time"], ["=1+1"]]), "Surv(time) ~ 1")


@only_xlsx
def test_a_sheet_that_understates_its_size(workbook, run):
    path = workbook(TIMES)
    edit_xml(path, "xl/worksheets/sheet1.xml", 'ref="A1:A4"', 'ref="A1:A2"')
    assert run.times(path, "Surv(time) ~ 1") == [1, 2, 3]


@only_xls
def test_remarks_of_the_reader_go_to_standard_error(workbook, run):
    path = workbook(TIMES)
    path.write_bytes(path.read_bytes() + b"\r\n")
    assert run.times(path, "Surv(time) ~ 1") == [1, 2, 3]
    assert "file size" in run.warnings


def test_damaged_and_empty_workbooks(workbook, run):
    path = workbook(TIMES)
    path.write_bytes(path.read_bytes()[:2000])
    assert "not a readable Excel spreadsheet" in run.refusal(path, "Surv(time) ~ 1")
    for rows in ([], [["time"]]):
        assert "no rows" in run.refusal(workbook(rows), "Surv(time) ~ 1")


def test_the_extra_is_named(workbook, run, monkeypatch):
    path = workbook(TIMES)
    monkeypatch.setitem(sys.modules, "openpyxl.reader.excel", None)
    monkeypatch.setitem(sys.modules, "xlrd", None)
    assert "jaxsurv[excel]" in run.refusal(path, "Surv(time) ~ 1")
