"""Likelihoods that peak where an edge of the support meets a failure, against closed forms and SciPy's optimisers."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import optimize, stats

import jaxsurv as js

EXPONENTIAL = js.shifted("exponential")
THRESHOLD = ("threshold", "Intercept")
TIME = 50 + np.random.default_rng(3).exponential(10, 40)


class Pareto(js.Distribution):
    index: js.Positive
    least: js.Positive

    def log_survival(self, t):
        return -self.index * jnp.maximum(jnp.log(t / self.least), 0)


class Power(js.Distribution):
    power: js.Positive
    bound: js.Positive

    def log_prob(self, t):
        return jnp.where(t < self.bound, jnp.log(self.power / t) + self.power * jnp.log(t / self.bound), -jnp.inf)

    def log_survival(self, t):
        return jnp.log1p(-(jnp.minimum(t / self.bound, 1) ** self.power))


class EarlyBurst(js.Distribution):
    """A Weibull of shape 3, with a brief and bounded hazard added just after its threshold."""

    scale: js.Positive
    location: js.Positive

    def cumulative_hazard(self, t):
        elapsed = jnp.maximum(t - self.location, 0)
        return (elapsed / self.scale) ** 3 - 0.1 * jnp.expm1(-30 * elapsed)


def fit_at_edge(*arguments, **options):
    with pytest.warns(js.DataWarning, match="edge of the support"):
        fit = js.fit(*arguments, **options)
    assert fit.converged
    return fit


def natural(fit):
    return fit.summary()["natural"]


@pytest.fixture(scope="module")
def arms():
    """Two arms, with some rows censored before the first failure."""
    random = np.random.default_rng(0)
    arm = np.arange(60) % 2
    time = 5 + random.exponential(2 + arm)
    limit = random.uniform(3, 20, 60)
    return pd.DataFrame({"time": np.minimum(time, limit), "event": 1 * (time <= limit), "arm": arm})


@pytest.mark.parametrize(
    "time",
    [TIME, TIME * 1e-6, TIME + 1e6, np.ceil(TIME), 2 + np.random.default_rng(0).exponential(size=9000)],
    ids=["plain", "small unit", "far from zero", "tied", "first failure outside the sample"],
)
def test_the_threshold_of_an_exponential_is_the_least_time(time):
    fit = fit_at_edge("Surv(time) ~ 1", {"time": time}, EXPONENTIAL)
    rate = 1 / (time.mean() - time.min())
    close(natural(fit), [rate, time.min()])
    close(fit.log_likelihood, len(time) * (np.log(rate) - 1))
    close(fit.aic, 4 - 2 * len(time) * (np.log(rate) - 1))
    close(fit.se["rate"], len(time) ** -0.5)


@pytest.mark.slow
def test_a_weibull_whose_shape_is_held_at_one():
    fit = fit_at_edge("Surv(time) ~ 1", {"time": TIME}, js.shifted("weibull"), fixed={"shape": 1})
    close(natural(fit), [1, TIME.mean() - TIME.min(), TIME.min()])


@pytest.mark.slow
def test_a_gompertz():
    fit = fit_at_edge("Surv(time) ~ 1", {"time": TIME}, js.shifted("gompertz"))
    elapsed = TIME - TIME.min()

    def loss(shape):
        rate = shape / np.expm1(shape * elapsed).mean()
        return -np.sum(np.log(rate) + shape * elapsed - 1)

    best = optimize.minimize_scalar(loss, (0.001, 0.1), tol=1e-10)
    close(fit.log_likelihood, -best.fun, 1e-10)
    close(natural(fit)[["shape", "threshold"]], [best.x, TIME.min()], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("effect", [None, "ph"])
def test_covariates_censoring_and_weights(arms, effect):
    weight = np.where(arms.time == arms.time[arms.event == 1].min(), 0, 1 + arms.index % 3)
    fit = fit_at_edge("Surv(time, event) ~ arm", arms, EXPONENTIAL, weights=weight, effect=effect)
    first = arms.time[(arms.event == 1) & (weight > 0)].min()
    events = np.bincount(arms.arm, weight * arms.event)
    rates = events / np.bincount(arms.arm, weight * np.maximum(arms.time - first, 0))
    close(natural(fit)[[("rate", "Intercept"), THRESHOLD]], [rates[0], first])
    ratio = rates[1] / rates[0]
    close(fit.hazard_ratios()[["estimate", "se"]], [ratio, ratio * np.sqrt(np.sum(1 / events))])


@pytest.mark.slow
def test_a_threshold_for_each_arm(arms):
    fit = fit_at_edge("Surv(time, event) ~ 1", arms, EXPONENTIAL, ancillary={"threshold": "arm"})
    first = arms[arms.event == 1].groupby("arm").time.min().to_numpy()
    rate = arms.event.sum() / np.maximum(arms.time - first[arms.arm], 0).sum()
    close(natural(fit), [rate, first[0], first[1] / first[0]])
    assert fit.se["threshold"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_covariates_that_stretch_the_threshold(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=40)
    time = (3 + random.exponential(size=40)) * np.exp(0.4 * x)
    fit = fit_at_edge("Surv(time) ~ x", {"time": time, "x": x}, EXPONENTIAL, effect="aft")

    def profile(slope):
        baseline_time = time * np.exp(-slope * x)
        return -len(time) * (np.log(baseline_time.mean() - baseline_time.min()) + 1) - slope * x.sum()

    # The profile has a corner wherever two rows share the least baseline time.
    corners = [np.log(time[i] / time[j]) / (x[i] - x[j]) for i, j in itertools.combinations(range(40), 2)]
    best = max((slope for slope in corners if abs(slope) < 5), key=profile)
    close([fit.coef["aft", "x"], fit.log_likelihood], [best, profile(best)])


@pytest.mark.slow
def test_times_known_only_to_intervals():
    counts = np.array([30, 10, 6, 4, 2, 1])
    lower = np.repeat(5.0 + np.arange(6), counts)
    # So many fail in the first interval that the threshold cannot lie inside it.
    fit = fit_at_edge(js.Surv.interval(lower, lower + 1), family=EXPONENTIAL)
    # The number of whole intervals that are survived is geometric.
    close(natural(fit), [np.log1p(1 / np.mean(lower - 5)), 5])


@pytest.mark.slow
def test_families_of_ones_own_with_a_lower_and_an_upper_bound():
    pareto = fit_at_edge("Surv(time) ~ 1", {"time": TIME}, Pareto)
    close(natural(pareto), [1 / np.log(TIME / TIME.min()).mean(), TIME.min()])
    time = stats.powerlaw(2, scale=7).rvs(50, random_state=0)
    power = fit_at_edge("Surv(time) ~ 1", {"time": time}, Power)
    close(natural(power), [1 / np.log(time.max() / time).mean(), time.max()])


def test_an_edge_that_is_higher_than_a_smooth_peak():
    # There is also a proper peak, with the threshold well before the first failure, which is lower by 3.7.
    time = 5 + np.random.default_rng(7).weibull(3, 12)
    elapsed = time - time.min()

    def loss(scale):
        hazard = 3 * elapsed**2 / scale**3 + 3 * np.exp(-30 * elapsed)
        return -np.sum(np.log(hazard) - (elapsed / scale) ** 3 + 0.1 * np.expm1(-30 * elapsed))

    best = optimize.minimize_scalar(loss, (0.5, 1.0))
    close(fit_at_edge("Surv(time) ~ 1", {"time": time}, EarlyBurst).log_likelihood, -best.fun)


@pytest.mark.slow
def test_a_scan(tmp_path):
    pd.DataFrame({"time": TIME}).to_parquet(tmp_path / "rows.parquet")
    fit = fit_at_edge("Surv(time) ~ 1", js.scan(tmp_path / "rows.parquet"), EXPONENTIAL)
    close(natural(fit), [1 / (TIME.mean() - TIME.min()), TIME.min()])


def test_a_frailty():
    random = np.random.default_rng(0)
    site = np.arange(90) // 6
    time = 4 + random.exponential(size=90) / random.gamma(2, 0.5, 15)[site]
    fit = fit_at_edge("Surv(time) ~ 1", {"time": time}, EXPONENTIAL, frailty=site)
    exposure = np.bincount(site, time - time.min())

    def loss(coef):
        rate, variance = np.exp(coef)
        events = np.log(rate * (1 + variance * np.arange(6))).sum()
        return -np.sum(events - (1 / variance + 6) * np.log1p(variance * rate * exposure))

    close(fit.log_likelihood, -optimize.minimize(loss, [0.0, 0.0], tol=1e-10).fun)
    close(natural(fit)[THRESHOLD], time.min())


def test_the_threshold_is_never_given_an_error(arms, tmp_path):
    fit = fit_at_edge("Surv(time, event) ~ arm", arms, EXPONENTIAL)
    fit.save(tmp_path / "fit.json")
    for copy in (fit, js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary().loc[THRESHOLD, ["se", "lower", "upper", "p"]].isna().all()
        assert "fixed" not in str(copy)
    limits = fit.confidence_intervals(method="profile")
    assert limits.loc[THRESHOLD].isna().all() and limits.loc["rate"].notna().all(axis=None)
    assert fit.residuals("dfbeta")[THRESHOLD].isna().all()
    for resample in (fit.bootstrap, lambda: fit.bootstrap(method="parametric"), lambda: js.cross_validate(fit)):
        with pytest.raises(ValueError, match="edge of the support"):
            resample()


@pytest.mark.slow
def test_groups_do_not_share_the_threshold_of_all_the_rows(arms):
    with pytest.warns(js.ConvergenceWarning, match="2 of 2 groups"):
        assert js.fit_groups("Surv(time, event) ~ 1", arms, "arm", EXPONENTIAL).coef.isna().all()
