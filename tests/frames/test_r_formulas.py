"""A formula gives R's model, or is refused."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close, same_fit

import jaxsurv as js

Y = "Surv(time, status) ~ "
IN_R = json.loads((DATA / "r_formulas.json").read_text())
# R codes these with a redundant column, or in another order.
SAME_SPAN = ("old:I(trt == 2)", "age + karno %in% celltype*trt", "factor(trt):strata(celltype) + karno")


@pytest.fixture
def data(veteran):
    return veteran.assign(gappy=veteran.age.mask(veteran.index % 5 == 0), old=veteran.age > 60)


@pytest.mark.parametrize("side", IN_R)
def test_against_coxph_and_after_saving(side, data, tmp_path):
    fit, want = js.cox(Y + side, data), IN_R[side]
    close([fit.log_likelihood, fit.df], [want["loglik"], len(want["coef"])], 1e-9)
    if side not in SAME_SPAN:
        close(np.sort(fit.coef), np.sort(want["coef"]), 1e-5)
    fit.save(tmp_path / "model.json")
    one_by_one = [
        js.load(tmp_path / "model.json").predict(data[k : k + 1], times=100).estimate[0] for k in range(0, 137, 40)
    ]
    close(one_by_one, want["survival"] or fit.predict(data[::40], times=100).estimate, 1e-5)


def test_terms_that_learn_can_be_streamed_and_saved(data, tmp_path):
    data.sort_values("age").to_parquet(tmp_path / "rows.parquet", row_group_size=20)
    formula = (
        Y + "ns(karno, 2) + cut(age, 3) + factor(trt, labels=c('b', 'a')) + relevel(celltype, 'large') + is.na(gappy)"
    )
    formula += " + offset(diagtime / 1000) + cluster(diagtime)"
    streamed, whole = js.fit(formula, js.scan(tmp_path)), js.fit(formula, data)
    same_fit(streamed, whole)
    assert ("scale", "cut(age, 3)[T.(49.7,65.3]]") in streamed.coef.index
    streamed.save(tmp_path / "model.json")
    close(js.load(tmp_path / "model.json").predict(data[:1], "median"), whole.predict(data[:1], "median"))


def test_special_terms_are_the_options(data):
    data = data.assign(id=data.index // 2, known=data.age / 100)
    want = js.cox(Y + "karno", data, strata="celltype", cluster="id", offset="known")
    same_fit(js.cox(Y + "karno + strata(celltype) + cluster(id) + offset(known)", data), want)
    few = data[["time", "status", "karno", "celltype", "id", "known"]]
    same_fit(js.cox(Y + ". + strata(celltype) + cluster(id) + offset(known)", few), want)
    close(
        js.logrank(Y + "trt + strata(celltype)", data).statistic,
        js.logrank(Y + "trt", data, strata="celltype").statistic,
    )
    curves = js.kaplan_meier(Y + "strata(trt) + cluster(id)", data).table
    pd.testing.assert_frame_equal(curves, js.kaplan_meier(Y + "trt", data, cluster="id").table)
    assert js.kaplan_meier(Y + "relevel(celltype, 'large')", data).median().iloc[0, 0] == "large"


def test_an_effect_within_each_stratum(data):
    apart = sum(js.cox(Y + "karno", rows).log_likelihood for _, rows in data.groupby("celltype"))
    close(js.cox(Y + "karno*celltype", data, strata="celltype").log_likelihood, apart)


@pytest.mark.parametrize(
    "side, message",
    [
        ("np.minimum(karno, age, diagtime)", "pmin"),
        ("np.log(karno, age)", "last argument"),
        ("sqrt(karno, age)", "last argument"),
        ("np.round(karno, 1, age)", "last argument"),
        ("np.exp(karno / 100, out=age)", "last argument"),
        ("I(celltype == 1)", "text with a number"),
        ("karno + age > 60", "inside I"),
        ("!old + karno", "covers all"),
        ("celltype %in% c('large')", "inside I"),
        ("karno + (1 | trt)", "frailty="),
        ("karno:offset(age)", "interaction"),
        ("karno - offset(age)", "Cannot read"),
        ("cut(age, c(40, 60, 100))", "outside the breaks"),
        ("factor(trt, levels=c(1, 3))", "has the level 2"),
        ("relevel(factor(prior), ref=10)", "position from 1"),
        ("as.numeric(factor(prior))", "codes"),
        ("I(is.na(gappy) & (trt == 1) | (gappy > 60))", "undefined"),
        ("ns(age, df=10**6)", "limit is 200"),
        ("*".join(f"I(age + {k})" for k in range(40)), "limit is"),
        ("C(time):C(age):C(diagtime)", "widest term is 'C.time.:C.age.:C.diagtime.'"),
    ],
    ids=lambda text: text[:30],
)
def test_what_would_differ_from_r_is_refused(side, message, data):
    before = data.copy()
    with pytest.raises(ValueError, match=message):
        js.cox(Y + side, data)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda _: js.spline(knots=20_000),
        lambda _: js.piecewise(np.arange(1, 10**5)),
        lambda data: js.cox(Y + "karno", data).bootstrap(10**10),
        lambda data: js.fit(Y + "karno", data).draws(10**10),
    ],
)
def test_limits_on_size(call, data):
    with pytest.raises(js.DataError, match="the limit is"):
        call(data)
