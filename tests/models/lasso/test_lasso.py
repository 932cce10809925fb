"""The lasso and its path, held to the conditions for an optimum, to glmnet, and to the same data in other forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, cohort, same_fit, split_at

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


GBSG = "Surv(years, status) ~ age + size + nodes + pgr + hormon"


@pytest.fixture
def untied(gbsg):
    return gbsg.assign(years=gbsg.years + 1e-6 * (1 + gbsg.index))


def test_a_weighted_path_is_glmnets(untied):
    # glmnet 4.1-6: glmnet(x, y, "cox", weights = w, lambda = c(80, 30, 5) / sum(w), thresh = 1e-20).
    slopes = [
        [0, 0, 0.0500917806, -0.00059462270, -0.0617209006],
        [0, 0.00418611065, 0.0532497433, -0.00139496942, -0.2294702650],
        [0, 0.00648322884, 0.0541572876, -0.00195305101, -0.3176132033],
    ]
    options = {"weights": 1 + np.arange(686) % 3, "folds": None}
    close(js.lasso_path(GBSG, untied, strengths=[80, 30, 5], **options).coef, slopes, 1e-5)
    close(js.lasso_path(GBSG, untied, strengths=2, **options).table.strength[0], 273.988703, 2e-6)


def test_out_of_fold_likelihoods_are_those_of_glmnets_fits(untied):
    # coxph's log-likelihoods at glmnet's slopes without each fold, on columns standardised over all the rows.
    path = js.lasso_path(GBSG, untied, strengths=[80, 30, 5], folds=np.arange(686) % 4)
    close(path.table.cv_log_likelihood, [-2026.96578743, -2007.75907290, -2003.82671239], 1e-8)


def test_a_row_whose_covariates_have_changed_counts_in_the_standardising():
    heart = js.datasets.load("heart")
    x = heart[["age", "year", "surgery", "transplant"]]
    y = js.Surv(heart.stop, heart.event, entry=heart.start)
    slopes = js.lasso_path(y, x, strengths=[4.0], folds=None).fit(4.0).coef
    gradient = jax.grad(lambda b: js.partial_log_likelihood(x.to_numpy() @ b, y).sum())(jnp.array(slopes))
    assert_optimal(slopes, np.asarray(gradient), 4 * x.std(ddof=0))


WHOLE = "Surv(time, event) ~ x + arm + site"
EPISODES = "Surv(start, stop, event) ~ x + arm + site"
MODELS = {
    "cox": {"ties": "breslow", "strata": "ward", "penalty": 1.0, "lasso_exempt": "arm"},
    "weibull": {"ancillary": {"shape": "ward"}},
}


@pytest.fixture
def trial():
    """`spared` marks a group that has no events."""
    data = cohort(120)
    row = data.index
    return data.assign(
        id=row,
        site=np.array(list("abc"))[row % 3],
        ward=row // 7 % 2,
        fold=row % 4,
        copies=1 + row // 5 % 3,
        spared=(1 - data.event) * (row % 2),
    )


def path_of(family, data, formula=WHOLE, **options):
    return js.lasso_path(formula, data, family, **{"strengths": 4, "folds": "fold"} | MODELS[family] | options)


def assert_same_path(got, want):
    """A parametric log-likelihood has a constant that depends on the unit of time."""
    gains = lambda path: path.table.cv_log_likelihood - path.table.cv_log_likelihood[0]
    close(got.table.strength, want.table.strength)
    close(got.coef, want.coef, 1e-7, 1e-10)
    close(gains(got), gains(want), 1e-7, 1e-8)
    close([got.best, got.sparsest], [want.best, want.sparsest])


@pytest.mark.parametrize("family", MODELS)
def test_the_form_of_the_data_changes_no_path(trial, family):
    path = path_of(family, trial)
    assert_same_path(path_of(family, trial.sample(frac=1, random_state=0)), path)
    assert_same_path(path_of(family, trial.set_axis(["same"] * 120)), path)
    assert_same_path(path_of(family, trial.assign(time=trial.time * 86400)), path)
    assert_same_path(path_of(family, pl.from_pandas(trial)), path)
    assert_same_path(path_of(family, split_at(trial, [0.5, 1, 3]), EPISODES), path)


@pytest.mark.parametrize("family", MODELS)
def test_weights_are_copies_of_rows(trial, family):
    copies = trial.copies - 1
    repeated = path_of(family, trial.loc[trial.index.repeat(copies)])
    assert_same_path(path_of(family, trial.assign(copies=copies), weights="copies"), repeated)
    assert_same_path(path_of(family, trial, weights=copies.to_numpy(), folds=trial.fold.to_numpy()), repeated)


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
@pytest.mark.parametrize("weight", [1e-12, 1e9])
def test_strengths_follow_the_scale_of_the_weights(trial, weight, weight_type):
    plain = path_of("cox", trial, penalty=0)
    scaled = path_of("cox", trial, penalty=0, weights=np.full(120, weight), weight_type=weight_type)
    close(scaled.table.strength, weight * plain.table.strength)
    close(scaled.coef, plain.coef, 0, 1e-6)


def test_cuts_at_which_others_enter_or_leave_change_no_path(trial):
    # With whole times and few patterns of covariates, a cut cannot be told from a censoring and a late entry.
    whole = trial.assign(start=trial.id % 3, x=trial.x > 0)
    whole["stop"] = whole.start + np.ceil(whole.time)
    is_cut = (whole.start < 2) & (whole.stop > 2)
    episodes = pd.concat([whole[~is_cut], whole[is_cut].assign(stop=2, event=0), whole[is_cut].assign(start=2)])
    assert_same_path(path_of("cox", episodes, EPISODES), path_of("cox", whole, EPISODES))


def test_clusters_keep_the_dealt_folds_of_split_episodes(trial):
    split = path_of("cox", split_at(trial, [1, 3]), EPISODES, folds=3, cluster="id")
    assert_same_path(split, path_of("cox", trial, folds=3))


def test_folds_that_scatter_episodes_have_their_share_of_the_penalty(trial):
    episodes = split_at(trial, [0.25, 0.5, 1, 2]).reset_index(drop=True)
    fold = (episodes.id + episodes.groupby("id").cumcount()) % 2
    fit = lambda data, lasso: js.cox("Surv(start, stop, event) ~ x", data, lasso=lasso)

    def log_likelihood(data, slope):
        y = js.Surv(data.stop, data.event, entry=data.start)
        return js.partial_log_likelihood(slope * data.x.to_numpy(), y).sum()

    held_out = []
    for left_out in (0, 1):  # each has half of the subjects' first episodes
        learning = episodes[fold != left_out]
        slope = fit(learning, 5.0).coef.item()
        held_out.append(log_likelihood(episodes, slope) - log_likelihood(learning, slope))
    close(js.cross_validate(fit(episodes, 10.0), fold).folds.log_likelihood, held_out)


@pytest.mark.parametrize("family", MODELS)
def test_a_pickled_path_fits_refits_and_validates(trial, family):
    path = path_of(family, trial)
    restored = pickle.loads(pickle.dumps(path))
    assert repr(restored) == repr(path)
    close(restored.fit().coef, path.fit().coef)
    same_fit(restored.fit().refit(), path.fit().refit())
    close(js.cross_validate(restored.fit(), "fold", [2]).risks, js.cross_validate(path.fit(), "fold", [2]).risks)


def test_the_path_of_a_composed_family_pickles(gbsg):
    path = js.lasso_path(GBSG, gbsg, js.mixture_cure("weibull"), strengths=[10.0], folds=None)
    close(pickle.loads(pickle.dumps(path)).fit(10.0).coef, path.fit(10.0).coef)


@pytest.mark.parametrize("fitter", [js.cox, js.fit])
@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("spared", {"lasso": 1.0, "lasso_exempt": "spared"}, "infinity: 'spared'"),
        ("spared", {"lasso": 1e-300}, "infinity: 'spared'"),
        ("I(2 * x)", {"lasso": 1.0, "lasso_exempt": ["x", "I(2 * x)"]}, "do not determine 'x'"),
        ("I(0 * x)", {"lasso": 1.0, "lasso_exempt": "I(0 * x)"}, "do not determine 'I"),
    ],
)
def test_a_slope_with_no_estimate_has_not_converged(trial, fitter, term, options, message):
    with pytest.warns(js.ConvergenceWarning, match=message):
        assert not fitter(f"{WHOLE} + {term}", trial, **options).converged


@pytest.mark.parametrize("fitter", [js.cox, js.fit])
def test_either_penalty_keeps_a_slope_finite(trial, fitter):
    assert fitter(f"{WHOLE} + spared", trial, lasso=1.0).converged
    assert fitter(f"{WHOLE} + spared", trial, lasso=1.0, lasso_exempt="spared", penalty=1.0).converged


def test_a_path_tells_of_an_infinite_slope(trial):
    with pytest.warns(js.ConvergenceWarning, match="infinity: 'spared'"):
        path = js.lasso_path(f"{WHOLE} + spared", trial, lasso_exempt="spared", strengths=2, folds=None)
    assert "'spared'" in repr(path)


def test_a_fold_that_holds_a_rare_levels_events_does_not_shorten_the_path(gbsg):
    gbsg["site"] = np.where(gbsg.index.isin([0, 1, 4]), "C", np.where(gbsg.index % 2, "A", "B"))
    formula = "Surv(years, status) ~ site + nodes + pgr + size"
    with pytest.warns(js.ConvergenceWarning, match=r"1 of 10 folds are left out.*site\[T.C\]"):
        path = js.lasso_path(formula, gbsg, folds=np.arange(686) % 10, lasso_exempt="site", strengths=20)
    assert path.table.cv_log_likelihood.notna().all() and "left out" in repr(path)
    close(path.fit().coef["ph", "pgr"], -0.00228, 0, 5e-4)  # cv.glmnet on the same folds, at lambda.min


@pytest.mark.parametrize("fitter", [js.cox, js.fit])
def test_cross_validation_tells_of_a_fold_with_an_infinite_slope(trial, fitter):
    trial.loc[trial.query("event == 1 and fold == 2").index[0], "spared"] = 1  # the group's only event
    fit = fitter(f"{WHOLE} + spared", trial, lasso=1.0, lasso_exempt="spared")
    with pytest.warns(js.ConvergenceWarning, match="1 of 4 folds"):
        assert js.cross_validate(fit, "fold").folds.converged.tolist() == [True, True, False, True]


def test_a_shape_that_fits_every_time_is_reported():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 300))
    y = js.Surv(random.exponential(np.exp(-x[:, 0] - x[:, 1])), random.random(60) < 0.8)
    with pytest.warns(js.ConvergenceWarning) as caught:
        path = js.lasso_path(y, x, "weibull", strengths=20, folds=5)
    told = " ".join(str(warning.message) for warning in caught)
    assert "The path stops after" in told and "The choice is among only" in told
    assert np.isfinite(path.table.set_index("strength").cv_log_likelihood[path.best])
    with pytest.warns(js.ConvergenceWarning, match="did not settle.*effect='ph'"):
        assert not js.fit(y, x, lasso=0.5).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strengths": 10**8}, "limit is 10,000"),
        ({"strengths": range(1, 10**9)}, "limit is 10,000"),
        ({"strengths": 10_000, "folds": 120}, "limit is 1,000,000"),
        ({"strengths": 2.5}, "whole number"),
        ({"strengths": [1, np.nan]}, "positive, finite"),
        ({"folds": np.arange(400) % 3, "weights": np.arange(120) % 2}, "400 labels for 120 rows"),
        ({"folds": "event"}, "there are no events"),
        ({"folds": "site", "lasso_exempt": "site"}, "3 of 3 folds cannot be used"),
        ({"lasso_exempt": ["x", "arm", "site"]}, "nothing for the lasso to choose"),
        ({"lasso_exempt": "age"}, "no term 'age'"),
    ],
)
def test_a_path_refuses_what_it_cannot_do(trial, options, message):
    with pytest.raises(js.DataError, match=message):
        js.lasso_path(WHOLE, trial, **options)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_column_that_cannot_be_standardised_is_refused(trial, unit):
    with pytest.raises(js.DataError, match="'x' are too large or too small"):
        js.lasso_path(WHOLE, trial.assign(x=trial.x * unit))


def test_people_who_meet_at_whole_ages_are_not_one_persons_episodes():
    random = np.random.default_rng(0)
    flags = random.random((600, 2)) < [0.1, 0.5]
    entry = random.integers(50, 60, 600)
    stay = np.ceil(random.exponential(4 * np.exp(-1.0 * flags[:, 0])))
    data = {"exit": entry + np.minimum(stay, 3), "event": stay <= 3, "a": 1 * flags[:, 0], "b": 1 * flags[:, 1]}

    def slopes(entry):
        path = js.lasso_path("Surv(entry, exit, event) ~ a + b", data | {"entry": entry}, strengths=[20], folds=None)
        return path.coef

    close(slopes(entry), slopes(entry + 0.25), 1e-9)  # which has the same risk sets, and no row that meets another
