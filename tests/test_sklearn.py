"""The estimators for scikit-learn, held to closed forms, to scikit-survival, and to the same data in other forms."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, cohort, split_at
from sklearn.exceptions import NotFittedError
from sksurv import metrics

import jaxsurv as js
from jaxsurv.sklearn import CoxRegressor, ParametricRegressor

COLUMNS = ["x", "arm", "noise"]
each_estimator = pytest.mark.parametrize("estimator", [CoxRegressor, ParametricRegressor])


@pytest.fixture
def data():
    return cohort(120).assign(noise=np.random.default_rng(1).normal(size=120), site=list("abc") * 40)


def outcome(data):
    return js.Surv(data.time, data.event)


def assert_same_model(got, want, x):
    close(got.coef_, want.coef_)
    close(got.unique_times_, want.unique_times_)
    close(got.predict(x), want.predict(x), 1e-7, 1e-9)
    close(got.predict_survival_function(x, True), want.predict_survival_function(x, True), 1e-7, 1e-12)


@each_estimator
@pytest.mark.parametrize("labels", [[2, 0, 1], [0.5, 10, 3]])
def test_labels_that_are_not_text_are_paired_by_position(data, estimator, labels):
    matrix = data[COLUMNS].to_numpy()
    labelled = pd.DataFrame(matrix, columns=labels)
    of_matrix = estimator().fit(matrix, outcome(data))
    of_frame = estimator().fit(labelled, outcome(data))
    assert_same_model(of_frame, of_matrix, matrix)
    assert_same_model(of_frame, of_matrix, labelled)
    with pytest.warns(js.DataWarning, match="paired by position"):
        close(of_frame.predict(labelled.set_axis(labels[::-1], axis=1)), of_matrix.predict(matrix))


@each_estimator
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_other_frames_keep_their_names_and_categories(data, estimator, convert):
    x = data[["site", "x", "arm"]]
    options = {"lasso": 1000.0, "lasso_exempt": ["site", "arm"]}
    model = estimator(**options).fit(convert(x), outcome(data))
    assert list(model.feature_names_in_) == ["site", "x", "arm"]
    assert list(model.coef_ != 0) == [True, True, False, True]
    assert_same_model(model, estimator(**options).fit(x, outcome(data)), convert(x))
    with pytest.raises(js.DataError, match="same order"):
        model.predict(convert(x[["x", "site", "arm"]]))


@pytest.mark.parametrize(
    ("labels", "exempt"), [(COLUMNS, "arm"), (COLUMNS, {"arm"}), ([2, 0, 1], [0]), ([2, 0, 1], ["x1"])]
)
def test_an_exempt_column_is_found_by_its_label_or_position(data, labels, exempt):
    model = CoxRegressor(lasso=1000.0, lasso_exempt=exempt).fit(data[COLUMNS].set_axis(labels, axis=1), outcome(data))
    close(model.coef_, [0, js.cox("Surv(time, event) ~ arm", data).coef.item(), 0])


def test_a_parametric_curve_is_exact_between_and_after_the_fitted_times(data):
    x = data[COLUMNS]
    model = ParametricRegressor().fit(x, outcome(data))
    times = np.array([0, 1e-3, 2.345, 3 * data.time.max()])
    shape = np.exp(model.fit_.coef["shape", "Intercept"])
    scale = np.exp(model.fit_.coef["scale", "Intercept"] + x[:3].to_numpy() @ model.coef_)
    cumulative_hazard = (times / scale[:, None]) ** shape
    close([curve(times) for curve in model.predict_cumulative_hazard_function(x[:3])], cumulative_hazard)
    close([curve(times) for curve in model.predict_survival_function(x[:3])], np.exp(-cumulative_hazard))
    assert np.shape(model.predict_survival_function(x[:1])[0](2.0)) == ()


def test_a_cox_curve_warns_after_follow_up(data):
    curve = CoxRegressor().fit(data[COLUMNS], outcome(data)).predict_survival_function(data[COLUMNS][:1])[0]
    close(curve([0, curve.x[5]]), [1, curve.y[5]])
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        close(curve(2 * data.time.max()), curve.y[-1])


@each_estimator
def test_order_index_unit_of_time_and_pickling_change_nothing(data, estimator):
    x = data[COLUMNS]
    fitted = lambda x, y: estimator(lasso=1.0).fit(x, y)
    model = fitted(x, outcome(data))
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_model(fitted(shuffled[COLUMNS], outcome(shuffled)), model, x)
    assert_same_model(fitted(x.set_axis(x.index[::-1]), outcome(data)), model, x)
    assert_same_model(pickle.loads(pickle.dumps(model)), model, x)
    close(fitted(x, js.Surv(data.time * 86400, data.event)).predict(x), model.predict(x), 1e-7, 1e-9)


@each_estimator
def test_split_episodes_are_whole_rows(data, estimator):
    episodes = split_at(data, [0.1, 0.5, 1])
    y = js.Surv(episodes.stop, episodes.event, entry=episodes.start)
    whole = estimator(lasso=1.0).fit(data[COLUMNS], outcome(data))
    assert_same_model(estimator(lasso=1.0).fit(episodes[COLUMNS], y), whole, data[COLUMNS])
    close(whole.score(episodes[COLUMNS], y), whole.score(data[COLUMNS], outcome(data)))


@pytest.mark.parametrize(("estimator", "options"), [(CoxRegressor, {"ties": "breslow"}), (ParametricRegressor, {})])
def test_weights_are_copies_of_rows(data, estimator, options):
    copies = np.arange(120) % 3
    repeated = data.loc[data.index.repeat(copies)]
    model = estimator(**options).fit(data[COLUMNS], outcome(data), copies)
    assert_same_model(model, estimator(**options).fit(repeated[COLUMNS], outcome(repeated)), data[COLUMNS])
    harrell = metrics.concordance_index_censored(repeated.event == 1, repeated.time, model.predict(repeated[COLUMNS]))
    close(model.score(data[COLUMNS], outcome(data), copies), harrell[0])


@pytest.mark.parametrize("family", [js.mixture(["weibull"] * 2), js.shifted("weibull"), js.nonmixture_cure("weibull")])
def test_an_estimator_of_a_composed_family_pickles(family):
    assert repr(pickle.loads(pickle.dumps(ParametricRegressor(family))).family) == repr(family)


@pytest.mark.parametrize("method", ["fit", "score"])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(400), "one weight a row"),
        (np.ones(1), "one weight a row"),
        (np.ones((120, 1)), "one weight a row"),
        (np.r_[-1, np.ones(119)], "negative in row 0"),
        (np.r_[np.nan, np.ones(119)], "missing or infinite in row 0"),
        (np.zeros(120), "every sample_weight is zero"),
    ],
)
def test_bad_weights_are_refused(data, method, weights, message):
    model = CoxRegressor().fit(data[COLUMNS], outcome(data))
    with pytest.raises(js.DataError, match=message):
        getattr(model, method)(data[COLUMNS], outcome(data), weights)


def test_outcomes_that_cannot_be_scored_are_reported(data):
    x = data[COLUMNS]
    model = CoxRegressor().fit(x, outcome(data))
    with pytest.raises(js.DataError, match="one outcome a row"):
        model.score(x, outcome(data[:50]))
    with pytest.raises(js.DataError, match="y is missing in row 0"):
        model.score(x, js.Surv(data.time.where(data.index > 0), data.event))
    with pytest.warns(js.DataWarning, match="no concordance"):
        assert np.isnan(model.score(x, js.Surv(data.time, 0 * data.event)))


def test_a_fit_that_fails_leaves_no_earlier_model(data):
    model = CoxRegressor().fit(data[COLUMNS], outcome(data))
    with pytest.raises(js.DataError):
        model.fit(data[COLUMNS[::-1]], outcome(data[:50]))
    with pytest.raises(NotFittedError):
        model.predict(data[COLUMNS[::-1]])
