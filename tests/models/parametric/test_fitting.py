import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import Makeham, R, WeibullByHazard, WeibullBySurvival, close, cohort, same_fit
from scipy import optimize, stats

import jaxsurv as js

GBSG = "Surv(years, status) ~ hormon + nodes + size"


def test_exponential_closed_form(gehan):
    fit = js.fit("Surv(weeks, relapse) ~ 1", gehan, "exp")
    rate = gehan.relapse.sum() / gehan.weeks.sum()
    close(fit.distribution().rate, rate, 1e-12)
    close((rate * fit.se) ** 2, rate**2 / 30, 1e-10)
    close(
        [fit.aic, fit.bic, fit.n_obs, fit.n_events],
        [2 - 60 * (np.log(rate) - 1), np.log(42) - 60 * (np.log(rate) - 1), 42, 30],
    )


@pytest.mark.parametrize("family", [WeibullByHazard, WeibullBySurvival])
@pytest.mark.parametrize("unit", [1, 3e7])
def test_custom_family_equals_its_twin(family, unit, gbsg):
    gbsg["years"] *= unit
    same_fit(js.fit(GBSG, gbsg, family), js.fit(GBSG, gbsg, "weibull"))


def test_custom_family_without_a_main_parameter_has_proportional_hazards():
    random = np.random.default_rng(1)
    x = random.integers(2, size=1500)
    time = np.minimum(
        stats.gompertz(0.01 * np.exp(0.5 * x), scale=10).rvs(random_state=random),
        random.exponential(100 * np.exp(-0.5 * x)),
    )
    fit = js.fit(js.Surv(time, time > 0), x + 3000, Makeham)

    def loss(v):
        background, rate, shape, ratio = np.exp(v[0]), np.exp(v[1]), v[2], np.exp(v[3] * x)
        return -np.sum(
            np.log(ratio * (background + rate * np.exp(shape * time)))
            - ratio * (background * time + rate * np.expm1(shape * time) / shape)
        )

    best = optimize.minimize(
        loss, [-4.6, -6.9, 0.1, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    assert fit.converged
    close(
        [fit.log_likelihood, fit.coef["ph", "x0"], fit.coef["shape", "Intercept"]],
        [-best.fun, best.x[3], best.x[2]],
        1e-5,
    )


def test_every_kind_of_input_gives_one_fit(veteran):
    formula = "Surv(time, status) ~ karno + celltype"
    want = js.fit(formula, veteran)
    plain = {name: veteran[name].tolist() for name in veteran}
    for data in (pl.DataFrame(plain), pl.LazyFrame(plain).cast({"celltype": pl.Categorical}), pa.table(plain), plain):
        same_fit(js.fit(formula, data), want, 1e-12)
    matrix = np.column_stack([veteran.karno, pd.get_dummies(veteran.celltype, drop_first=True)])
    arrays = js.fit(js.Surv(veteran.time, veteran.status), matrix)
    same_fit(arrays, want, 1e-12)
    assert arrays.coef["scale"].index.tolist() == ["Intercept", "x0", "x1", "x2", "x3"]
    close(arrays.predict(matrix[:2], "median"), want.predict(veteran[:2], "median"))


@pytest.mark.parametrize(
    "name, formula, options, sign",
    [
        ("extreme_value", "Surv(log(time) - 4, status) ~ karno", {"family": "extreme_value"}, 1),
        ("logistic", "Surv(log(time) - 4, status) ~ karno", {"family": "logistic"}, 1),
        ("normal", "Surv(log(time) - 4, status) ~ karno", {"family": "normal"}, 1),
        ("left", "Surv(time, status, type='left') ~ karno", {"family": "lnorm"}, 1),
        ("robust", "Surv(time, status) ~ karno", {"family": "llogis", "robust": True}, -1),
        ("offset", "Surv(time, status) ~ karno", {"family": "lnorm", "offset": "age / 50"}, 1),
        ("fixed", "Surv(time, status) ~ karno", {"fixed": {"shape": 2.0}}, 0),
        ("interaction", "Surv(time, status) ~ karno * celltype", {"family": "lnorm"}, 1),
        ("no_intercept", "Surv(time, status) ~ 0 + celltype + karno", {"family": "lnorm"}, 1),
    ],
)
def test_against_survreg(name, formula, options, sign, veteran):
    fit, want = js.fit(formula, veteran, **options), R["survreg"][name]
    se = np.roll(fit.se, -1) if sign < 1 else fit.se.to_numpy()
    close(fit.coef.iloc[1:] if sign < 1 else fit.coef.iloc[:-1], want["coef"])
    close(se if sign else se[:-1], want["se"], 1e-6)
    close(fit.log_likelihood, want["loglik"], 1e-9)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_discrete_against_glm(link, veteran):
    data = veteran.assign(
        period=np.minimum(np.ceil(veteran.time / 30), 6), failed=veteran.status * (veteran.time <= 180)
    )
    fit, want = js.fit("Surv(period, failed) ~ karno", data, js.discrete(link)), R["discrete"][link]
    close(fit.coef, want["coef"], 1e-6)
    close(fit.log_likelihood, want["loglik"], 1e-9)
    if link == "logit":  # glm uses the expected information, which is the observed one only for this link
        close(fit.se, want["se"], 1e-6)


def test_discrete_without_covariates_is_kaplan_meier(gehan):
    control = gehan[gehan.treat == "control"]
    fit = js.fit("Surv(weeks, relapse) ~ 1", control, js.discrete())
    assert fit.converged
    close(fit.predict(times=[1, 8, 22, 23]).estimate, [19 / 21, 8 / 21, 1 / 21, 0], 1e-9, 1e-14)


def test_piecewise_closed_forms_and_an_empty_piece():
    data = pd.DataFrame({"t": [0.5, 1.0, 1.5, 2.5, 3.5, 4.0], "d": [1, 1, 1, 0, 1, 0]})
    with pytest.warns(js.DataWarning, match=r"no events for 'rate on \[2, 3\)'"):
        fit = js.fit("Surv(t, d) ~ 1", data, js.piecewise([1, 2, 3]))
    events, exposure = np.array([1, 2, 0, 1]), np.array([5.5, 3.5, 2.5, 1.5])
    assert fit.converged
    close(
        fit.pieces()[["events", "exposure", "rate", "se"]].T,
        [events, exposure, events / exposure, events**0.5 / exposure],
    )
    close(fit.vcov - np.diag(np.diag(fit.vcov)), 0, atol=1e-12)
    close(fit.predict(times=[3.0]).estimate, np.exp(-1 / 5.5 - 2 / 3.5))


def test_fifty_pieces_are_close_to_cox():
    data = cohort(3000)
    fit = js.fit("Surv(time, event) ~ x + arm", data, js.piecewise(np.quantile(data.time, np.linspace(0, 1, 51)[1:-1])))
    assert fit.converged and len(fit.pieces()) == 50
    close(fit.coef["ph"], js.cox("Surv(time, event) ~ x + arm", data).coef, 0.01)


def test_the_forms_of_weibull_and_loglogistic_agree(gbsg):
    for family, effect in (("weibull", "ph"), ("llogis", "po")):
        plain, other = js.fit(GBSG, gbsg, family), js.fit(GBSG, gbsg, family, effect=effect)
        close(other.coef[effect], -plain.coef["scale"].iloc[1:] * np.exp(plain.coef["shape", "Intercept"]))
        close(other.summary().iloc[:2], plain.summary().iloc[:2], 1e-6)
        close(other.time_ratios(), plain.time_ratios(), 1e-6)
    close(js.fit(GBSG, gbsg).hazard_ratios(), js.fit(GBSG, gbsg, effect="ph").hazard_ratios(), 1e-6)
    with pytest.raises(ValueError, match="no constant hazard ratio"):
        plain.hazard_ratios()


@pytest.mark.parametrize("family, effect", [("lognormal", "ph"), ("gompertz", "aft"), ("weibull", "po")])
def test_an_effect_on_any_baseline_is_at_the_maximum_of_its_likelihood(family, effect, gbsg, x64):
    fit = js.fit("Surv(years, status) ~ nodes", gbsg, family, effect=effect)
    t, event = gbsg.years.to_numpy(), gbsg.status.to_numpy()

    def log_likelihood(v):
        laws = {
            "lognormal": lambda: stats.lognorm(np.exp(v[1]), scale=np.exp(v[0])),
            "weibull": lambda: stats.weibull_min(np.exp(v[0]), scale=np.exp(v[1])),
        }
        r = np.exp(v[2] * gbsg.nodes.to_numpy())
        if effect == "aft":
            return np.sum(event * (v[1] + v[0] * t / r - np.log(r)) - np.exp(v[1]) * np.expm1(v[0] * t / r) / v[0])
        S, f = laws[family]().sf(t), laws[family]().pdf(t)
        S, f = (
            (S**r, r * f * S ** (r - 1)) if effect == "ph" else (S / (S + r * (1 - S)), r * f / (S + r * (1 - S)) ** 2)
        )
        return np.sum(np.log(np.where(event, f, S)))

    v = fit.coef.to_numpy()
    close(log_likelihood(v), fit.log_likelihood, 1e-10)
    steps = 1e-3 * np.diag(fit.se)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [
        [sum(s * r * log_likelihood(v + s * a + r * b) for s, r in signs) / (4 * a.sum() * b.sum()) for a in steps]
        for b in steps
    ]
    close(fit.vcov, -np.linalg.inv(bend), 1e-4)
    close([log_likelihood(v + step) - log_likelihood(v - step) for step in 1e-4 * np.diag(fit.se)], 0, atol=1e-9)


def test_ridge_and_fixed_slopes(gbsg):
    fit = js.fit("Surv(years, status) ~ hormon + nodes", gbsg, "exp", penalty=30.0)
    x = np.column_stack([np.ones(len(gbsg)), gbsg.hormon, gbsg.nodes])
    mean, ridge = np.exp(x @ fit.coef) * gbsg.years.to_numpy(), np.diag([0, 30.0, 30.0])
    close(x.T @ (gbsg.status - mean), ridge @ fit.coef, atol=1e-8)
    close(fit.vcov, np.linalg.inv((x.T * mean) @ x + ridge))
    held = js.fit("Surv(years, status) ~ hormon + nodes", gbsg, "exp", fixed={("rate", "nodes"): 0.05})
    offset = js.fit("Surv(years, status) ~ hormon", gbsg, "exp", offset=0.05 * gbsg.nodes)
    close([*held.coef, *held.se, held.aic], [*offset.coef, 0.05, *offset.se, 0, offset.aic])


def test_a_large_cohort_is_exact():
    data = cohort(150_001)
    fit = js.fit("Surv(time, event) ~ C(arm)", data, "exp")
    totals = data.groupby("arm")[["event", "time"]].sum()
    close(np.cumsum(fit.coef), np.log(totals.event / totals.time), 1e-10)
    close(fit.se**2, np.cumsum(1 / totals.event), 2e-6)


def test_an_unidentified_custom_family_is_not_converged(gehan):
    class Redundant(js.Distribution):
        a: js.Positive
        b: js.Positive

        def log_survival(self, t):
            return -self.a * self.b * t

    with pytest.warns(js.ConvergenceWarning, match="a, b|b, a"):
        assert not js.fit("Surv(weeks, relapse) ~ 1", gehan, Redundant).converged


def test_the_solver_survives_impossible_trial_steps(gehan):
    class Linear(js.Distribution):
        rate: js.Real

        def log_hazard(self, t):
            return jnp.log(self.rate)

        def log_survival(self, t):
            return -self.rate * t

    close(js.fit("Surv(weeks, relapse) ~ 1", gehan, Linear(50.0)).coef, 30 / 541)


def test_two_formulas_that_disagree_are_refused(gehan):
    class Slipped(js.Distribution):
        shape: js.Positive
        scale: js.Positive

        def log_hazard(self, t):
            return jnp.log(self.shape / self.scale) + self.shape * jnp.log(t / self.scale)

        def log_survival(self, t):
            return -((t / self.scale) ** self.shape)

    with pytest.raises(ValueError, match="log_hazard and log_survival disagree"):
        js.fit("Surv(weeks, relapse) ~ 1", gehan, Slipped)


def test_printed_and_html_tables(gehan):
    fit = js.fit("Surv(weeks, relapse) ~ treat", gehan.replace({"control": "x<b>$1$"}))
    assert all(part in str(fit) for part in ("42 rows, 30 events", "time ratio", "0.2816", "1.023 to 1.823"))
    assert "x&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxsurv as js;"
        "js.Weibull(1.0, 2.0).survival(1.0); js.mle;"
        "assert not {'pandas', 'formulaic', 'matplotlib', 'optax'} & set(sys.modules);"
        "js.fit(js.Surv([1, 2, 3], [1, 1, 0]), family='exp'); assert dict(jax.config.values) == before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
