"""Every refusal in the table is raised by a real call, and the manual lists exactly those."""

import functools
import re
from pathlib import Path

import jax
import pytest
from contract.study import patients

import jaxsurv as js
from jaxsurv.models.results._refusals import REFUSALS, refusals_in_markdown
from jaxsurv.models.results._refusals import Trait as T

ROWS = patients().assign(rate=0.01, limit=50.0)
FORMULA = "Surv(time, event) ~ x"
TRUNCATED = "Surv(time, event, right_truncation=limit) ~ x"
DEVICES = jax.devices()[:1]


def fit(formula=FORMULA, **options):
    return js.fit(formula, ROWS, **options)


def fine_gray():
    return js.fine_gray("Surv(time, cause) ~ x", ROWS, 1)


def on_edge():
    with pytest.warns(js.DataWarning, match="edge of the support"):
        return js.fit("Surv(time + 5, event) ~ 1", ROWS, js.shifted("exponential"))


def scanned(**options):
    return js.fit(FORMULA, js.scan("rows.parquet"), **options)


cox = functools.partial(js.cox, FORMULA, ROWS)
CALLS = {
    (T.LASSO, T.ERRORS): lambda: cox(lasso=1.0).vcov,
    (T.LASSO, T.ROBUST): lambda: fit(lasso=1.0, robust=True),
    (T.LASSO, T.FRAILTY): lambda: cox(lasso=1.0, frailty="family"),
    (T.LASSO, T.COX, T.FIXED): lambda: cox(lasso=1.0, fixed={"x": 0.0}),
    (T.LASSO, T.SCAN): lambda: scanned(lasso=1.0),
    (T.LASSO, T.COX, T.DEVICES): lambda: cox(lasso=1.0, devices=DEVICES),
    (T.FRAILTY, T.DISCRETE): lambda: fit("Surv(1 + arm, event) ~ x", family=js.discrete(), frailty="family"),
    (T.FRAILTY, T.RIGHT_TRUNCATION): lambda: js.fit(TRUNCATED, ROWS[ROWS.event == 1], frailty="family"),
    (T.FRAILTY, T.TERMS_ON_VARIANCE): lambda: fit(frailty="family", ancillary={"frailty": "arm"}),
    (T.FRAILTY, T.TRANSITION): lambda: js.multistate({(0, 1): cox(frailty="family")}),
    (T.FRAILTY, T.OTHER_CLUSTERS): lambda: js.cross_validate(cox(frailty="family"), cluster="site"),
    (T.FRAILTY, T.PROPORTIONALITY_TEST): lambda: cox(frailty="family").proportional_hazards_test(),
    (T.FRAILTY, T.SIMULATION): lambda: fit(frailty="family").simulate(),
    (T.FRAILTY, T.SCAN): lambda: scanned(frailty="family"),
    (T.FRAILTY, T.COX, T.DEVICES): lambda: cox(frailty="family", devices=DEVICES),
    (T.FRAILTY, T.REFITS, T.DEVICES): lambda: fit(frailty="family").bootstrap(2, devices=DEVICES),
    (T.ROBUST, T.PROFILE): lambda: cox(robust=True).confidence_intervals(method="profile"),
    (T.ROBUST, T.RATIO_TEST): lambda: cox(robust=True).likelihood_ratio_test(cox()),
    (T.PENALTY, T.RATIO_TEST): lambda: cox(penalty=1.0).likelihood_ratio_test(cox()),
    (T.PENALTY, T.PROPORTIONALITY_TEST): lambda: cox(penalty=1.0).proportional_hazards_test(),
    (T.BACKGROUND, T.SCORES): lambda: js.score(fit(background_hazard="rate"), ROWS, [2]),
    (T.EDGE, T.REFITS): lambda: on_edge().bootstrap(2),
    (T.PARAMETRIC_BOOTSTRAP, T.CLUSTERS): lambda: fit().bootstrap(2, method="parametric", strata="site"),
    (T.PARAMETRIC_BOOTSTRAP, T.COX): lambda: cox().bootstrap(2, method="parametric"),
    (T.PARAMETRIC_BOOTSTRAP, T.WEIGHTS): lambda: fit(weights="copies").bootstrap(2, method="parametric"),
    (T.PARAMETRIC_BOOTSTRAP, T.RIGHT_TRUNCATION, T.BACKGROUND): lambda: js.fit(
        TRUNCATED, ROWS[ROWS.event == 1], "exponential", background_hazard="rate"
    ).bootstrap(2, method="parametric"),
    (T.COX, T.GROUPS, T.DEVICES): lambda: js.fit_groups(FORMULA, ROWS, by="site", family="cox", devices=DEVICES),
    (T.COX, T.DRAWS): lambda: cox().draws(),
    (T.FINE_GRAY, T.GIVEN): lambda: fine_gray().bootstrap(2).predict({"x": 0}, times=[2], given=1.0),
    (T.FINE_GRAY, T.COX_SNELL): lambda: js.plots.cox_snell(fine_gray()),
    (T.FINE_GRAY, T.REFITS, T.DEVICES): lambda: fine_gray().bootstrap(2, devices=DEVICES),
    (T.STEPS, T.RESET_CLOCK): lambda: js.multistate({(0, 1): cox(), (1, 2): fit()}, "reset"),
}


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: "-".join(trait.name for trait in refusal.traits))
def test_it_is_raised_in_the_tables_words(refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_parquet("rows.parquet")
    words = ".+".join(map(re.escape, re.split(r"\{\w+\}", refusal.message)))
    with pytest.raises(refusal.error, match=f"^{words}$"):
        CALLS[refusal.traits]()


def test_the_manual_has_the_table():
    page = (Path(__file__).parents[2] / "docs" / "combinations.md").read_text(encoding="utf-8")
    assert page.endswith(refusals_in_markdown()), "Rewrite it with docs/write_refusals.py."
