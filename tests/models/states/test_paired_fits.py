"""Which fits of a multi-state model are taken to share rows or clusters, and the errors that follow."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, jackknife_errors, two_causes

import jaxsurv as js

NO_TERMS = "Surv(time, cause) ~ 1"
NEW = pd.DataFrame({"x": [0.5, -1.0]})
TIMES = [1, 2.5, 4]
RIVALS = {
    "discrete": {"family": js.discrete()},
    "discrete_and_cox": {"family": {1: js.discrete(), 2: "cox"}, "ties": "breslow"},
}


def in_periods(size):
    rows = two_causes(size, seed=2)
    return rows.assign(time=np.minimum(np.ceil(rows.time), 4), cause=rows.cause * (rows.time <= 4))


def fit_of(cause, rows, **options):
    return js.fit(f"Surv(time, cause == {cause}) ~ 1", rows, js.discrete(), **options)


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("weights", [None, "copies", "fractions"])
def test_rival_causes_without_covariates_are_aalen_johansens(name, weights, tmp_path):
    rows = in_periods(200).assign(copies=np.arange(200) % 3 + 1, fractions=np.arange(200) % 3 + 0.4)
    model = js.competing_risks(NO_TERMS, rows, weights=weights, **RIVALS[name])
    model.save(tmp_path / "model.json")
    want = js.aalen_johansen(NO_TERMS, rows, weights=weights, weight_type=weights and "frequency").predict(TIMES)
    for joined in (model, js.multistate(model.fits), js.load(tmp_path / "model.json")):
        close(joined.predict(times=TIMES)[["estimate", "se"]], want[["estimate", "se"]], 1e-7)


@pytest.mark.parametrize("name", RIVALS)
def test_rival_causes_with_covariates_have_the_jackknifes_errors(name):
    rows = in_periods(40)

    def predicted(weights):
        options = {"weights": weights, "weight_type": "frequency", **RIVALS[name]}
        return js.competing_risks("Surv(time, cause) ~ x", rows, **options).predict(NEW, times=[2])

    ones = np.ones(len(rows))
    close(predicted(ones).se, jackknife_errors(lambda weights: predicted(weights).estimate, rows.index), 1e-4)


def test_life_tables_of_different_states_are_independent():
    def life_table(counts):
        return pd.DataFrame({"time": [1, 1, 2, 2, 3, 3], "cause": [0, 1] * 3, "count": counts})

    falling_ill = fit_of(1, life_table([10, 60, 10, 40, 60, 20]), weights="count")
    dying = fit_of(1, life_table([15, 30, 10, 30, 90, 25]), weights="count")
    model = js.multistate({("well", "ill"): falling_ill, ("ill", "dead"): dying})
    # To be dead at time 2 is to fall ill in period 1, as 60 of 200 do, and to die in period 2, as 30 of 155 do.
    p, q = 60 / 200, 30 / 155
    variance = q**2 * p * (1 - p) / 200 + p**2 * q * (1 - q) / 155
    close(model.predict(times=[2]).se.iloc[-1], np.sqrt(variance), 1e-7)


@pytest.mark.parametrize("change", ["reversed", "sorted", "shorter", "weighted", "clustered", "saved"])
def test_rivals_that_cannot_be_paired_give_a_warning(change, tmp_path):
    rows = in_periods(200)
    by_event = lambda cause: rows.iloc[np.lexsort((rows.cause == cause, rows.time))]
    first = fit_of(1, by_event(1) if change == "sorted" else rows)
    other_rows = {"reversed": rows[::-1], "sorted": by_event(2), "shorter": rows[1:]}
    options = {"weighted": {"weights": np.full(200, 2)}, "clustered": {"cluster": "site"}}
    second = fit_of(2, other_rows.get(change, rows), **options.get(change, {}))
    if change == "saved":
        second.save(tmp_path / "second.json")
        second = js.load(tmp_path / "second.json")
    with pytest.warns(js.DataWarning, match="not clear which rows"):
        js.multistate({(0, 1): first, (0, 2): second})


@pytest.mark.parametrize("spelling", [float, str, "{:03d}".format, "{:.1f}".format])
def test_labels_pair_whatever_their_type_or_order(spelling):
    rows = two_causes(150)
    first = js.cox("Surv(time, cause == 1) ~ x", rows.astype({"site": float}), cluster=["site", "arm"])

    def errors(rows, cluster):
        second = js.cox("Surv(time, cause == 2) ~ x", rows, cluster=cluster)
        return js.multistate({(0, 1): first, (0, 2): second}).predict(NEW, times=[2]).se

    close(errors(rows.assign(site=rows.site.map(spelling)), ["arm", "site"]), errors(rows, ["site", "arm"]))


def test_clustered_fits_that_were_saved_apart_give_a_warning(tmp_path):
    fit = js.cox("Surv(time, cause == 1) ~ x", two_causes(150), cluster="site")
    fit.save(tmp_path / "fit.json")
    with pytest.warns(js.DataWarning, match="cannot allow for clusters across"):
        js.multistate({(0, 1): js.load(tmp_path / "fit.json"), (0, 2): fit})


def test_clusters_of_different_columns_are_not_paired_by_their_labels():
    rows = two_causes(150).assign(patient=np.arange(150))

    def joined(rows):
        with pytest.warns(js.DataWarning, match="different columns, 'patient', 'site'"):
            return js.competing_risks("Surv(time, cause) ~ x + cluster(patient)", rows, terms={2: "x + cluster(site)"})

    model = joined(rows)
    close(model.predict(NEW, times=[2]).se, joined(rows.assign(site=rows.site + 1000)).predict(NEW, times=[2]).se)
    for resample in (lambda: model.bootstrap(2), lambda: js.cross_validate(model, 2)):
        with pytest.raises(ValueError, match="different columns"):
            resample()
    assert model.bootstrap(2, cluster="site").n_failed == 0


def test_separate_frames_may_name_their_clusters_differently_in_the_bootstrap():
    rows = two_causes(150)
    first = js.cox("Surv(time, cause == 1) ~ x", rows, cluster="site")
    second = lambda name: js.cox("Surv(time, cause == 2) ~ x", rows.rename(columns={"site": name}), cluster=name)
    with pytest.warns(js.DataWarning, match="take those fits as independent"):
        renamed = js.multistate({(0, 1): first, (0, 2): second("centre")})
    with pytest.warns(js.DataWarning, match="Equal labels are taken to be one cluster"):
        replicates = renamed.bootstrap(3)
    close(replicates.coef, js.multistate({(0, 1): first, (0, 2): second("site")}).bootstrap(3).coef)


def test_the_labels_of_one_frame_are_never_merged():
    fit = js.cox("Surv(time, cause == 1) ~ x", two_causes(150))
    assert js.cross_validate(fit, pd.Series([1, "01", 2] * 50)).fold.nunique() == 3


def test_a_series_of_clusters_counts_by_its_name():
    rows = two_causes(150)[::-1]
    first = js.cox("Surv(time, cause == 1) ~ x", rows, cluster=rows.site)

    def errors(cluster):
        second = js.cox("Surv(time, cause == 2) ~ x", rows, cluster=cluster)
        return js.multistate({(0, 1): first, (0, 2): second}).predict(NEW, times=[2]).se

    want = js.competing_risks("Surv(time, cause) ~ x", rows, "cox", cluster="site").predict(NEW, times=[2]).se
    close(errors("site"), want)
    with pytest.warns(js.DataWarning, match="different columns, 'site', 'arm'"):
        errors(rows.arm)


def test_categories_of_numbers_pair_with_categories_of_text():
    rows = two_causes(150)
    fit = lambda cause, site: js.cox(f"Surv(time, cause == {cause}) ~ x", rows.assign(site=site), cluster="site")
    first = fit(1, rows.site.astype("category"))
    errors = lambda site: js.multistate({(0, 1): first, (0, 2): fit(2, site)}).predict(NEW, times=[2]).se
    close(errors(rows.site.astype(str).astype("category")), errors(rows.site))
