"""Figures. Each function takes `ax=` and returns it, and changes no matplotlib setting."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError:
    raise ImportError("Plots need matplotlib: install jaxsurv with its extra, [plot].") from None

from ._curves import curves
from ._diagnostics import cox_snell, probability, schoenfeld
from ._distribution import distribution
from ._fitted import families, fitted
from ._forest import forest
from ._judging import calibration
from ._states import incidence, occupancy

__all__ = [
    "calibration",
    "cox_snell",
    "curves",
    "distribution",
    "families",
    "fitted",
    "forest",
    "incidence",
    "occupancy",
    "probability",
    "schoenfeld",
]
