"""Every built-in distribution, with the names by which fits and saved models know it."""

from ._base import Distribution
from .families._discrete import Discrete
from .families._exponential import Exponential
from .families._gamma import Gamma
from .families._genf import GenF, GenFOrig
from .families._gengamma import GenGamma, GenGammaOrig
from .families._gompertz import Gompertz
from .families._log_location_scale import LogLocationScale
from .families._loglogistic import LogLogistic
from .families._lognormal import LogNormal
from .families._piecewise import PiecewiseExponential
from .families._real_line import ExtremeValue, Logistic, Normal
from .families._royston_parmar import RoystonParmar
from .families._truncated_normal import TruncatedNormal
from .families._weibull import Weibull
from .wrappers._additive import Additive
from .wrappers._cure import MixtureCure, NonMixtureCure
from .wrappers._effects import EFFECTS
from .wrappers._mixture import Mixture
from .wrappers._shifted import Shifted

NAMED: dict[str, type[Distribution]] = {
    "exponential": Exponential,
    "weibull": Weibull,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "gompertz": Gompertz,
    "gamma": Gamma,
    "gengamma": GenGamma,
    "gengamma.orig": GenGammaOrig,
    "genf": GenF,
    "genf.orig": GenFOrig,
    "truncated_normal": TruncatedNormal,
    "extreme_value": ExtremeValue,
    "logistic": Logistic,
    "normal": Normal,
}
ALIASES = {"exp": "exponential", "lnorm": "lognormal", "llogis": "loglogistic"}
# For names that do not read well with a capital letter alone.
TITLES = {
    "lognormal": "Log-normal",
    "loglogistic": "Log-logistic",
    "gengamma": "Generalized gamma",
    "gengamma.orig": "Generalized gamma (original form)",
    "genf": "Generalized F",
    "genf.orig": "Generalized F (original form)",
}

_UNNAMED = (Discrete, LogLocationScale, MixtureCure, NonMixtureCure, PiecewiseExponential, RoystonParmar)
_COMPOSED = (Additive, Mixture, Shifted)
BY_CLASS_NAME: dict[str, type[Distribution]] = {
    cls.__name__: cls for cls in (*NAMED.values(), *EFFECTS.values(), *_UNNAMED, *_COMPOSED)
}
