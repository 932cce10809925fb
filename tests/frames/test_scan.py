import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import close, cohort, same_fit

import jaxsurv as js

FORMULA = "Surv(time, event) ~ bs(x, df=4) + center(arm) + g"


@pytest.fixture
def data():
    """Sorted by outcome, with a level that sorts first but appears last."""
    frame = cohort(12_000).sort_values(["event", "time"], ignore_index=True)
    frame["g"] = np.where((frame.index > 11_000) & (frame.index % 2 == 0), "a", np.where(frame.index % 3, "b", "c"))
    return frame.assign(site="s" + (frame.index % 97).astype(str), w=1 + frame.index % 2)


@pytest.fixture
def folder(data, tmp_path):
    for k in range(4):
        data[3000 * k : 3000 * (k + 1)].to_parquet(tmp_path / f"part{k}.parquet", row_group_size=1700)
    (tmp_path / "_SUCCESS").touch()
    return tmp_path


@pytest.mark.parametrize(
    "options",
    [{"cluster": "site"}, {"family": js.spline(1), "weights": "w", "robust": True}, {"family": js.piecewise([1, 2])}],
)
def test_a_scan_gives_the_fit_in_memory(options, data, folder):
    got, want = js.fit(FORMULA, js.scan(folder), **options), js.fit(FORMULA, data, **options)
    same_fit(got, want, 2e-6)
    assert got.coef.index.equals(want.coef.index) and (got.n_obs, got.n_events) == (want.n_obs, want.n_events)
    close(got.standardise(js.scan(folder), times=[2]), want.standardise(data, times=[2]), 2e-6)


def test_knots_of_a_long_column_are_exact(tmp_path):
    data = cohort(730_000)
    data.to_parquet(tmp_path / "long.parquet")
    fit = js.fit("Surv(time, event) ~ bs(x, df=3, degree=1)", js.scan(tmp_path / "long.parquet"), "exp")
    (state,) = fit._model.encoder.factors["bs(x, df=3, degree=1)"].state.values()
    close(state["knots"][1:-1], np.quantile(data.x, [0, 1 / 3, 2 / 3, 1]), 1e-12)


def test_partitions_missing_values_and_progress(data, tmp_path, capsys):
    data.loc[[5, 9000], "x"] = np.nan
    data.to_parquet(tmp_path, partition_cols=["g"])
    with pytest.warns(js.DataWarning, match="Dropped 2 of 12,000"):
        fit = js.fit("Surv(time, event) ~ x + g", js.scan(tmp_path), progress=True)
    same_fit(fit, js.fit("Surv(time, event) ~ x + g", data.dropna()), 2e-6)
    assert "12,000/12,000" in capsys.readouterr().err


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda path, part: path.write_bytes(path.read_bytes()[:-100]), "part2.parquet is not a readable"),
        (
            lambda path, part: path.write_bytes(b"PAR1" + bytes(300) + path.read_bytes()[304:]),
            "part2.parquet is not a readable",
        ),
        (lambda path, part: part.drop(columns="x").to_parquet(path), "'x' holds nothing in .*part2"),
        (lambda path, part: part.astype({"x": str}).to_parquet(path), "'x' holds text in .*part2"),
        (
            lambda path, part: part.assign(time=part.time.mask(np.arange(len(part)) == 2500, -1)).to_parquet(path),
            "part2.parquet.*negative in row 2500",
        ),
    ],
)
def test_a_bad_file_is_named(spoil, message, folder):
    spoil(folder / "part2.parquet", pd.read_parquet(folder / "part2.parquet"))
    with pytest.raises(js.DataError, match=message):
        js.fit(FORMULA, js.scan(folder))


WORKER = """
import json, os, sys
import jax
address, rank, folder, formula = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 + int(rank))
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address,
                           cluster_detection_method="deactivate",
                           heartbeat_timeout_seconds=10)
import jaxsurv as js
fit = js.fit(formula, js.scan(folder + "/good"), cluster="site")
print(json.dumps([fit.n_obs, *fit.coef, *fit.se]), flush=True)
own = js.fit(formula, js.scan([f"{folder}/good/part{k}.parquet" for k in (int(rank), int(rank) + 2)]), cluster="site")
print(json.dumps([own.n_obs, *own.coef, *own.se]), flush=True)
try:
    js.fit(formula, js.scan(folder + "/bad"))
except js.DataError as error:
    print(error, flush=True)
if rank == "1":
    os._exit(9)
js.fit(formula, js.scan(folder + "/good"))
"""


