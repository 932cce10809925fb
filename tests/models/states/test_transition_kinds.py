"""Transitions of different kinds in one model, their shared clusters, and their cross-validation."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, jackknife_errors, two_causes
from scipy import linalg

import jaxsurv as js

FORMULA = "Surv(time, cause) ~ x"
NEW = pd.DataFrame({"x": [0.5, -1.0]})
FAMILIES = {
    "weibull": "weibull",
    "cox": "cox",
    "mixed": {1: "cox", 2: "weibull"},
    "discrete": js.discrete(),
    "discrete_and_cox": {1: js.discrete(), 2: "cox"},
}


def cohort_for(name):
    """Discrete times are whole. Cox's ties must then be Breslow's, for weights to have a derivative."""
    rows = two_causes(200, seed=2)
    if "discrete" not in name:
        return rows, {}
    rows = rows.assign(time=np.minimum(np.ceil(rows.time), 4), cause=rows.cause * (rows.time <= 4))
    return rows, {"ties": "breslow"} if "cox" in name else {}


@pytest.mark.parametrize("name", FAMILIES)
def test_errors_allow_for_clusters_across_transitions(name, tmp_path):
    rows, options = cohort_for(name)
    fitted = lambda weights: js.competing_risks(
        FORMULA, rows, FAMILIES[name], cluster="site", weights=weights, **options
    )

    def results(model, column):
        tables = model.predict(NEW, times=[1, 3]), model.standardise(rows[:3], "time_in_state", [3.5])
        return np.concatenate([table[column] for table in tables])

    model = fitted(np.ones(len(rows)))
    want = jackknife_errors(lambda weights: results(fitted(weights), "estimate"), rows.site)
    close(results(model, "se"), want, 2e-3 if name == "mixed" else 1e-4)
    model.save(tmp_path / "model.json")
    close(results(js.load(tmp_path / "model.json"), "se"), results(model, "se"), 1e-10)


@pytest.mark.parametrize("family", ["exponential", "cox"])
def test_sampling_weights_tie_the_causes_of_a_row(family):
    rows = two_causes(30)
    weights = 0.5 + np.arange(30) % 3 * 2
    fitted = lambda weights: js.competing_risks(FORMULA, rows, family, weights=weights, weight_type="sampling")
    want = jackknife_errors(lambda weights: fitted(weights).predict(NEW, times=[2]).estimate, rows.index, weights)
    close(fitted(weights).predict(NEW, times=[2]).se, want, 1e-4)


def test_fits_of_different_rows_are_paired_by_their_labels():
    rows = two_causes(200).assign(site=lambda rows: "site " + rows.site.astype(str))

    def predicted(weights):
        weighted = rows.assign(w=weights)
        options = {"cluster": "site", "weights": "w"}
        ill = js.cox("Surv(time, cause == 1) ~ x", weighted, **options)
        dead = js.fit("Surv(time, cause == 2) ~ x", weighted[rows.site > "site 3"][::-1], "exponential", **options)
        return js.multistate({("well", "ill"): ill, ("ill", "dead"): dead}).predict(NEW, times=[2])

    close(predicted(1.0).se, jackknife_errors(lambda weights: predicted(weights).estimate, rows.site), 2e-3)


def test_a_mixed_model_is_a_product_of_jumps_and_matrix_exponentials():
    rows = two_causes(80)
    ill = js.cox("Surv(time, cause == 1) ~ 1", rows)
    dead = js.fit("Surv(time, cause == 2) ~ 1", rows, "exponential")
    recovery = js.fit("Surv(time / 8, cause > 0) ~ 1", rows, "exponential")
    model = js.multistate({(0, 1): ill, (0, 2): dead, (1, 0): recovery, (1, 2): dead})
    dying, recovering = (np.exp(fit.coef.item()) for fit in (dead, recovery))
    rates = np.array([[-dying, 0, dying], [recovering, -recovering - dying, dying], [0, 0, 0]])
    # The last three columns add up the time in each state.
    flow = lambda length: linalg.expm(length * np.block([[rates, np.eye(3)], [np.zeros((3, 6))]]))

    baseline = ill.baseline_hazard()
    state, now = np.eye(6)[1], 0.5
    for time, step in zip(baseline.time, np.diff(baseline.cumulative_hazard, prepend=0), strict=True):
        if 0.5 < time <= 3:
            state = state @ flow(time - now)
            state[:2] += step * state[0] * np.array([-1, 1])
            now = time
    state = state @ flow(3 - now)
    close(model.predict(times=[3], start=1, given=0.5).estimate, state[:3], 0, 5e-6)
    close(model.predict(None, "time_in_state", [3], start=1, given=0.5).estimate, state[3:], 0, 2e-5)

    histories = model.simulate(pd.DataFrame(index=range(4000)), 3, start=1, given=0.5)
    close(np.sum(histories.entered == 2) / 4000, state[2], 0, 0.025)


def test_a_hazard_that_starts_infinite_competes_with_steps():
    rows = two_causes(80).assign(time=lambda rows: rows.time**3)
    model = js.competing_risks(FORMULA, rows, {1: "cox", 2: "weibull"})
    assert model[2].coef["shape", "Intercept"] < -0.7
    times = np.sort(rows.time[(rows.cause == 1) & (rows.time <= 5)])
    steps = np.diff(model[1].predict(NEW[:1], "cumulative_hazard", times).estimate, prepend=0)
    spared = np.cumprod(np.append(1, 1 - steps[:-1])) * model[2].predict(NEW[:1], times=times).estimate
    close(model.predict(NEW[:1], "incidence", [5]).estimate[0], spared @ steps, 1e-9)


@pytest.mark.parametrize("family", ["weibull", "cox"])
def test_a_lasso_transition_predicts_without_errors(family):
    rows = two_causes(200)
    faint = js.competing_risks(FORMULA, rows, family, lasso=1e-7)
    table = faint.predict(NEW, times=[2])
    close(table.estimate, js.competing_risks(FORMULA, rows, family).predict(NEW, times=[2]).estimate, 1e-5)
    emptied = js.competing_risks(FORMULA, rows, family, lasso=1e4).standardise(rows, times=[2])
    close(emptied.estimate, js.competing_risks("Surv(time, cause) ~ 1", rows, family).predict(times=[2]).estimate, 1e-6)
    assert table[["se", "lower", "upper"]].isna().all(axis=None) and emptied.se.isna().all()


@pytest.mark.parametrize("name", ["weibull", "cox", "mixed"])
def test_cross_validation_equals_fitting_each_fold(name):
    rows = two_causes(200).assign(arm=lambda rows: rows.arm.where(rows.index != 3))
    fitted = lambda rows: js.competing_risks(FORMULA, rows, FAMILIES[name], terms={1: "x + arm"})
    with pytest.warns(js.DataWarning, match="Dropped 1"):
        model = fitted(rows)
    found = js.cross_validate(model, 3, [1, 3], cause=2)
    fold = found.fold.reindex(rows.index)
    assert np.ptp(fold[rows.cause == 2].value_counts()) <= 2

    labels = np.arange(len(rows)) % 3
    found = js.cross_validate(model, labels, [1, 3], cause=2)
    is_out = labels == 0
    want = fitted(rows[~is_out]).predict(rows[is_out].dropna(), "incidence", [1, 3]).query("state == 2").estimate
    close(found.risks[found.fold == 0], want, 1e-4)
    close(found.scores, js.score(found.risks, rows.dropna(), [1, 3], outcome=FORMULA, cause=2))
    close(found.log_likelihood, sum(js.cross_validate(fit, labels).log_likelihood for fit in model.fits.values()))
    with pytest.raises(TypeError, match="Say which cause"):
        js.cross_validate(model, 3, [1])


def test_an_illness_death_model_is_validated_by_patient():
    colon = js.datasets.load("colon").query("ill == 0 or time > ill_time")
    moves = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
    rows = js.transition_rows(colon, moves, {"ill": ("ill_time", "ill"), "dead": ("time", "dead")})
    parts = rows.assign(part=rows.id % 4).groupby(["origin", "destination"], observed=True)
    fits = {move: js.cox("Surv(start, stop, event) ~ treated", part) for move, part in parts}
    want = sum(js.cross_validate(fit, "part").log_likelihood for fit in fits.values())
    close(js.cross_validate(js.multistate(fits), "part", cluster="id").log_likelihood, want)
    with pytest.raises(ValueError, match="Give cluster="):
        js.cross_validate(js.multistate(fits), 4)


def test_an_option_of_the_rows_must_suit_every_cause():
    with pytest.raises(TypeError, match="strata= is not an option of a parametric"):
        js.competing_risks(FORMULA, two_causes(50), FAMILIES["mixed"], strata="arm")


@pytest.mark.parametrize("family", ["weibull", "cox"])
def test_a_fold_may_choose_a_term_that_the_whole_lasso_left_out(family):
    rows = two_causes(120).assign(half=lambda rows: rows.index % 2)
    rows["z"] = rows.x * (2 * rows.half - 1)  # its effects in the two halves cancel
    model = js.competing_risks("Surv(time, cause) ~ z", rows, family, lasso=16.0)
    assert model[1].coef.iloc[-1] == 0
    risks = js.cross_validate(model, "half", [2], cause=1).risks[rows.half == 0]
    assert np.ptp(risks.to_numpy()) > 0.01
