"""Survival analysis on JAX: write a hazard, and get the fit, its standard errors and every prediction.

Only the names in `__all__` are public. Each loads on first use, so importing the package costs nothing.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "_errors": ("ConvergenceWarning", "DataError", "DataWarning"),
    "distributions._base": ("Distribution",),
    "distributions._calibrate": ("calibrate",),
    "distributions._cure": ("MixtureCure", "NonMixtureCure"),
    "distributions._discrete": ("Discrete",),
    "distributions._effects": ("AcceleratedFailureTime", "ProportionalHazards", "ProportionalOdds"),
    "distributions._exponential": ("Exponential",),
    "distributions._gamma": ("Gamma",),
    "distributions._genf": ("GenF", "GenFOrig"),
    "distributions._gengamma": ("GenGamma", "GenGammaOrig"),
    "distributions._gompertz": ("Gompertz",),
    "distributions._links": ("Positive", "Probability", "Real"),
    "distributions._log_location_scale": ("LogLocationScale",),
    "distributions._loglogistic": ("LogLogistic",),
    "distributions._lognormal": ("LogNormal",),
    "distributions._piecewise": ("PiecewiseExponential",),
    "distributions._real_line": ("ExtremeValue", "Logistic", "Normal"),
    "distributions._royston_parmar": ("RoystonParmar",),
    "distributions._truncated_normal": ("TruncatedNormal",),
    "distributions._weibull": ("Weibull",),
    "estimation._mle": ("Estimate", "mle"),
    "frames._scan": ("Scan", "scan"),
    "likelihood._partial": ("partial_log_likelihood",),
    "likelihood._rows": ("log_likelihood",),
    "likelihood._simulate": ("simulate",),
    "likelihood._surv": ("Surv",),
    "models._bootstrap": ("Bootstrap",),
    "models._compare": ("compare",),
    "models._cox": ("cox",),
    "models._cox_fit": ("CoxFit",),
    "models._curves": ("Curve", "kaplan_meier", "nelson_aalen"),
    "models._families": ("discrete", "mixture_cure", "nonmixture_cure", "piecewise", "spline"),
    "models._fit": ("fit",),
    "models._fit_groups": ("fit_groups",),
    "models._life_table": ("life_table",),
    "models._logrank": ("LogRank", "logrank"),
    "models._parametric": ("Fit",),
    "models._saving": ("load",),
    "models._turnbull": ("Turnbull", "turnbull"),
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
_SUBMODULES = ("datasets", "plots")
__all__ = sorted([*_HOME_OF, "datasets"])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
