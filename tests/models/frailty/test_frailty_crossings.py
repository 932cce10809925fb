"""A frailty with frequencies and with episodes."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_fit

import jaxsurv as js

LATE = "Surv(entry, time, event) ~ x"


@pytest.fixture
def families():
    random = np.random.default_rng(3)
    family = np.arange(160) // 4
    x = random.normal(size=160)
    life = random.exponential(5 / (random.gamma(1.2, 1 / 1.2, 40)[family] * np.exp(0.6 * x)))
    time = np.minimum(life, random.uniform(1, 14, 160))
    columns = {"time": time, "event": life == time, "x": x, "family": family, "member": np.arange(160) % 4}
    return pd.DataFrame(columns).assign(entry=time * (np.arange(160) % 3) / 4)


def truncated(rows, subjects=True, **options):
    return js.fit(LATE, rows, frailty="family", frailty_truncated=subjects, **options)


@pytest.mark.parametrize("subjects", [True, "member"])
def test_a_truncated_frailty_is_unchanged_by_cuts(subjects, families):
    whole = truncated(families, robust=True)
    parts = truncated(js.split("Surv(entry, time, event)", families, [2, 4]), subjects, robust=True)
    same_fit(parts, whole, 1e-6)
    close(parts.frailty.clusters()["estimate"], whole.frailty.clusters()["estimate"], 1e-6)


@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")  # read as twice the subjects, they have no maximum
def test_joins_at_each_subjects_own_time_need_the_subjects(families):
    middle = (families["entry"] + families["time"]) / 2
    episodes = pd.concat([families.assign(time=middle, event=False), families.assign(entry=middle)])
    same_fit(truncated(episodes, episodes["member"].to_numpy()), truncated(families), 1e-6)
    with pytest.warns(js.DataWarning, match="give the column of subjects"):
        truncated(episodes)
    with pytest.raises(js.DataError, match="one subject's rows overlap"):
        truncated(episodes, "family")


def test_an_episode_that_is_left_out_is_not_taken_for_an_entry_in_silence(families):
    episodes = js.split("Surv(entry, time, event)", families, [2, 4])
    is_kept = (episodes["episode"] != 2) | (episodes["family"] > 10)
    with pytest.warns(js.DataWarning, match="give the column of subjects"):
        truncated(episodes.assign(w=1 * is_kept), weights="w")


def test_the_bootstrap_draws_every_copy_of_a_cluster(families):
    fit = js.cox("Surv(time, event) ~ x", families.assign(w=9), "breslow", frailty="family", weights="w")
    replicates = fit.bootstrap(40)
    draws = np.array([replicates.weights(k)[::4] for k in range(40)])
    assert set(draws.sum(axis=1)) == {9 * 40}
    close(draws.var(), 9 * (1 - 1 / 40), 0.15)  # the multinomial's, where drawing 40 clusters would give 79
    close(replicates.se["ph", "x"], fit.se["ph", "x"], 0.4)
