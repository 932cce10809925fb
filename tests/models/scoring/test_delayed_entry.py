"""Scores and calibration with delayed entry and episodes, and at the very end of follow-up."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, first_incidence, jackknife_errors, two_causes

import jaxsurv as js

LATE = {"outcome": "Surv(entry, time, cause)", "cause": 1}
MEASURES = ["brier", "auc", "concordance"]


def test_late_entry_gives_the_scores_of_the_whole_population():
    x = np.random.default_rng(9).normal(size=3000)
    risk = first_incidence(x, 2.0)
    beats = risk[:, None] > risk
    auc = risk @ beats @ (1 - risk) / (risk.sum() * (1 - risk).sum())
    rows = two_causes(60_000, late=True)
    found = js.score(first_incidence(rows.x, 2.0), rows, [2.0], **LATE).iloc[0]
    close([found.brier, found.auc], [np.mean(risk * (1 - risk)), auc], 0.015)

    whole = two_causes(60_000, seed=1)
    want = js.score(first_incidence(whole.x, 2.0), whole, [2.0], outcome="Surv(time, cause)", cause=1).iloc[0]
    close(found.concordance, want.concordance, 0.01)

    table = js.calibration(first_incidence(rows.x, 2.0), rows, 2.0, groups=2, **LATE)
    assert np.all(np.abs(table.observed - table.predicted) < 2.5 * table.se)


def test_errors_under_late_entry_are_the_jackknifes():
    rows = two_causes(250, late=True)
    rows = rows.assign(time=np.ceil(rows.time * 8) / 8, entry=np.floor(rows.entry * 8) / 8)
    risks = np.column_stack([first_incidence(rows.x.round(1), time) for time in (1, 3)])
    weights = 0.5 + np.arange(len(rows)) % 3 / 2
    scores = lambda weights: js.score(risks, rows, [1, 3], weights=weights, cluster="site", **LATE)
    want = jackknife_errors(lambda weights: scores(weights)[MEASURES], rows.site, weights) * np.sqrt(12 / 11)
    close(scores(weights)[[f"{name}_se" for name in MEASURES]], want, 1e-5)


def test_harrells_c_compares_only_rows_that_have_entered():
    rows = two_causes(200, late=True)
    entry, time, x = (rows[name].to_numpy() for name in ("entry", "time", "x"))
    pairs = (rows.cause.to_numpy() > 0)[:, None] & (entry < time[:, None]) & (time > time[:, None])
    found = js.score(first_incidence(x, 2), rows, [2], outcome="Surv(entry, time, cause > 0)")
    close(found.harrell, [np.sum(pairs & (x[:, None] > x)) / pairs.sum()], 1e-12)


def test_risks_count_from_the_earliest_entry():
    rows = two_causes(600).query("time > 1").assign(entry=1.0)
    fit = js.fit("Surv(entry, time, cause > 0) ~ x", rows)
    risks = 1 - fit.predict(rows, times=[3], given=1.0).estimate.to_numpy()
    close(js.score(fit, rows, [3]), js.score(risks, rows, [3], outcome="Surv(time, cause > 0)"), 1e-10)
    from_birth = js.fine_gray("Surv(time, cause) ~ x", two_causes(600), 1)
    with pytest.warns(js.DataWarning, match="failures before time 1"):
        js.score(from_birth, rows, [3], **LATE)


def test_covariates_that_change_give_a_warning():
    heart = js.datasets.load("heart")
    fit = js.cox("Surv(start, stop, event) ~ age + transplant", heart)
    with pytest.warns(js.DataWarning, match="other risks in later episodes"):
        assert 0 < js.score(fit, heart, [100]).brier.item() < 0.3


def test_folds_keep_the_episodes_of_a_spell_together():
    episodes = js.split("Surv(time, cause)", two_causes(100), [0.5, 2.0], id="person")
    found = js.cross_validate(js.cox("Surv(tstart, time, cause > 0) ~ x", episodes), 4, [3])
    assert found.fold.groupby(episodes.person).nunique().max() == 1


def test_the_very_end_of_follow_up_is_scored_as_a_moment_before():
    rows = two_causes(300)
    rows = rows.assign(time=rows.time.clip(upper=2), cause=rows.cause * (rows.time < 2))
    options = {"outcome": "Surv(time, cause)", "cause": 1}
    risk = first_incidence(rows.x, 2)
    at_end, before = (js.score(risk, rows, [time], **options).drop(columns="time") for time in (2, 2 - 1e-6))
    close(at_end, before, 1e-12)


def test_events_at_the_very_end_are_cases():
    rows = pd.DataFrame({"time": [1, 2, 2, 2], "event": [1, 1, 0, 0]})
    risk = np.array([0.9, 0.3, 0.4, 0.1])
    found = js.score(risk, rows, [2], outcome="Surv(time, event)")
    close(found[["brier", "auc"]], [[np.mean((rows.event - risk) ** 2), 0.75]], 1e-12)
    with pytest.warns(js.DataWarning, match="AUC there is NaN"):
        js.score(risk, rows.assign(event=1), [2], outcome="Surv(time, event)")


def test_an_early_row_that_is_not_judged_does_not_move_the_start():
    rows = two_causes(300).assign(entry=5.0, time=lambda rows: rows.time + 5)
    fit = js.fit("Surv(entry, time, cause > 0) ~ x", rows, "exponential")
    want = js.score(fit, rows, [7])
    with_early = lambda **values: pd.concat([rows, rows[:1].assign(entry=1.0, cause=0, **values)], ignore_index=True)
    close(js.score(fit, with_early(time=1.0), [7]).brier, want.brier)
    with pytest.warns(js.DataWarning, match="no prediction"):
        close(js.score(fit, with_early(x=np.nan), [7]), want)
    with pytest.warns(js.DataWarning, match="Hardly anyone is at risk"):
        js.score(fit, with_early(), [7])
