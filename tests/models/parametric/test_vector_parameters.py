"""A user's family with vector parameters, against built-in twins and closed forms."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort
from scipy.special import softmax

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x"


class LogPolynomial(js.Distribution):
    """The log cumulative hazard is a polynomial in log time, so two coefficients make a Weibull."""

    theta: js.RealVector
    main_parameter = "theta0"

    def log_survival(self, t):
        return -jnp.exp(jnp.polyval(self.theta[::-1], jnp.log(t)))


class Exponentials(js.Distribution):
    shares: js.Simplex
    rates: js.PositiveVector

    def log_survival(self, t):
        return jnp.log(jnp.sum(self.shares * jnp.exp(-self.rates * t)))


@pytest.mark.parametrize(
    "line",
    [
        lambda theta, t: theta[0] + theta[1] * t,
        lambda theta, t: theta[..., 0] + theta[..., 1] * t,
        lambda theta, t: jnp.polyval(theta[::-1], t),
        lambda theta, t: jnp.stack([jnp.ones_like(t), t], axis=-1) @ theta,
        lambda theta, t: jnp.sum(theta * t ** jnp.arange(2)),
    ],
)
def test_every_way_of_indexing_is_right_for_a_batch(line, x64):
    class Line(js.Distribution):
        theta: js.RealVector

        def log_hazard(self, t):
            return line(self.theta, t)

    theta, t = np.array([[1.0, 2.0], [3.0, 5.0]]), np.array([[0.5, 0.7], [1.5, 2.0], [3.0, 4.0]])
    close(Line(theta).log_hazard(t), theta[:, 0] + theta[:, 1] * t)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3e7])
def test_zeros_give_only_the_length(unit):
    data = cohort(300).assign(time=lambda d: d.time * unit)
    got, want = (js.fit(FORMULA, data, f) for f in (LogPolynomial(jnp.zeros(2)), js.spline(0)))
    assert got.converged and list(got.coef.index.unique(0)) == ["theta0", "theta1"]
    close([got.coef, got.se], [want.coef, want.se], 1e-6)


def test_an_element_takes_terms_is_held_and_is_saved(tmp_path):
    data, family = cohort(300), LogPolynomial(jnp.zeros(2))
    close(
        js.fit(FORMULA, data, family, fixed={"theta1": 1.0}).log_likelihood,
        js.fit(FORMULA, data, "exponential").log_likelihood,
    )
    got = js.fit(FORMULA, data, family, ancillary={"theta1": "arm"})
    close(got.coef, js.fit(FORMULA, data, js.spline(0), ancillary={"gamma1": "arm"}).coef, 1e-6)
    got.save(tmp_path / "model.json")
    assert str(js.load(tmp_path / "model.json", LogPolynomial)) == str(got)


@pytest.mark.slow
def test_shares_are_reported_on_their_own_scale():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"t": random.exponential(random.choice([1.0, 30.0, 900.0], 900, p=[0.2, 0.3, 0.5])), "e": 1})
    family = Exponentials(jnp.zeros(3), jnp.zeros(3))
    fit = js.fit("Surv(t, e) ~ 1", data, family)
    shares = softmax([*fit.coef.iloc[:2], 0])
    assert fit.converged and fit.df == 5
    close(np.sort(shares), [0.2, 0.3, 0.5], atol=0.05)
    close(fit.summary()["natural"].iloc[:2], shares[:2])
    printed = next(line for line in str(fit).splitlines() if line.startswith("shares2")).split()
    close([float(text) for text in printed[1:3]], fit.predict({}, lambda d: d.shares[2])[["estimate", "se"]], 2e-3)

    held = js.fit("Surv(t, e) ~ 1", data, family, fixed={"shares0": 0.2, "shares1": 0.3})
    close(held.distribution().shares, [0.2, 0.3, 0.5])
    with pytest.raises(ValueError, match="every share but the last"):
        js.fit("Surv(t, e) ~ 1", data, family, fixed={"shares0": 0.2})


def test_bad_vectors_are_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        Exponentials([0.5, 0.6], [1.0, 2.0])
    with pytest.raises(ValueError, match="sequence"):
        LogPolynomial(1.0)
    with pytest.raises(TypeError, match=r"LogPolynomial\(theta=jnp.zeros"):
        js.fit(FORMULA, cohort(50), LogPolynomial)
