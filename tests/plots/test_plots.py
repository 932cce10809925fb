import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, dataset, two_causes

import jaxsurv as js

GEHAN = "Surv(weeks, relapse) ~ treat"


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_kaplan_meier_has_bands_marks_and_numbers_at_risk(gehan, ax):
    curve = js.kaplan_meier(GEHAN, gehan)
    assert curve.plot(ax=ax) is ax and len(ax.collections) == 2
    close(ax.lines[0].get_xdata(), np.unique(gehan.weeks[gehan.relapse == 0]))
    close(ax.lines[1].get_ydata()[1:], curve.table.query("treat == '6-MP'").survival)
    counts = [str((gehan.weeks[gehan.treat == "6-MP"] >= tick).sum()) for tick in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts][2 : 2 + len(counts)] == counts


def test_labels_stay_text_and_degenerate_curves_draw(ax):
    js.kaplan_meier("Surv(t, d) ~ _g", {"t": [1, 2, 3, 4], "d": [0, 0, 1, 1], "_g": [r"$\bad{$"] * 2 + ["b"] * 2}).plot(
        ax=ax
    )
    assert legend(ax) == [r"_g = \$\bad{\$", "_g = b"]


@pytest.mark.parametrize("quantity", ["survival", "hazard", "cumulative_hazard", "mean_residual_life"])
def test_a_fit_is_drawn_over_the_data(quantity, gehan, ax):
    fit = js.fit(GEHAN, gehan)
    line = [line for line in fit.plot(quantity, ax=ax).lines if line.get_linewidth() > 1][1]
    close(line.get_ydata(), fit.predict({"treat": "control"}, quantity, line.get_xdata()).estimate)
    assert len(legend(ax)) == 3 and len(ax.collections) == 2


@pytest.mark.parametrize(
    "make, last_label",
    [
        (lambda: js.fit("Surv(years, status) ~ nodes", dataset("gbsg")), "Kaplan–Meier"),
        (lambda: js.fit("Surv(lower, upper, type='interval2') ~ treat", dataset("bcdeter")), "Turnbull"),
        (lambda: js.fit("Surv(years, event, right_truncation=limit) ~ 1", dataset("aids")), "fitted"),
        (lambda: js.fit(GEHAN, dataset("gehan"), js.discrete()), "Kaplan–Meier"),
        (
            lambda: js.cox("Surv(start, stop, event) ~ age", dataset("heart"), strata="surgery"),
            "Kaplan–Meier, all rows",
        ),
    ],
)
def test_each_kind_of_fit_gets_the_right_overlay(make, last_label, ax):
    assert legend(make().plot(ax=ax))[-1] == last_label


def test_families(gehan, ax):
    js.plots.families([js.fit(GEHAN, gehan, family) for family in ("exp", "weibull")], ax=ax)
    assert legend(ax) == ["weibull (AIC 219.2)", "exponential (AIC 221.0)", "Kaplan–Meier"]
    assert ax.get_legend().get_title().get_text() == "Averaged over the covariates of all rows"


@pytest.mark.parametrize("options", [{"by": "treat"}, {"new": {"treat": ["6-MP", "control"]}}])
def test_families_of_a_comparison_for_groups_or_rows(options, gehan, ax):
    ranking = js.compare(GEHAN, gehan, ["exp", "weibull"])
    time, survival = js.plots.families(ranking, **options, ax=ax).lines[3].get_data()
    control = gehan[gehan.treat == "control"]
    close(survival, np.exp(-time * control.relapse.sum() / control.weeks.sum()), 1e-6)
    assert legend(ax)[2:4] == ["treat = 6-MP", "treat = control"]
    assert ("Averaged" in ax.get_legend().get_title().get_text()) == ("by" in options)
    with pytest.raises(ValueError, match="no fits"):
        js.plots.families(ranking[:1])
    with pytest.raises(ValueError, match="not both"):
        js.plots.families(ranking, by="treat", new=control[:1])


@pytest.fixture(scope="module")
def heated():
    random, kelvin = np.random.default_rng(0), np.repeat([400.0, 425.0, 450.0], 25)
    time = np.exp(8000 / kelvin - 12) * random.weibull(2, 75)
    return {"time": time, "failed": np.ones(75), "kelvin": kelvin, "cost": random.normal(5e6, 1e6, 75)}


def test_ratios_of_terms_with_tiny_and_huge_units(heated, ax):
    fit = js.fit("Surv(time, failed) ~ I(1 / kelvin) + cost", heated)
    want = np.exp(fit.coef["scale"].iloc[1:] * [1e-4, 1e6])
    close(js.plots.forest(fit, ax=ax).lines[0].get_xdata(), want)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["I(1 / kelvin), per 0.0001", "cost, per 1,000,000"]
    for text in (repr(fit), fit._repr_html_()):
        assert "inf" not in text and "ratio per" in text and f"{want.iloc[0]:.3f}" in text


def test_probability_paper_holds_the_line_at_a_condition_of_use(heated, ax):
    fit = js.fit("Surv(time, failed) ~ I(1 / kelvin)", heated)
    time, height = js.plots.probability(fit, new={"kelvin": 330}, ax=ax).lines[-1].get_data()
    log_shape, log_scale = fit.coef.iloc[0], fit.coef["scale"] @ [1, 1 / 330]
    close(height[40:], np.exp(log_shape) * (np.log(time[40:]) - log_scale), 1e-6)
    assert ax.get_xlim()[1] > np.exp(log_scale) and legend(ax)[-1] == "kelvin = 330, predicted"


def test_forest(veteran, ax):
    fit = js.cox("Surv(time, status) ~ karno + celltype", veteran)
    close(js.plots.forest(fit, ax=ax).lines[0].get_xdata(), fit.hazard_ratios().estimate)


def test_weibull_is_straight_on_its_paper(ax):
    fit = js.fit("Surv(time, failed) ~ log(voltage)", dataset("ifluid"))
    time, height = js.plots.probability(fit, ax=ax).lines[0].get_data()
    close((np.diff(height) / np.diff(np.log(time)))[40:], np.exp(fit.coef.iloc[0]), 1e-6)


def test_residual_plots(veteran, ax):
    fit = js.cox("Surv(time, status) ~ karno", veteran)
    close(js.plots.schoenfeld(fit, "karno", ax=ax).lines[0].get_ydata().mean(), fit.coef)
    ax.clear()
    x, y = js.plots.cox_snell(js.fit("Surv(time, status) ~ karno + celltype", veteran), ax=ax).lines[0].get_data()
    assert np.abs(x - y)[x < 1].max() < 0.2


def test_distributions(ax):
    x, y = js.plots.distribution(js.Weibull([0.5, 2.0], 1.0), "hazard", ax=ax).lines[1].get_data()
    close(y, 2 * x)
    assert legend(ax)[0] == "Weibull(shape=0.5, scale=1)"


def test_a_curve_under_delayed_entry_states_its_condition(ax):
    data = dataset("channing")
    js.fit("Surv(entry, exit, death) ~ 1", data, "gompertz").plot(ax=ax)
    assert f"given survival to {data.entry.min():.4g}" in ax.get_ylabel()


def test_jumps_beside_a_continuous_cause_are_drawn_upright(ax):
    rows = two_causes(200).assign(time=lambda rows: np.ceil(rows.time))
    model = js.competing_risks("Surv(time, cause) ~ 1", rows, {1: "cox", 2: "exponential"})
    time, incidence = model.plot(level=None, ax=ax).lines[0].get_data()
    close(np.interp([0.999, 1], time, incidence), [0, model.predict(times=[1]).set_index("state").estimate[1]], 1e-4)
