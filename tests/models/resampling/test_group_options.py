"""`fit_groups` has the options of a single fit, and gives what that fit gives for each group."""

import inspect

import jax
import numpy as np
import pytest
from helpers import close, two_causes

import jaxsurv as js

FORMULA = "Surv(entry, time, cause > 0) ~ x + z"


@pytest.fixture(scope="module")
def rows():
    rows = two_causes(500, late=True)
    random = np.random.default_rng(0)
    return rows.assign(z=random.normal(size=len(rows)), family=(3 * rows.x).round(), x=random.normal(size=len(rows)))


def test_no_option_of_a_fit_is_missing():
    of_groups = set(inspect.signature(js.fit_groups).parameters)
    assert of_groups >= {*inspect.signature(js.fit).parameters, *inspect.signature(js.cox).parameters}


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("weibull", {"frailty": "family"}),
        ("weibull", {"frailty": "family", "frailty_family": "lognormal", "frailty_truncated": True, "robust": True}),
        ("weibull", {"lasso": 8.0, "lasso_exempt": "z"}),
        ("weibull", {"devices": jax.devices()[:1], "precision": "mixed"}),
        ("cox", {"frailty": "family", "fixed": {"frailty": 0.3}}),
        ("cox", {"lasso": 8.0, "strata": "family"}),
        ("cox", {"fixed": {"z": 0.1}, "cluster": "site"}),
    ],
)
def test_each_group_has_its_own_fit(rows, family, options):
    table = js.fit_groups(FORMULA, rows, "arm", family, **options)
    for arm, part in rows.groupby("arm"):
        fit = js.cox(FORMULA, part, **options) if family == "cox" else js.fit(FORMULA, part, family, **options)
        found = table[table.arm == arm]
        assert list(zip(found.parameter, found.term, strict=True)) == list(fit.coef.index)
        close(found.coef, fit.coef, 1e-5, 1e-7)
        close(found.se, fit.se, 1e-5, nans=len(found) if "lasso" in options else 0)
        close(found.log_likelihood.iloc[0], fit.log_likelihood)


def test_knots_come_from_all_the_groups(rows):
    formula = "Surv(time, cause > 0) ~ ns(x, df=2)"
    faint = js.fit_groups(formula, rows, "arm", js.spline(1), lasso=1e-7)
    close(faint.coef, js.fit_groups(formula, rows, "arm", js.spline(1)).coef, 1e-4, 1e-6)


def test_a_group_that_cannot_be_fitted_is_named(rows):
    rows = rows.assign(cause=rows.cause * rows.arm)
    with pytest.warns(js.DataWarning, match="no events"), pytest.warns(js.ConvergenceWarning, match="estimates: '0'"):
        table = js.fit_groups(FORMULA, rows, "arm", frailty="family")
    assert table.converged.equals(table.arm == 1) and table.coef.isna().equals(table.arm == 0)


def test_a_group_in_one_cluster_has_no_errors(rows):
    table = js.fit_groups(
        FORMULA, rows.assign(pair=rows.index // 2 * 2 + rows.arm), "arm", "cox", frailty="pair", cluster="arm"
    )
    assert table.converged.all() and table.se.isna().all()
