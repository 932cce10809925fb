"""Files of SAS, Stata and SPSS. pyreadstat and pandas write them, except for .sas7bdat, which pyreadstat checks."""

import gzip
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

TIME = "Surv(time) ~ 1"
SAS_DAY = 21622  # 14 March 2019, counted from 1960
SPSS_DAY = SAS_DAY + 137775  # counted from 14 October 1582


def frame_of(columns):
    kind = lambda values: object if isinstance(values[0], str) else float
    return pd.DataFrame({name: pd.Series(values, dtype=kind(values)) for name, values in columns.items()})


def xport(path, columns, formats=None, version=5, name="TRIAL"):
    pyreadstat.write_xport(
        frame_of(columns), str(path), table_name=name, file_format_version=version, variable_format=formats
    )
    return path


def sas7bdat(path, columns, formats=None, encoding_code=0, n_deleted=0):
    """Of 32 bits and little-endian, with a page of descriptions and a page of rows. Each value takes 8 bytes."""
    page_size = 4096
    n_columns = len(columns)
    rows = list(zip(*columns.values(), strict=True))
    words = [word for name in columns for word in (name, (formats or {}).get(name, ""))]
    text = bytes(28) + b"".join(word.encode().ljust(12) for word in words)
    places = [struct.pack("<3H", 0, 28 + 12 * k, len(word)) for k, word in enumerate(words)]
    kinds = [2 if isinstance(value, bytes) else 1 for value in rows[0]]
    listing = lambda items: struct.pack("<H6x", len(items) + 8) + items + bytes(8)
    records = [
        b"\xf7\xf7\xf7\xf7" + struct.pack("<16x3I4xI440x", 8 * n_columns, len(rows), n_deleted, n_columns),
        b"\xf6\xf6\xf6\xf6" + struct.pack("<I4x", n_columns),
        b"\xfd\xff\xff\xff" + struct.pack("<H", len(text)) + text[2:] + bytes(8),
        b"\xff\xff\xff\xff" + listing(b"".join(place + bytes(2) for place in places[::2])),
        b"\xfc\xff\xff\xff" + listing(b"".join(struct.pack("<2I2xBx", 8 * k, 8, kind) for k, kind in enumerate(kinds))),
        *(b"\xfe\xfb\xff\xff" + bytes(30) + place + bytes(12) for place in places[1::2]),
    ]
    starts = 512 + np.cumsum([0, *map(len, records)])
    pointers = b"".join(struct.pack("<2I4x", starts[k], len(record)) for k, record in enumerate(records))
    descriptions = (struct.pack("<16x3H2x", 0, len(records), len(records)) + pointers).ljust(512, b"\0")
    cells = [cell.ljust(8) if isinstance(cell, bytes) else struct.pack("<d", cell) for row in rows for cell in row]
    pages = [descriptions + b"".join(records), struct.pack("<16x3H2x", 256, len(rows), 0) + b"".join(cells)]
    header = bytearray(1024)
    header[12:40] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011 2222002222010231")
    header[70] = encoding_code
    header[196:224] = struct.pack("<3I8x8s", len(header), page_size, len(pages), b"9.0401M0")
    path.write_bytes(header + b"".join(page.ljust(page_size, b"\0") for page in pages))
    return path


def replace(path, old, new):
    assert path.read_bytes().count(old) == 1
    path.write_bytes(path.read_bytes().replace(old, new))


def cut(path, n_bytes):
    path.write_bytes(path.read_bytes()[:-n_bytes])
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trial"


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("n_rows", [1, 2, 3, 5, 6, 10])
def test_blank_text_at_the_end_of_a_transport_file_is_not_padding(version, n_rows, path, run):
    times = list(range(1, n_rows + 1))
    xport(path, {"TIME": times, "NOTE": ["moved to another country", *[""] * (n_rows - 1)]}, version=version)
    assert run.times(path, TIME) == times


def test_the_numbers_of_a_transport_file(path, run):
    values = [-118.625, 0, 0.1, 2**-10, 123456.125]
    assert run.times(xport(path, {"TIME": values}), "Surv(abs(time)) ~ 1") == sorted(map(abs, values))
    assert run.times(xport(path, {"TIME": values[:2]}), "Surv(time + 200) ~ 1") == [81.375, 200]


