import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, dataset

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
