"""Ranks families on one data set."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, DataWarning, warn
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.runtime._devices import CORES, with_present_settings
from jaxsurv.solvers._warm_start import SMALL_COHORT

from ._families import Family, FamilyLike, as_family
from ._fitting import FitOptions, fit
from ._result import Fit

DEFAULT_FAMILIES = ("exponential", "weibull", "lognormal", "loglogistic", "gompertz", "gamma", "gengamma")


def ranked_fits(
    formula: str | Surv, data: Frame | Scan | None, families: Sequence[FamilyLike], options: FitOptions, keep: bool
) -> tuple[pd.DataFrame, dict[str, Fit]]:
    """The table and, if they are to be kept, the fits by name, in its order."""
    chosen = [as_family(family) for family in ([families] if isinstance(families, str) else families)]
    if len({family.continuous for family in chosen}) != 1:
        raise ValueError(
            "Give one or more families, all continuous or all discrete: a density and a probability do not compare."
        )

    def attempt(family: Family) -> Fit | Exception:
        try:
            return fit(formula, data, family, **options)
        except Exception as error:  # a custom family can fail in any way
            return error

    data, rows, errors, fits = collected(data), [], [], {}
    # A small fit is mostly compilation, which leaves Python free to trace the next family.
    is_small = isinstance(data, pd.DataFrame) and len(data) <= SMALL_COHORT and not options.get("progress")
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(CORES) as pool:
        warnings.simplefilter("always")
        attempts = pool.map(with_present_settings(attempt), chosen) if is_small else map(attempt, chosen)
        for family, found in zip(chosen, attempts, strict=True):
            if isinstance(found, Exception):
                errors.append(found)
                rows.append((family.name, *[np.nan] * 4, False, str(found) or repr(found)))
                continue
            note = model_of(found).statistics.trouble or ""
            if keep:
                fits[len(rows)] = found
            rows.append((family.name, found.log_likelihood, found.df, found.aic, found.bic, found.converged, note))
    if len(errors) == len(chosen):
        raise errors[0]
    for message, category in dict.fromkeys(
        (str(w.message), w.category) for w in caught if w.category is not ConvergenceWarning
    ):
        warn(message, category)
    if options.get("weight_type") == "sampling":
        warn(
            "Under sampling weights the likelihood, and so the ranking, depends on the scale of the weights.",
            DataWarning,
        )
    table = pd.DataFrame(rows, columns=["family", "log_likelihood", "df", "aic", "bic", "converged", "note"])
    for position, name in ((5, "aic"), (6, "bic")):
        table.insert(position, f"delta_{name}", table[name] - table[name][table["converged"]].min())
    table = table.sort_values(["converged", "aic"], ascending=[False, True])
    named: dict[str, Fit] = {}
    for position in table.index.intersection(list(fits), sort=False):
        name = chosen[position].name
        named[f"{name} #{position + 1}" if name in named else name] = fits[position]
    return table.reset_index(drop=True), named


def fits_of(table: pd.DataFrame) -> dict[str, Fit]:
    """Those that `compare` left on its table."""
    fits: dict[str, Fit] | None = vars(table).get("fits")
    if fits is None:
        raise ValueError(
            "This table has no fits. Give the very result of js.compare, not a copy or a part of it, or give fits."
        )
    return fits


def compare(
    formula: str | Surv,
    data: Frame | Scan | None = None,
    families: Sequence[FamilyLike] = DEFAULT_FAMILIES,
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """Fit several families to one data set, and rank them by AIC.

    Args:
        formula: As for `js.fit`.
        data: As for `js.fit`.
        families: The families to fit; by default, seven common ones.
        **options: Any other arguments of `js.fit`.

    Returns:
        A row for each family, with `family`, `log_likelihood`, `df`, `aic`, `bic`, `delta_aic`, `delta_bic`,
            `converged` and `note`. One that fails or does not converge goes last, with the reason in `note`.
            The table's attribute `fits` is a dictionary of the fits by family, in the same order. Copies and parts of
            the table do not have it.
    """
    table, fits = ranked_fits(formula, data, families, options, keep=True)
    # Not in `attrs`, which pandas copies with every operation and writes into pickles and Parquet files.
    vars(table)["fits"] = fits
    return table
