"""Survival analysis on JAX: write a hazard, and get the fit, its standard errors and every prediction.

Only the names listed in `__init__.pyi` are public. Each loads on first use, so importing the package costs nothing.
"""

import time as _time

import lazy_loader as _lazy_loader

from ._forks import watch_for_forks as _watch_for_forks

__version__ = "0.1.0"
# A reload of this module leaves the others as they were first imported.
_IMPORTED_AT = globals().get("_IMPORTED_AT", _time.time())
_watch_for_forks()

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `from jaxsurv import *` must work without the extra that plots need.
__all__ = [name for name in _names if name != "plots"]
