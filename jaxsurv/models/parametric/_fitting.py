"""`fit`: a formula and data in, a parametric fit out."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict, cast

import jax
import numpy as np

from jaxsurv.engine._rows import Census, Rows
from jaxsurv.frames._request import Request
from jaxsurv.frames._sample import Reading, read_regression
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._streamed import Streamed
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.lasso._problem import Penalties, checked_lasso
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._coefficients import Fixed
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._refusals import Trait
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._machines import Team
from jaxsurv.runtime._progress import Progress

from ._families import FamilyLike, as_family
from ._lasso import ParametricLasso
from ._problem import Choices, ParametricProblem, fitted_in_memory
from ._result import Fit
from ._specification import checked_ancillary


class FitOptions(TypedDict, total=False):
    """The keyword arguments of `fit`, for functions that hand them on."""

    effect: str | None
    ancillary: Mapping[str, str] | None
    weights: NumberColumn | None
    weight_type: str | None
    robust: bool
    cluster: LabelColumns | None
    fixed: Fixed | None
    offset: NumberColumn | None
    penalty: float
    lasso: float
    lasso_exempt: str | Sequence[str]
    background_hazard: NumberColumn | None
    frailty: LabelColumns | None
    frailty_family: str
    frailty_truncated: bool | LabelColumns
    missing: str
    devices: Sequence[jax.Device] | None
    precision: str
    progress: bool | None


def is_mixed(precision: str) -> bool:
    if precision not in ("double", "mixed"):
        raise ValueError(f"precision must be 'double' or 'mixed', got {precision!r}")
    return precision == "mixed"


def truncation_of(frailty_truncated: bool | LabelColumns) -> tuple[bool, LabelColumns | None]:
    """Whether the frailty is truncated, and the labels of subjects if they are given in place of True."""
    if isinstance(frailty_truncated, str) or np.ndim(frailty_truncated) > 0:  # type: ignore[arg-type]
        return True, cast(LabelColumns, frailty_truncated)
    return bool(frailty_truncated), None


def fitted_parametric(
    reading: Reading,
    choices: Choices,
    lasso: float,
    lasso_exempt: str | Sequence[str],
    on_pass: Callable[[], None] = lambda: None,
) -> FittedModel:
    traits = {Trait.FRAILTY: choices.has_frailty(reading.request), Trait.ROBUST: choices.robust}
    lasso = checked_lasso(lasso, lasso_exempt, traits)
    if not lasso:
        return fitted_in_memory(reading, choices, on_pass)
    return ParametricLasso(reading, choices, lasso_exempt).model(Penalties(lasso, choices.penalty, standardised=False))


def fit(
    formula: str | Surv,
    data: Frame | Scan | None = None,
    family: FamilyLike = "weibull",
    *,
    effect: str | None = None,
    ancillary: Mapping[str, str] | None = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    robust: bool = False,
    cluster: LabelColumns | None = None,
    fixed: Fixed | None = None,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    lasso: float = 0.0,
    lasso_exempt: str | Sequence[str] = (),
    background_hazard: NumberColumn | None = None,
    frailty: LabelColumns | None = None,
    frailty_family: str = "gamma",
    frailty_truncated: bool | LabelColumns = False,
    missing: str = "drop",
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    progress: bool | None = None,
) -> Fit:
    """Fit a parametric survival model by maximum likelihood.

    Args:
        formula: A formula such as 'Surv(time, event) ~ age + sex', or a `Surv` whose covariates are all of `data`.
        data: A pandas, polars or Arrow frame, a dictionary of columns, a matrix, or a `scan`.
        family: A name, a subclass of `Distribution`, an instance to start from, or a call such as `spline()`.
        effect: 'ph', 'aft' or 'po' makes the coefficients log ratios of hazards, times or odds of failure.
            By default they act on the family's main parameter.
        ancillary: Terms for other parameters, as in {'shape': 'sex'}.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' if a weight counts copies of its row, or 'sampling', which implies `robust`. By default
            the sandwich and the bootstrap read weights as frequencies if all are whole, and otherwise as sampling
            weights.
        robust: Whether to give sandwich standard errors.
        cluster: Labels of dependent rows, as a column or one value a row. It implies `robust`.
        fixed: Values to hold: a parameter on its natural scale, as in {'shape': 2.0}, or a (parameter, term)
            coefficient.
        offset: A known term, added where the formula's covariates act. It is given as `weights` is.
        penalty: The ridge penalty: penalty/2 times the sum of squared slopes is taken from the log-likelihood.
        lasso: The lasso: this times the sum of the absolute slopes, in their own units, is taken from the
            log-likelihood. With `penalty` it is the elastic net. `js.lasso_path` chooses it by cross-validation.
        lasso_exempt: Terms on which the lasso does not act.
        background_hazard: Each row's known hazard at its exit. The model is then of the excess hazard.
        frailty: Labels of clusters, given as `cluster` is. A cluster's hazards share an unknown factor.
        frailty_family: The law of that factor: 'gamma' with mean 1, or 'lognormal' with median 1.
        frailty_truncated: Whether a cluster is seen only because all its rows survived to their entry. By default a
            row is merely at risk from its entry, as suits recurrent events. If subjects have several rows, give their
            labels in place of True, as for `cluster`.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.
        devices: The JAX devices among which rows are shared. By default, the local accelerators.
        precision: 'mixed' computes the early passes in float32, which most GPUs do faster. The last are in float64.
        progress: Whether to show a progress bar. By default it shows for long work on a terminal.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted. It names the column, the first offending rows and the fix.
    """
    truncated, subjects = truncation_of(frailty_truncated)
    choices = Choices(
        as_family(family),
        effect,
        checked_ancillary(ancillary, effect),
        fixed,
        checked_penalty(penalty),
        robust,
        weight_type,
        frailty_family,
        truncated,
        Placement.of(devices),
        is_mixed(precision),
    )
    options = {
        "weights": weights,
        "offset": offset,
        "cluster": cluster,
        "background_hazard": background_hazard,
        "frailty": frailty,
        "id": subjects,
    }
    data = collected(data)
    lifetimes = choices.family.lifetimes
    sides = tuple(choices.ancillary.values())

    team = Team(isinstance(data, Scan), records=(Rows, Census))
    with double_precision(), Progress("Fitting, passes:", None, progress) as bar, team:
        if not isinstance(data, Scan):
            reading = read_regression(formula, data, missing, lifetimes, sides, **options)
            return Fit(fitted_parametric(reading, choices, lasso, lasso_exempt, bar.advance))
        if not isinstance(formula, str):
            raise TypeError("A js.scan needs a formula.")
        request = Request.of(formula, tuple(data.columns), missing, sides, **options)
        checked_lasso(lasso, lasso_exempt, {Trait.SCAN: True, Trait.FRAILTY: choices.has_frailty(request)})
        source = Streamed(request, data, lifetimes, team, bar, weight_type)
        problem = ParametricProblem(request, source, source.encoder, source.dropped, choices)
        return Fit(problem.model(problem.maximum(), None))