@pytest.mark.parametrize("code", [b".", b"_", b"A", b"Z"])
def test_special_missing_values_of_a_transport_file(code, path, run):
    xport(path, {"TIME": [1, 2]})
    replace(path, bytes.fromhex("4120000000000000"), code + bytes(7))
    assert run.times(path, TIME) == [1]
    assert "Dropped 1 of 2" in run.warnings


def test_short_numbers_in_a_transport_file(path, run):
    xport(path, {"TIME": [1]})
    replace(path, struct.pack(">4h", 1, 0, 8, 1), struct.pack(">4h", 1, 0, 3, 1))
    path.write_bytes(path.read_bytes()[:-80] + bytes.fromhex("411800 426400 2e0000").ljust(80))
    assert run.times(path, TIME) == [1.5, 100]


def test_long_names_and_labels_of_version_8(path, run):
    frame = frame_of({"days_to_relapse": [1, 2]})
    pyreadstat.write_xport(frame, str(path), column_labels=["A long label. " * 9], file_format_version=8)
    assert run.times(path, "Surv(days_to_relapse) ~ 1") == [1, 2]


@pytest.mark.parametrize("version", [5, 8])
def test_the_data_sets_of_a_transport_file_stay_apart(version, path, run):
    first = xport(path, {"TIME": [1, 2]}, version=version, name="ADTTE").read_bytes()
    second = xport(path, {"TIME": [7], "AGE": [60]}, version=version, name="ADSL").read_bytes()
    path.write_bytes(first + second[240:])  # without the three cards that describe the library
    assert "'ADTTE', 'ADSL'. Choose one with --sheet" in run.refusal(path, TIME)
    assert run.times(path, TIME, "--sheet", "adtte") == [1, 2]
    assert run.times(path, TIME, "--sheet", 2) == [7]
    assert run.times(path, "Surv(age) ~ 1") == [60]


@pytest.mark.parametrize("n_bytes", [1, 24, 80, 500, 700])
def test_a_transport_file_that_was_cut_short(n_bytes, path, run):
    xport(path, {"TIME": range(20), "A": range(20), "B": range(20)})
    assert "cut short" in run.refusal(cut(path, n_bytes), TIME)


@pytest.mark.parametrize("write", [xport, sas7bdat])
@pytest.mark.parametrize("date_format", ["DATE", "YYMMDD", "E8601DA", "IS8601DA"])
def test_the_dates_and_times_of_sas(write, date_format, path, run):
    columns = {"entry": [SAS_DAY, np.nan], "exit": [86400 * (SAS_DAY + 2.5)] * 2, "clock": [6 * 3600] * 2}
    write(path, columns, {"entry": date_format, "exit": "DATETIME", "clock": "TIME"})
    assert run.times(path, "Surv(exit - entry + 1) ~ 1") == [3.5]
    assert run.times(path, "Surv(exit - (entry + clock / 86400)) ~ 1") == [2.25]
    assert run.times(path, "Surv(clock) ~ 1") == [21600]
    assert "counts seconds" in run.warnings
    assert run.times(path, "Surv(exit.dt.year + exit.dt.day) ~ 1") == [2019 + 16]


def test_dates_that_sas_holds_as_text(path, run):
    xport(path, {"RFSTDTC": ["2019-03-14", ""], "DTHDTC": ["2019-04-02T12:00", "2019-04-02"]})
    assert run.times(path, "Surv(DTHDTC - RFSTDTC) ~ 1") == [19.5]


def test_pyreadstat_reads_the_sas7bdat_of_these_tests(path):
    stored, _ = pyreadstat.read_sas7bdat(str(sas7bdat(path, {"day": [SAS_DAY], "arm": [b"A"]}, {"day": "DATE"})))
    assert [str(value) for value in stored.iloc[0]] == ["2019-03-14", "A"]


@pytest.mark.parametrize(
    "stored, code, options, warns",
    [("utf-8", 0, [], False), ("cp1252", 0, [], True), ("cp1250", 60, [], False), ("cp852", 20, ["cp852"], False)],
)
def test_the_encoding_of_a_sas7bdat(stored, code, options, warns, path, run):
    sas7bdat(path, {"time": [1, 2], "town": ["Šternb".encode(stored), b"Brno"]}, encoding_code=code)
    curve = run.curve(path, "Surv(time) ~ town", *(f"--encoding={name}" for name in options))
    assert "Šternb" in curve[1].values()
    assert ("Windows-1252" in run.warnings) == warns


