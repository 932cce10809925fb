"""Writes lifelines_cure.json: cure models of the gbsg data, by lifelines. Run it in this folder."""

import json
from pathlib import Path

import autograd.numpy as anp
import lifelines
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter

data = pd.read_csv("../../jaxsurv/datasets/gbsg.csv")


def parts(params, t, x):
    cure = 1 / (1 + anp.exp(-anp.dot(x["cure"], params["cure"])))
    scale, shape = (anp.exp(anp.dot(x[name], params[name])) for name in ("scale", "shape"))
    return cure, anp.exp(-((t / scale) ** shape))


class Mixture(ParametricRegressionFitter):
    # In any order but the alphabetical one, lifelines mislabels the standard errors.
    _fitted_parameter_names = ["cure", "scale", "shape"]
    _scipy_fit_method = "SLSQP"
    _scipy_fit_options = {"ftol": 1e-15, "maxiter": 1000}

    def _cumulative_hazard(self, params, t, x):
        cure, survival = parts(params, t, x)
        return -anp.log(cure + (1 - cure) * survival)


class NonMixture(Mixture):
    def _cumulative_hazard(self, params, t, x):
        cure, survival = parts(params, t, x)
        return -anp.log(cure) * (1 - survival)


found = {"version": lifelines.__version__}
for name, fitter in (("mixture_cure", Mixture), ("nonmixture_cure", NonMixture)):
    fit = fitter().fit(data, "years", "status", regressors={"cure": "hormon + nodes", "scale": "1", "shape": "1"})
    found[name] = {"coef": list(fit.params_), "se": list(fit.standard_errors_), "log_likelihood": fit.log_likelihood_}
fit = lifelines.MixtureCureFitter(lifelines.WeibullFitter()).fit(data["years"], data["status"])
found["no_covariates"] = {"cure": fit.cured_fraction_, "log_likelihood": fit.log_likelihood_}
Path("lifelines_cure.json").write_text(json.dumps(found, indent=1) + "\n")
