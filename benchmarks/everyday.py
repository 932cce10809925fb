"""An everyday analysis, to be timed as a whole process. Usage: everyday.py jaxsurv|lifelines FILE.csv

It prints the predictions: for each family and each of two rows, three survivals, the median and a restricted mean.
"""

import json
import sys

import numpy as np
import pandas as pd

TIMES, HORIZON, TERMS = [1.0, 3.0, 5.0], 5.0, "x0 + x1 + x2"


def with_jaxsurv(data: pd.DataFrame) -> list[np.ndarray]:
    import jaxsurv as js

    found = []
    for family in ("weibull", "lognormal", "loglogistic", "gengamma"):
        fit = js.fit(f"Surv(time, event) ~ {TERMS}", data, family)
        found.append(fit.predict(data[:2], "survival", times=TIMES)["estimate"])
        found.append(fit.predict(data[:2], "median")["estimate"])
        found.append(fit.predict(data[:2], "restricted_mean", times=HORIZON)["estimate"])
    return found


def with_lifelines(data: pd.DataFrame) -> list[np.ndarray]:
    import lifelines
    from scipy.integrate import simpson

    fitters = (lifelines.WeibullAFTFitter, lifelines.LogNormalAFTFitter, lifelines.LogLogisticAFTFitter)
    fits = [fitter().fit(data, "time", "event", formula=TERMS) for fitter in fitters]
    regressors = {"mu_": TERMS, "sigma_": "1", "lambda_": "1"}
    fits.append(lifelines.GeneralizedGammaRegressionFitter().fit(data, "time", "event", regressors=regressors))
    found, grid = [], np.linspace(1e-9, HORIZON, 201)
    for fit in fits:
        found.append(fit.predict_survival_function(data[:2], TIMES).to_numpy().T.ravel())
        found.append(fit.predict_median(data[:2]))
        found.append(simpson(fit.predict_survival_function(data[:2], grid).to_numpy().T, x=grid))
    return found


if __name__ == "__main__":
    analysis = {"jaxsurv": with_jaxsurv, "lifelines": with_lifelines}[sys.argv[1]]
    print(json.dumps(np.concatenate(analysis(pd.read_csv(sys.argv[2]))).tolist()))
