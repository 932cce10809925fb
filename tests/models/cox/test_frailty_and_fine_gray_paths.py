"""Cox frailties with strata and ties, and Fine–Gray models, by the paths for small and for large cohorts."""

import numpy as np
import pytest
from helpers import close, from_r
from scipy import special

import jaxsurv as js
from jaxsurv.engine import _rows
from jaxsurv.models.cox import _problem, _risk_sets, _sums
from jaxsurv.solvers import _warm_start

R = from_r("frailty")
GAMMA_CASES = {
    "strata": ("untied", "efron", "meno"),
    "efron": ("half_years", "efron", None),
    "breslow": ("half_years", "breslow", None),
    "efron_strata": ("half_years", "efron", "meno"),
    "breslow_strata": ("half_years", "breslow", "meno"),
}


@pytest.fixture
def rows(gbsg):
    number = gbsg.index + 1
    return gbsg.assign(
        site=np.minimum(gbsg.nodes, 15),
        half_years=np.ceil(2 * gbsg.years),
        untied=gbsg.years + number * 1e-6,
        cause=gbsg.status * np.where(number % 3 == 0, 2, 1),
    )


def treat_as_large(monkeypatch):
    """A few hundred rows then start from a sample, and are summed in slabs and threads. Returns the sample's fits."""
    monkeypatch.setattr(_rows, "sample_size", lambda rows: rows // 3)
    monkeypatch.setattr(_warm_start, "SMALL_COHORT", 0)
    monkeypatch.setattr(_risk_sets, "LARGE", 0)
    monkeypatch.setattr(_sums, "LARGE", 0)
    monkeypatch.setattr(_sums, "_SLAB", 64)
    starts = []
    solve_from_sample = _problem.solve_from_sample

    def recorded(objective, likelihood, sampled, rough, *rest):
        starts.append(rough)
        return solve_from_sample(objective, likelihood, sampled, rough, *rest)

    monkeypatch.setattr(_problem, "solve_from_sample", recorded)
    return starts


@pytest.fixture(params=["small", "large"])
def either_path(request, monkeypatch):
    starts = treat_as_large(monkeypatch) if request.param == "large" else None
    yield request.param
    assert starts is None or starts


@pytest.mark.parametrize("case", GAMMA_CASES)
def test_a_gamma_frailty_is_that_of_coxph(case, rows, either_path):
    time, ties, strata = GAMMA_CASES[case]
    fit = js.cox(f"Surv({time}, status) ~ hormon + size + frailty(site)", rows, ties, strata=strata)
    want = R[case]
    assert fit.converged
    close(fit.coef, want["coef"], 1e-5)
    close(fit.se, want["se"], 1e-4)
    close([fit.log_likelihood, fit.frailty.test.statistic], want["loglik"] + want["statistic"], 1e-8)
    close(fit.frailty.clusters().estimate, want["frailties"], 1e-5)


def lognormal_profile(rows, coef):
    """The marginal log-likelihood at the best step hazard of each stratum, by EM and Gauss–Hermite quadrature.

    With the steps h, a cluster with d events and a cumulative hazard H gives log E[exp(d·b − H·eᵇ)] for a normal b.
    The events add Σ (log h + η). The constant Σ (m − m·log m), over tied sets of m, makes it a partial likelihood.
    """
    nodes, weights = special.roots_hermitenorm(150)
    b = nodes * np.exp(coef[-1] / 2)
    eta = rows[["hormon", "size"]].to_numpy() @ coef[:-1]
    site = rows.site.to_numpy() - 1
    tied = rows[rows.status == 1].groupby(["meno", "half_years"]).size()
    at_risk = np.array([(rows.meno == stratum) & (rows.half_years >= time) for stratum, time in tied.index])
    counts = tied.to_numpy()
    events = np.bincount(site, rows.status)

    frailty = np.ones(len(events))
    for _ in range(500):
        steps = counts / (at_risk @ (np.exp(eta) * frailty[site]))
        hazard = np.bincount(site, np.exp(eta) * (steps @ at_risk))
        terms = np.log(weights / weights.sum()) + np.outer(events, b) - np.outer(hazard, np.exp(b))
        frailty = special.softmax(terms, axis=1) @ np.exp(b)
    of_events = counts @ (np.log(steps / counts) + 1) + eta @ rows.status
    return of_events + special.logsumexp(terms, axis=1).sum()


def test_a_lognormal_frailty_with_strata_and_ties_maximises_the_marginal_likelihood(rows, either_path):
    formula = "Surv(half_years, status) ~ hormon + size + strata(meno) + frailty(site)"
    fit = js.cox(formula, rows, "breslow", frailty_family="lognormal")
    coef = fit.coef.to_numpy()
    peak = lognormal_profile(rows, coef)
    close(fit.log_likelihood, peak, 1e-8)
    # A hundredth of a standard error, in any direction, lowers the likelihood by 0.01² / 2.
    for step in 0.01 * np.linalg.cholesky(fit.vcov).T:
        close([peak - lognormal_profile(rows, coef + step), peak - lognormal_profile(rows, coef - step)], 5e-5, 1e-2)


@pytest.mark.parametrize("time", ["untied", "half_years"])
def test_fine_gray_is_crr(time, rows, either_path):
    fit = js.fine_gray(f"Surv({time}, cause) ~ hormon + size + nodes", rows, cause=1)
    want = R[f"fine_gray_{time}"]
    assert fit.converged
    close(fit.coef, want["coef"], 1e-6)
    close(fit.se, want["se"], 1e-6)
    close(fit.log_likelihood, want["loglik"], 1e-9)
    close(fit.predict({"hormon": 1, "size": 25, "nodes": 3}, times=[1, 3, 5]).estimate, want["incidence"], 1e-6)


@pytest.mark.parametrize(
    "fitted",
    [
        lambda rows: js.cox("Surv(half_years, status) ~ hormon + size + strata(meno) + frailty(site)", rows),
        lambda rows: js.fine_gray("Surv(half_years, cause) ~ hormon + size", rows, 1, weights="grade", cluster="site"),
    ],
    ids=["frailty", "fine_gray"],
)
def test_the_paths_agree_on_what_r_does_not_give(fitted, rows, monkeypatch):
    def results():
        fit = fitted(rows)
        return fit.vcov, fit.predict(rows[:4], times=[3, 8]), fit.bootstrap(2).coef

    small = results()
    treat_as_large(monkeypatch)
    for got, want in zip(results(), small, strict=True):
        close(got, want, 1e-5)