def test_a_sas7bdat_with_rows_lost_or_deleted(path, run):
    for n_bytes in (100, 4096):
        assert "not a readable SAS file" in run.refusal(cut(sas7bdat(path, {"time": [1, 2]}), n_bytes), TIME)
    assert "deleted" in run.refusal(sas7bdat(path, {"time": [1, 2]}, n_deleted=1), TIME)


@pytest.mark.parametrize(
    "column_format, value",
    [
        ("%td", SAS_DAY + 109),
        ("%-tdCCYY-NN-DD", SAS_DAY + 109),
        ("%d", SAS_DAY + 109),
        ("%tc", 86_400_000 * (SAS_DAY + 109)),
        ("%tC", 86_400_000 * (SAS_DAY + 109)),
        ("%tm", 59 * 12 + 6),
        ("%tq", 59 * 4 + 2),
        ("%th", 59 * 2 + 1),
    ],
)
def test_the_dates_of_stata(column_format, value, path, run):
    frame = frame_of({"entry": [SAS_DAY] * 2, "exit": [value, np.nan]})  # 1 July 2019
    pyreadstat.write_dta(frame, str(path), variable_format={"entry": "%td", "exit": column_format})
    assert run.times(path, "Surv(exit - entry) ~ 1") == [109]


def test_the_weeks_and_years_of_stata(path, run):
    frame = frame_of({"entry": [2019], "exit": [59 * 52 + 3]})
    pyreadstat.write_dta(frame, str(path), variable_format={"entry": "%ty", "exit": "%tw"})
    assert run.times(path, "Surv(exit - entry) ~ 1") == [21]


@pytest.mark.parametrize("version", [114, 117])
def test_the_encoding_of_an_old_stata_file(version, path, run):
    frame = pd.DataFrame({"time": [1], "town": pd.Categorical(["Plze?"])})
    frame.to_stata(path, version=version)
    replace(path, b"Plze?", "Plzeň".encode("cp1250"))
    assert "Plzeň" in run.curve(path, "Surv(time) ~ town", "--encoding", "cp1250")[0].values()


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_and_a_file_cut_short(write, path, run):
    frame = pd.DataFrame({"time": [1, 2, 3], "event": [1, 0, 1], "arm": [2, 1, 1]})
    write(frame, str(path), variable_value_labels={"event": {0: "alive", 1: "dead"}, "arm": {1: "usual", 2: "new"}})
    curve = run.curve(path, "Surv(time, event) ~ arm")
    assert [row["survival"] for row in curve] == [1, 0, 0]
    assert "usual" in curve[0].values()
    assert run.curve(path, "Surv(time, event == 'dead') ~ arm") == curve
    assert "not a readable" in run.refusal(cut(path, 30), TIME)


def test_the_dates_and_missing_values_of_spss(path, run):
    frame = frame_of(
        {"entry": [86400 * SPSS_DAY] * 2, "exit": [86400 * (SPSS_DAY + 1.5)] * 2, "clock": [21600] * 2, "lag": [1, 99]}
    )
    formats = {"entry": "EDATE10", "exit": "DATETIME20", "clock": "TIME8"}
    pyreadstat.write_sav(frame, str(path), variable_format=formats, missing_ranges={"lag": [99]})
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert run.times(path, "Surv(exit - entry + clock / 86400 + lag) ~ 1") == [2.75]
    assert run.times(path, "Surv(entry.dt.year + entry.dt.day) ~ 1") == [2019 + 14]


def test_only_spss_needs_an_extra(path, run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for write in (xport, sas7bdat):
        assert run.times(write(path, {"time": [1]}), TIME) == [1]
    path.write_bytes(b"$FL2")
    assert "jaxsurv[spss]" in run.refusal(path, TIME)


@pytest.mark.parametrize("name", ["trial.dta.csv", "trial.xpt.txt", "trial.sas7bdat.csv", "trial.sav.csv", "trial.xls"])
def test_text_named_after_its_source_is_text(name, tmp_path, run):
    (tmp_path / name).write_text("time\n1\n2\n")
    assert run.times(tmp_path / name, TIME) == [1, 2]
