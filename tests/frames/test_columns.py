"""A column keeps its meaning: its labels, its order, its precision and its unit."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import close, same_fit

import jaxsurv as js

Y = "Surv(time, status) ~ "
shuffled = lambda values: values.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: js.Surv(d.time, shuffled(d.status)),
        lambda d: js.Surv.interval(d.time, shuffled(d.time + 1000)),
        lambda d: js.cox(js.Surv(d.time, d.status), shuffled(d[["karno"]])),
        lambda d: js.cox(js.Surv(d.time, d.status)[:50], shuffled(d[["karno"]][:50])),
        lambda d: js.cox(Y + "karno", {"time": d.time, "status": d.status, "karno": shuffled(d.karno)}),
        *(
            lambda d, role=role: js.cox(Y + "karno", d, **{role: shuffled(d.trt)})
            for role in ("weights", "strata", "cluster", "offset")
        ),
        lambda d: js.kaplan_meier(js.Surv(d.time, d.status), weights=shuffled(d.trt)),
        lambda d: js.fit_groups(Y + "karno", d, shuffled(d.trt)),
        lambda d: js.cox(Y + "karno", d).bootstrap(2, strata=shuffled(d.trt)),
        lambda d: js.cox(Y + "karno", d).predict(d, times=9, given=shuffled(d.trt)),
        lambda d: js.partial_log_likelihood(shuffled(d.karno), js.Surv(d.time, d.status)),
    ],
)
def test_the_same_labels_in_another_order_are_refused(call, veteran):
    with pytest.raises(js.DataError, match="same labels .* another order"):
        call(veteran)


def test_other_labels_are_paired_by_position(veteran):
    rows = veteran[::2]
    same_fit(
        js.cox(Y + "karno", rows, weights=rows.trt.reset_index(drop=True)), js.cox(Y + "karno", rows, weights="trt")
    )


@pytest.mark.parametrize("term", ["I(size >= 'medium')", "size.cat.codes"])
def test_an_ordered_category_keeps_its_order(term, veteran, tmp_path):
    data = veteran.assign(size=pd.cut(veteran.karno, [0, 40, 70, 100], labels=["small", "medium", "large"]))
    fit = js.cox(Y + f"I({term})", data)
    fit.save(tmp_path / "model.json")
    want = fit.predict(data, times=50).estimate
    for model in (fit, js.load(tmp_path / "model.json")):
        close(model.predict({"size": data["size"].tolist()}, times=50).estimate, want)
    enum = pl.from_pandas(data).with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(["small", "medium", "large"])))
    same_fit(js.cox(Y + f"I({term})", enum), fit)


def test_float32_compares_as_it_does_in_its_frame(veteran):
    data = veteran.assign(dose=np.resize(np.float32([0.05, 0.1, 0.7]), len(veteran)))
    for term, values in {"dose > 0.1": data.dose > 0.1, "dose %in% c(0.7)": data.dose == 0.7}.items():
        same_fit(js.cox(Y + f"I({term})", data), js.cox(Y + "x", data.assign(x=values)))
    fit = js.cox(Y + "C(dose)", data)
    close(
        fit.predict({"dose": [0.1, float(np.float32(0.1))]}, times=9).estimate,
        fit.predict(data[1:2], times=9).estimate[0],
    )


@pytest.mark.parametrize("stored", [np.float32, float])
@pytest.mark.parametrize("asked", [list, np.float32, lambda times: np.float32(times).tolist()])
def test_a_curve_is_read_at_its_own_times(stored, asked):
    times = [0.1, 0.3, 0.7, 0.9, 1.1]
    data = pd.DataFrame({"t": np.array(times, stored)})
    close(js.kaplan_meier("Surv(t) ~ 1", data).predict(times=asked(times)).estimate, [0.8, 0.6, 0.4, 0.2, 0])
    close(
        js.cox("Surv(t) ~ 1", data).predict(None, "cumulative_hazard", asked(times)).estimate,
        np.cumsum(1 / np.arange(5, 0, -1)),
    )
    assert js.life_table("Surv(t) ~ 1", data, asked(times)).events.tolist() == [0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations_are_days_wherever_they_appear(unit, veteran):
    days = lambda values: pd.to_timedelta(values, unit="D").astype(f"m8[{unit}]")
    start = pd.Timestamp("2020-03-01", tz="Europe/Paris") + days(veteran.age)
    data = veteran.assign(time=days(veteran.time), wait=days(veteran.diagtime), start=start)
    data["end"] = (data.start + data.time).dt.tz_convert("Asia/Tokyo")
    want = js.cox("Surv(pmin(time, 365), status) ~ log(diagtime) + I(diagtime > 5)", veteran)
    for outcome in (
        "np.minimum(time, 365)",
        "pmin(end - start, np.timedelta64(8760, 'h'))",
        "(time * 2).dt.days.clip(0, 730)",
    ):
        for frame in (data, pl.from_pandas(data), pa.Table.from_pandas(data)):
            same_fit(js.cox(f"Surv({outcome}, status) ~ log(wait) + I(wait > 5)", frame), want)
    close(js.kaplan_meier("Surv(time / 365.25, status) ~ 1", data).table.time, np.unique(veteran.time) / 365.25, 1e-12)
    for breaks in (np.array([720, 2160], "m8[h]"), [pd.Timedelta(days=30), datetime.timedelta(days=90)]):
        assert js.life_table(Y + "1", data, breaks).start.tolist() == [0, 30, 90]
        assert js.kaplan_meier(Y + "1", data).predict(times=breaks).time.tolist() == [30, 90]
        assert js.PiecewiseExponential(np.ones(3), breaks).breaks == (30, 90)


def test_a_time_zone_is_that_of_the_fit(veteran):
    data = veteran.assign(seen=pd.Timestamp("2020-03-01", tz="America/Lima") + pd.to_timedelta(veteran.karno, unit="h"))
    fit = js.cox(Y + "I(seen.dt.hour)", pl.from_pandas(data))
    same_fit(fit, js.cox(Y + "hour", data.assign(hour=data.seen.dt.hour)))
    close(fit.predict(data.assign(seen=data.seen.dt.tz_convert("UTC")), times=9), fit.predict(data, times=9))


@pytest.mark.parametrize(
    "ids",
    [
        lambda k: pa.array([Decimal(10**18 + i) for i in k]),
        lambda k: pa.array([Decimal(10**30 + i) for i in k]),
        lambda k: pa.array([2**63 + i for i in k], pa.uint64()),
        lambda k: pa.array([10**18 + i for i in k[:-1]] + [None]),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 1 of")
def test_long_identifiers_stay_distinct(ids, veteran, tmp_path):
    table = pa.Table.from_pandas(veteran).append_column("id", ids((veteran.index // 2).tolist()))
    rows = veteran[: 137 - table["id"].null_count].assign(id=lambda d: d.index // 2)
    for frame in (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        same_fit(js.cox(Y + "karno", frame, cluster="id"), js.cox(Y + "karno", rows, cluster="id"))
    same_fit(js.cox(Y + "karno", veteran, cluster=table["id"].to_pylist()), js.cox(Y + "karno", rows, cluster="id"))
    pq.write_table(table, tmp_path / "rows.parquet", row_group_size=50)
    same_fit(js.fit(Y + "karno", js.scan(tmp_path), cluster="id"), js.fit(Y + "karno", rows, cluster="id"))


def test_a_query_or_a_stream_is_read_once(veteran):
    calls = []
    lazy = pl.from_pandas(veteran).lazy().map_batches(lambda frame: calls.append(1) or frame, projection_pushdown=False)
    js.cox(Y + "karno", lazy).bootstrap(2, strata="trt")
    js.compare(Y + "karno", lazy, ["weibull", "exponential"])
    assert len(calls) == 2
    for frame in (pa.RecordBatch.from_pandas(veteran), pa.Table.from_pandas(veteran).to_reader()):
        assert js.cox(Y + "karno", frame).bootstrap(2, strata="trt").converged.all()


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda columns: columns, pl.DataFrame])
def test_later_edits_do_not_reach_a_fit(kind, veteran):
    frame = kind({name: veteran[name].to_numpy(copy=True) for name in ("time", "status", "karno", "trt")})
    fit = js.cox(Y + "karno", frame)
    before = fit.bootstrap(3, strata="trt").coef
    if isinstance(frame, dict):
        frame["trt"][:30] = 7
    elif isinstance(frame, pd.DataFrame):
        frame.loc[:30, "trt"] = 7
    else:
        frame[0, "trt"] = 7
    close(fit.bootstrap(3, strata="trt").coef, before, 0)
