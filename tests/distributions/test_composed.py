"""Mixtures, added hazards and thresholds as distributions, against SciPy."""

import jax
import numpy as np
import pytest
from helpers import close
from scipy import integrate, stats

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")

A, B, C = stats.weibull_min(0.8, scale=2), stats.weibull_min(3, loc=1.5, scale=4), stats.norm(3, 2)
EARLY, LATE = js.Weibull(0.8, 2.0), js.Shifted(js.Weibull(3.0, 4.0), 1.5)
CASES = {
    "shifted": (LATE, B.sf, B.pdf),
    "mixture": (
        js.Mixture([EARLY, LATE], [0.3, 0.7]),
        lambda t: 0.3 * A.sf(t) + 0.7 * B.sf(t),
        lambda t: 0.3 * A.pdf(t) + 0.7 * B.pdf(t),
    ),
    "additive": (
        js.Additive([EARLY, LATE]),
        lambda t: A.sf(t) * B.sf(t),
        lambda t: A.pdf(t) * B.sf(t) + A.sf(t) * B.pdf(t),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_curves_summaries_and_likelihoods(name):
    d, survival, density = CASES[name]
    t = np.array([0.5, 2.0, 9.0])
    close([d.survival(t), d.prob(t)], [survival(t), density(t)])
    close(survival(d.median()), 0.5)
    close(d.mean(), sum(integrate.quad(survival, *ends)[0] for ends in ((0, 1.5), (1.5, np.inf))))
    y = js.Surv.interval(t, t + 2, entry=t / 2)
    close(js.log_likelihood(d, y), np.log((survival(t) - survival(t + 2)) / survival(t / 2)), atol=1e-14)


def test_the_closed_forms_of_a_mixture():
    d, survival, _ = CASES["mixture"]
    mean = 0.3 * A.mean() + 0.7 * B.mean()
    close(d.variance(), 0.3 * A.moment(2) + 0.7 * B.moment(2) - mean**2)
    for t in (1.0, 3.0):
        area = integrate.quad(survival, 0, t)[0]
        close([d.restricted_mean(t), d.mean_residual_life(t)], [area, (mean - area) / survival(t)], 1e-6)


def test_tails_keep_their_digits():
    pair = [js.Weibull(2.0, 1.0), js.Weibull(200.0, 1.0)]
    mixture = js.Mixture(pair, [0.25, 0.75])
    close([mixture.log_survival(1e-10), mixture.log_survival(100.0)], [-0.25e-20, np.log(0.25) - 1e4])
    close(mixture.hazard(100.0), 200.0)
    close(js.Additive([pair[1], pair[1]]).log_cdf(1e-3), np.log(2) + 200 * np.log(1e-3))


def test_a_lifetime_beside_a_component_on_the_real_line():
    d, t = js.Mixture([js.Normal(3.0, 2.0), js.Weibull(3.0, 4.0)], [0.4, 0.6]), np.array([-1.0, 0.0, 2.0])
    close(d.prob(t), 0.4 * C.pdf(t) + 0.6 * B.pdf(t + 1.5))


def test_a_row_below_every_threshold_has_no_gradient():
    d = js.Mixture([LATE, LATE], [0.5, 0.5])
    gradient = jax.grad(lambda d: js.log_likelihood(d, js.Surv([1.0], [0])).sum())(d)
    close(np.hstack(jax.tree.leaves(gradient)), 0.0, atol=1e-15)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: js.Mixture([EARLY, LATE], [0.2, 0.3, 0.5]), "as many weights"),
        (lambda: js.Additive([EARLY]), "two or more"),
        (lambda: js.Additive([EARLY, js.Discrete([0.5], [1.0])]), "continuous"),
        (lambda: js.Shifted(js.Normal(0.0, 1.0), 1.0), "real line"),
        (lambda: js.mixture("weibull"), "list of two or more"),
    ],
)
def test_bad_components_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