@pytest.mark.slow
def test_two_processes_agree_and_fail_together(data, tmp_path):
    for name, frame in (("good", data), ("bad", data.assign(time=data.time.mask(data.index == 11_500, -1)))):
        (tmp_path / name).mkdir()
        for k in range(4):
            frame[3000 * k : 3000 * (k + 1)].to_parquet(tmp_path / name / f"part{k}.parquet")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    launch = lambda rank: subprocess.Popen(
        [sys.executable, "-c", WORKER, address, str(rank), str(tmp_path), FORMULA],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    )
    with launch(0) as first, launch(1) as second:
        try:
            outputs = [worker.communicate(timeout=180) for worker in (first, second)]
        finally:
            first.kill(), second.kill()
    lines = [[line for line in out.splitlines() if not line.startswith("[Gloo]")] for out, _ in outputs]
    want = js.fit(FORMULA, data, cluster="site")
    assert lines[0][:2] == lines[1][:2] != [], outputs
    for line in lines[0][:2]:
        close(json.loads(line), [12_000, *want.coef, *want.se], 2e-6)
    assert lines[0][2].startswith("On process 1") and all("negative in row 2500" in own[2] for own in lines)
    assert first.returncode != 0 and "Lost contact" in outputs[0][1]


SIMPLE = "Surv(time, status) ~ karno"


def test_numeric_keys_are_numbers_and_levels(veteran, tmp_path):
    data = veteran.assign(year=veteran.trt + 8, dose=veteran.prior / 4)
    data.to_parquet(tmp_path, partition_cols=["year", "dose"])
    for formula in (
        "Surv(time, (status == 1) & (year != 10)) ~ I(dose > 1)",
        SIMPLE + " + I(year == '9') + I(2 * dose)",
    ):
        same_fit(js.fit(formula, js.scan(tmp_path)), js.fit(formula, data))
    assert js.fit(SIMPLE + " + year", js.scan(tmp_path)).coef.index[-1][1] == "year[T.10]"


def test_links_are_followed_but_not_counted_twice(veteran, tmp_path):
    for name, rows in (("d/a", veteran[:70]), ("elsewhere", veteran[70:])):
        (tmp_path / name).mkdir(parents=True)
        rows.to_parquet(tmp_path / name / "part.parquet")
    (tmp_path / "d/b").symlink_to(tmp_path / "elsewhere")
    assert js.scan(tmp_path / "d").n_rows == 137
    with pytest.raises(js.DataError, match="counted twice"):
        js.scan(tmp_path)


@pytest.mark.parametrize("marker, name", [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")])
@pytest.mark.parametrize("root", [".", "table", "table/data"])
def test_a_table_format_is_refused_by_name(marker, name, root, veteran, tmp_path):
    for path in (tmp_path / "table" / marker, tmp_path / "table/data/part.parquet"):
        path.parent.mkdir(parents=True)
        veteran.to_parquet(path)
    with pytest.raises(js.DataError, match=name):
        js.scan(tmp_path / root)


@pytest.mark.parametrize("step", [1, -1])
def test_the_reference_level_does_not_depend_on_the_order_of_rows(step, veteran, tmp_path):
    data, terms = veteran[::step], lambda rows: js.fit(SIMPLE + " + celltype", rows).coef.index.tolist()
    chosen = data.assign(celltype=pd.Categorical(data.celltype, ["squamous", "large", "adeno", "smallcell"]))
    encoded = pa.table(
        {name: data[name] for name in ("time", "status", "karno")}
        | {"celltype": pa.array(data.celltype).dictionary_encode()}
    )
    pq.write_table(encoded, tmp_path / "encoded.parquet", row_group_size=30)
    for name in ("own", "chosen"):
        (tmp_path / name).mkdir()
    for k in (0, 30):
        data[k : k * 9 + 30].astype({"celltype": "category"}).to_parquet(tmp_path / "own" / f"{k}.parquet")
        chosen[k : k * 9 + 30].to_parquet(tmp_path / "chosen" / f"{k}.parquet")
    assert (
        terms(encoded)
        == terms(js.scan(tmp_path / "encoded.parquet"))
        == terms(js.scan(tmp_path / "own"))
        == terms(data)
    )
    assert terms(js.scan(tmp_path / "chosen")) == terms(chosen) != terms(data)
