"""A parametric frailty that starts from a sample of its clusters, against the likelihood written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import special

import jaxsurv as js
from jaxsurv.engine import _frailty_integrals, _rows
from jaxsurv.models.frailty import _fitting
from jaxsurv.models.parametric import _frailty
from jaxsurv.solvers import _warm_start

CLUSTERS = 1400


@pytest.fixture(scope="module")
def rows():
    """The rows of a cluster are scattered, so that they fall in different chunks."""
    random = np.random.default_rng(0)
    site = random.permutation(np.arange(3 * CLUSTERS) % CLUSTERS)
    x = random.normal(size=len(site))
    risk = random.gamma(2, 0.5, CLUSTERS)[site] * np.exp(0.5 * x)
    time = 3 * (random.exponential(size=len(site)) / risk) ** (1 / 1.4)
    limit = random.exponential(8, len(site))
    return pd.DataFrame({"time": np.minimum(time, limit), "event": 1 * (time <= limit), "x": x, "site": site})


def marginal_log_likelihood(rows, family, coef):
    """Σ log h over the events, plus log E[Zᵈ·exp(−Z·H)] for each cluster with d events and a cumulative hazard H."""
    shape, scale, variance = np.exp(coef[:3])
    cumulative = (rows.time / scale) ** shape * np.exp(coef[3] * rows.x)
    of_events = rows.event @ np.log(cumulative * shape / rows.time)
    events = np.bincount(rows.site, rows.event)
    hazard = np.bincount(rows.site, cumulative)
    if family == "gamma":
        rising = special.gammaln(1 / variance + events) - special.gammaln(1 / variance) + events * np.log(variance)
        return of_events + np.sum(rising - (1 / variance + events) * np.log1p(variance * hazard))
    nodes, weights = special.roots_hermitenorm(100)
    b = nodes * np.sqrt(variance)
    terms = np.log(weights / weights.sum()) + np.outer(events, b) - np.outer(hazard, np.exp(b))
    return of_events + special.logsumexp(terms, axis=1).sum()


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
@pytest.mark.parametrize("is_very_large", [False, True])
def test_the_fit_is_the_maximum_for_all_the_clusters(rows, family, is_very_large, monkeypatch):
    for module in (_rows, _frailty):
        monkeypatch.setattr(module, "sample_size", lambda rows: rows // 6)
    monkeypatch.setattr(_warm_start, "SMALL_COHORT", 0)
    monkeypatch.setattr(_frailty_integrals, "_NUMBERS_A_BLOCK", 2**12)
    if is_very_large:
        monkeypatch.setattr(_warm_start, "_LARGE_COHORT", 0)
    sampled_clusters = []

    def recorded(objective, packed, sampled, *rest):
        sampled_clusters.append(sampled.count)
        return _warm_start.solve_from_sample(objective, packed, sampled, *rest)

    monkeypatch.setattr(_fitting, "solve_from_sample", recorded)
    fit = js.fit("Surv(time, event) ~ x", rows, effect="ph", frailty="site", frailty_family=family)
    assert fit.converged and 0 < sampled_clusters[0] < CLUSTERS / 4

    coef = fit.coef.to_numpy()
    peak = marginal_log_likelihood(rows, family, coef)
    close(fit.log_likelihood, peak, 1e-8)
    # A hundredth of a standard error, in any direction, lowers the likelihood by 0.01² / 2.
    for step in 0.01 * np.linalg.cholesky(fit.vcov).T:
        neighbours = [marginal_log_likelihood(rows, family, coef + side * step) for side in (1, -1)]
        close(peak - np.array(neighbours), 5e-5, 1e-2)
