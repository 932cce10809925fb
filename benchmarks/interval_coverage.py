"""How often 95% intervals hold the truth, in seeded simulations. The truth comes from SciPy."""

import sys
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from pages import replace_section, table
from scipy import stats

import jaxsurv as js

ROWS, STUDIES, REPLICATES = 400, 4000, 500
INTERCEPT, SLOPES, TIME = 1.0, {"arm": 0.5, "x": -0.3}, 3.0
NEW = pd.DataFrame({"arm": [1], "x": [0.5]})
PREDICTIONS = ("survival", "mean_residual_life")
# The law of T/exp(linear predictor), and the parameter on which the slopes act, with their sign there.
FAMILIES = {
    "weibull": (stats.weibull_min(1.5), "scale", 1),
    "lognormal": (stats.lognorm(0.7), "meanlog", 1),
    "loglogistic": (stats.fisk(3.0), "scale", 1),
    "gamma": (stats.gamma(2.0, scale=0.5), "rate", -1),
}


def _stretch(frame: pd.DataFrame) -> np.ndarray:
    return np.exp(INTERCEPT + frame[list(SLOPES)].to_numpy() @ list(SLOPES.values()))


def _fit(family: str, seed: int) -> js.Fit:
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": random.integers(2, size=ROWS), "x": random.normal(size=ROWS)})
    time, limit = _stretch(data) * FAMILIES[family][0].rvs(ROWS, random_state=random), random.exponential(9.0, ROWS)
    return js.fit("Surv(time, event) ~ arm + x", data.assign(time=np.minimum(time, limit), event=time <= limit), family)


def _truth(family: str) -> dict[str, float]:
    (law, _, sign), stretch = FAMILIES[family], _stretch(NEW)[0]
    remaining = stretch * law.expect(lb=TIME / stretch, conditional=True) - TIME
    slopes = {term: sign * value for term, value in SLOPES.items()}
    return slopes | {"survival": law.sf(TIME / stretch), "mean_residual_life": remaining}


def _study(family: str, seed: int, bootstrap: bool) -> dict[str, dict[str, pd.Series]]:
    """The limits of each quantity, by each method."""
    fit = _fit(family, seed)
    methods = {"Wald and delta method": (fit.confidence_intervals(), fit.predict)}
    if bootstrap:
        boot = fit.bootstrap(REPLICATES, seed)
        methods |= {m: (boot.interval(method=m), partial(boot.predict, method=m)) for m in ("percentile", "BCa")}
    return {
        method: {term: limits.loc[FAMILIES[family][1], term] for term in SLOPES}
        | {quantity: predict(NEW, quantity, [TIME]).iloc[0] for quantity in PREDICTIONS}
        for method, (limits, predict) in methods.items()
    }


def _coverage(family: str, bootstrap: bool) -> dict[str, dict[str, float]]:
    truth, hits = _truth(family), defaultdict(lambda: defaultdict(list))
    for seed in range(STUDIES):
        for method, found in _study(family, seed, bootstrap).items():
            for name, row in found.items():
                hits[method][name].append(row["lower"] <= truth[name] <= row["upper"])
    return {method: {name: 100 * np.mean(held) for name, held in own.items()} for method, own in hits.items()}


def main() -> int:
    rows, judged = [], []
    for family in FAMILIES:
        for method, found in _coverage(family, bootstrap=family == "weibull").items():
            rows.append([f"{family}, {method}", *(f"{share:.1f}%" for share in found.values())])
            # The manual does not recommend percentile limits for predictions, so they are only reported.
            judged += [share for name, share in found.items() if method != "percentile" or name not in PREDICTIONS]
    text = table(["intervals", "binary slope", "continuous slope", "survival", "mean residual life"], rows)
    print(text)
    replace_section("validation.md", "coverage", text)
    return not all(93 <= share <= 97 for share in judged)


if __name__ == "__main__":
    sys.exit(main())
