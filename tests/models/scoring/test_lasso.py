"""The lasso, held to its conditions for an optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, same_fit

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")
FORMULA = "Surv(time, event) ~ ."


def sparse(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1)) / 2
    time = random.weibull(1.5, rows) * np.exp(x[:, :3] @ [0.8, -0.6, 0.5])
    x = (x + 1) * np.resize([1, 3, 0.5], columns)
    return pd.DataFrame(x).add_prefix("x").assign(time=time.round(1) + 0.1, event=1 * (random.random(rows) < 0.75))


def assert_optimal(slopes, gradient, strength):
    slopes, strength = np.asarray(slopes), np.broadcast_to(strength, len(slopes))
    assert 0 < np.count_nonzero(slopes) < len(slopes)
    close(gradient[slopes != 0], (strength * np.sign(slopes))[slopes != 0], 0, 1e-4)
    assert np.all(np.abs(gradient[slopes == 0]) <= strength[slopes == 0] + 1e-4)


def cox_gradient(data, slopes):
    y, x = js.Surv(data.time, data.event), data.filter(like="x").to_numpy()
    return np.asarray(jax.grad(lambda b: js.partial_log_likelihood(x @ b, y).sum())(jnp.array(slopes)))


@pytest.mark.parametrize("shape", [(200, 12), (60, 400)])
def test_cox_elastic_net_with_an_exempt_term(shape):
    data = sparse(*shape)
    fit = js.cox(FORMULA, data, lasso=6.0, penalty=2.0, lasso_exempt="x5")
    assert_optimal(fit.coef, cox_gradient(data, fit.coef) - 2 * fit.coef.to_numpy(), 6.0 * (np.arange(shape[1]) != 5))


@pytest.mark.parametrize(("family", "effect"), [("weibull", None), ("weibull", "ph"), ("lognormal", "ph")])
def test_parametric_optimum(family, effect):
    data = sparse(150, 30)
    fit, x = js.fit(FORMULA, data, family, effect=effect, lasso=12.0), data.filter(like="x").to_numpy()

    def log_likelihood(c):
        a, b, eta = c[0], c[1], x @ c[2:]
        d = (
            js.Weibull(jnp.exp(a), jnp.exp(b + eta * (not effect)))
            if family == "weibull"
            else js.LogNormal(a, jnp.exp(b))
        )
        return js.log_likelihood(js.ProportionalHazards(d, eta) if effect else d, js.Surv(data.time, data.event)).sum()

    value, gradient = jax.value_and_grad(log_likelihood)(jnp.array(fit.coef))
    assert_optimal(fit.coef, np.asarray(gradient), 12.0 * (np.arange(32) > 1))
    close(fit.log_likelihood, value)


@pytest.mark.parametrize(
    ("fitter", "options"), [(js.cox, {"strata": "meno"}), (js.fit, {"ancillary": {"shape": "meno"}})]
)
def test_a_faint_lasso_is_the_plain_fit_and_a_strong_one_refits_and_saves(gbsg, fitter, options, tmp_path):
    formula, options = (
        "Surv(years, status) ~ nodes + hormon + C(grade) + offset(size / 100)",
        options | {"weights": 1 + gbsg.pid % 2},
    )
    faint, plain = fitter(formula, gbsg, lasso=1e-7, **options), fitter(formula, gbsg, **options)
    close(faint.coef, plain.coef, 1e-5)
    close(faint.predict(gbsg[:3], times=[2]).estimate, plain.predict(gbsg[:3], times=[2]).estimate, 1e-6)
    close(faint.residuals(), plain.residuals(), 0, 1e-5)
    strong = fitter(formula, gbsg, lasso=150.0, **options)
    same_fit(strong.refit(), fitter("Surv(years, status) ~ nodes + offset(size / 100)", gbsg, **options))
    assert " p " not in repr(strong) and strong.summary().p.isna().all()
    strong.save(tmp_path / "fit.json")
    loaded, table = js.load(tmp_path / "fit.json"), strong.predict(gbsg[:3], times=[2])
    pd.testing.assert_frame_equal(loaded.predict(gbsg[:3], times=[2]), table)
    assert table.se.isna().all() and repr(loaded) == repr(strong)
    with pytest.raises(ValueError, match="lasso fit has no bootstrap"):
        strong.bootstrap()


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_a_path_finds_the_true_terms_among_more_columns_than_rows(family):
    data = sparse(120, 300, seed=1)
    path = js.lasso_path(FORMULA, data, family, strengths=15, folds=3, **({} if family == "cox" else {"effect": "ph"}))
    assert path.table.slopes[0] == 0 and path.sparsest >= path.best > path.table.strength.min()
    assert set(path.coef.loc[path.best].mul(data.filter(like="x").std()).abs().nlargest(3).index) == {
        "x0",
        "x1",
        "x2",
    }
    fit = path.fit()
    close(fit.coef.iloc[-300:], path.coef.loc[path.best], 0, 2e-3)
    close(js.cross_validate(fit, 3).log_likelihood, path.table.cv_log_likelihood.max(), 1e-3)
    if family == "cox":
        assert_optimal(fit.coef, cox_gradient(data, fit.coef), path.best * data.filter(like="x").std(ddof=0))
