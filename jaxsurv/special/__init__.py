"""Special functions on the log scale, for writing families, with derivatives of any order in every argument."""

from ._functions import log1mexp, log_betainc, log_gammainc, log_gammaincc, log_ndtr

__all__ = ["log1mexp", "log_betainc", "log_gammainc", "log_gammaincc", "log_ndtr"]
