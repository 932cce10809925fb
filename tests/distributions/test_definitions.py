"""Any one function of time defines a family, and what exists of it is computed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy import integrate, stats

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")


class Fields(js.Distribution):
    shape: js.Positive
    scale: js.Positive
    main_parameter = "scale"


def power(d, t):
    return (t / d.scale) ** d.shape


WEIBULL = {
    "hazard": lambda d, t: d.shape / t * power(d, t),
    "survival": lambda d, t: jnp.exp(-power(d, t)),
    "cdf": lambda d, t: 1 - jnp.exp(-power(d, t)),
    "prob": lambda d, t: d.shape / t * power(d, t) * jnp.exp(-power(d, t)),
    "log_cdf": lambda d, t: jnp.log(-jnp.expm1(-power(d, t))),
    "log_cumulative_hazard": lambda d, t: d.shape * jnp.log(t / d.scale),
}
FROM = {name: type("Mine", (Fields,), {name: body}) for name, body in WEIBULL.items()}


@pytest.mark.parametrize("name", FROM)
def test_both_tails_stay_accurate(name):
    d, twin, t = FROM[name](1.5, 3.0), stats.weibull_min(1.5, scale=3), np.array([1e-12, 0.5, 3.0, 30.0, 150.0])
    close(d.log_survival(t), twin.logsf(t), 1e-9)
    close(d.log_hazard(t), np.log(0.5 * (t / 3) ** 0.5), 1e-9)


@pytest.mark.parametrize("name", ["cdf", "prob"])
def test_a_fit_and_its_predictions_equal_the_twin_s(name, gbsg):
    got, want = (js.fit("Surv(years, status) ~ nodes", gbsg, family) for family in (FROM[name], "weibull"))
    close([got.coef, got.se], [want.coef, want.se], 1e-6)
    close(got.predict(gbsg[:2], "median"), want.predict(gbsg[:2], "median"), 1e-6)


def test_one_method_may_be_written_with_another():
    both = type("Both", (Fields,), {"cdf": WEIBULL["cdf"], "survival": lambda d, t: 1 - d.cdf(t)})
    close(both(2.0, 1.0).survival(1.5), np.exp(-2.25))


def test_a_density_that_does_not_integrate_to_one_is_refused(gehan):
    class Halved(js.Distribution):
        rate: js.Positive

        def prob(self, t):
            return self.rate * jnp.exp(-2 * self.rate * t)

    with pytest.raises(ValueError, match=r"density integrates to 0\.5 "):
        js.fit("Surv(weeks, relapse) ~ 1", gehan, Halved)


def test_a_formula_run_in_logs_keeps_its_value_and_derivatives():
    def formula(a, b, t):
        return -(
            jnp.abs((a - t) ** b)  # a negative base, with a whole exponent
            + jnp.log(1 + jnp.sqrt(t) * jnp.exp(a))
            + jnp.log(t / (t - 1) ** 2 + jnp.exp(-t))
            - jnp.log1p(-jnp.exp(-a * t)) * (jnp.exp(t / 9) - 1)
            + jnp.log((a - 9) * t * (b - 9))  # a product of negative numbers
            + (1 - jnp.exp(-t)) ** a
            + 2**t
        )

    class Odd(js.Distribution):
        a: js.Real
        b: js.Real

        def log_survival(self, t):
            return formula(self.a, self.b, t)

    t = np.array([0.3, 2.0, 5.0])
    close(Odd(1.5, 3.0).log_survival(t), formula(1.5, 3.0, t), 1e-13)
    close(jax.jacrev(lambda a: Odd(a, 3.0).log_survival(t))(1.5), jax.jacrev(formula)(1.5, 3.0, t), 1e-12)


def test_means_on_a_bounded_support():
    class Pareto(js.Distribution):
        xi: js.Real

        def log_survival(self, t):
            return -jnp.log1p(self.xi * t / 490) / self.xi

    class ByHazard(js.Distribution):
        xi: js.Real

        def hazard(self, t):
            return 1 / (490 + self.xi * t)

    xi = np.array([-5, -1, -0.3, -0.01, 0.3, 0.95])
    for family in (Pareto, ByHazard):
        close(family(xi).mean(), 490 / (1 - xi), 1e-9)
    close(Pareto(xi[:3]).restricted_mean(5000.0), 490 / (1 - xi[:3]), 1e-9)
    close(jax.grad(lambda xi: Pareto(xi).mean())(-0.3), 490 / 1.3**2, 1e-8)


def test_the_mean_of_a_seasonal_hazard_over_thousands_of_cycles():
    class Seasonal(js.Distribution):
        rate: js.Positive

        def log_hazard(self, t):
            return jnp.log(self.rate) + 0.6 * jnp.cos(2 * jnp.pi * t / 365)

    rates, year = np.array([6e-3, 6e-4, 5e-5]), np.linspace(0, 365, 20_001)
    # Every year repeats the first, among those who are left.
    first = rates[:, None] * integrate.cumulative_simpson(
        np.exp(0.6 * np.cos(2 * np.pi * year / 365)), x=year, initial=0
    )
    close(Seasonal(rates).mean(), integrate.simpson(np.exp(-first), x=year) / -np.expm1(-first[:, -1]), 1e-8)


@pytest.mark.slow
def test_the_mean_of_a_formula_that_cancels_in_the_tail(veteran):
    class InverseGaussian(js.Distribution):
        mu: js.Positive
        lam: js.Positive

        def log_survival(self, t):
            root, log_phi = jnp.sqrt(self.lam / t), jax.scipy.special.log_ndtr
            a, b = log_phi(-root * (t / self.mu - 1)), 2 * self.lam / self.mu + log_phi(-root * (t / self.mu + 1))
            return a + jnp.log1p(-jnp.exp(b - a))

    fit = js.fit("Surv(time, status) ~ 1", veteran, InverseGaussian)
    mu = np.exp(fit.coef["mu", "Intercept"])
    close(fit.predict({}, "mean")[["estimate", "se"]], [mu, mu * fit.se["mu", "Intercept"]], 1e-7)


def test_a_heavy_tail_that_cancels_is_continued():
    ratio = type("Ratio", (Fields,), {"cdf": lambda d, t: power(d, t) / (1 + power(d, t))})
    shapes = np.array([0.9, 1.5, 3, 20])
    close(ratio(shapes, 1.0).mean(), [np.inf, *stats.fisk(shapes[1:]).mean()], 1e-7)


def test_the_error_of_an_exponentiated_weibull_mean():
    class Exponentiated(Fields):
        power: js.Positive

        def log_survival(self, t):
            return jnp.log1p(-((1 - jnp.exp(-power(self, t))) ** self.power))

    fit = js.fit("Surv(time, status == 2) ~ 1", js.datasets.load("lung"), Exponentiated)
    close(fit.predict({}, "mean").se, 22.48, 1e-3)


def test_a_quantity_that_does_not_exist_is_explained(gbsg):
    fit = js.fit("Surv(years, status) ~ 1", gbsg, js.mixture_cure("weibull"))
    with pytest.warns(js.DataWarning, match="quantile is infinite in row 0: too few ever fail"):
        assert fit.predict({}, "quantile", p=0.99).estimate[0] == np.inf
    with pytest.warns(js.DataWarning, match="standard error is NaN in row 0"):
        fit.predict({}, lambda d: 1 + jnp.sqrt(d.cure - d.cure))


@pytest.mark.slow
def test_means_from_a_density_alone(x64):
    d, twin = FROM["prob"](1.5, 3.0), stats.weibull_min(1.5, scale=3)
    beyond = twin.expect(lambda u: u - 2, lb=2, epsabs=0, epsrel=1e-11)
    close([d.variance(), d.moment(-1.0)], [twin.var(), twin.expect(lambda u: 1 / u)], 1e-7)
    close([d.mean_residual_life(2.0), d.restricted_mean(2.0)], [beyond / twin.sf(2), twin.mean() - beyond], 1e-9)


@pytest.mark.slow
def test_the_derivative_of_a_quantile_where_the_density_s_overflows_near_zero(x64):
    class Levy(js.Distribution):
        scale: js.Positive

        def prob(self, t):
            return jnp.sqrt(self.scale / (2 * jnp.pi * t**3)) * jnp.exp(-self.scale * t / (2 * t * t))

    close(jax.jvp(lambda scale: Levy(scale).quantile(0.3), (2.0,), (2.0,)), [stats.levy.ppf(0.3, scale=2)] * 2, 1e-9)
