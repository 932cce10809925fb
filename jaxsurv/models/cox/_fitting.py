"""`cox`: a formula and data in, a Cox fit out."""

from collections.abc import Sequence

import jax

from jaxsurv.frames._sample import Reading, read_regression
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.frailty._clusters import frailty_clusters
from jaxsurv.models.lasso._problem import Penalties, checked_lasso
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._coefficients import Fixed
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._refusals import Trait

from ._frailty import with_frailty
from ._lasso import CoxLasso
from ._problem import CoxChoices, CoxProblem
from ._result import CoxFit


def is_cox_family(family: object) -> bool:
    """For the functions that take 'cox' in place of a parametric family."""
    return isinstance(family, str) and family.lower() == "cox"


def fitted_cox(reading: Reading, choices: CoxChoices, lasso: float, lasso_exempt: str | Sequence[str]) -> FittedModel:
    sharing = frailty_clusters(reading.complete, choices.frailty_family)
    traits = {Trait.COX: True, Trait.FRAILTY: sharing, Trait.ROBUST: choices.robust, Trait.FIXED: choices.fixed}
    lasso = checked_lasso(lasso, lasso_exempt, traits | {Trait.DEVICES: choices.devices is not None})
    if lasso:
        problem = CoxProblem(reading, choices._replace(penalty=0.0), for_lasso=True)
        return CoxLasso(problem, lasso_exempt).model(Penalties(lasso, choices.penalty, standardised=False))
    problem = CoxProblem(reading, choices)
    return with_frailty(problem, sharing) if sharing else problem.fitted()


def cox(
    formula: str | Surv,
    data: Frame | None = None,
    ties: str = "efron",
    *,
    strata: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    robust: bool = False,
    fixed: Fixed | None = None,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    lasso: float = 0.0,
    lasso_exempt: str | Sequence[str] = (),
    frailty: LabelColumns | None = None,
    frailty_family: str = "gamma",
    missing: str = "drop",
    devices: Sequence[jax.Device] | None = None,
) -> CoxFit:
    """Fit Cox's proportional hazards model.

    Args:
        formula: A formula whose outcome is Surv(time, event) or Surv(start, stop, event), or a `Surv` whose
            covariates are all of `data`.
        data: A pandas, polars or Arrow frame, a dictionary of columns, or a matrix.
        ties: 'efron' or 'breslow'. Times that differ only by round-off are tied.
        strata: A column, a list of columns, or one label a row. Each stratum has its own baseline.
        cluster: Labels of dependent rows, given as `strata` is. It implies `robust`.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' if a weight counts copies of its row, or 'sampling', which implies `robust`. By default
            the sandwich and the bootstrap read weights as frequencies if all are whole, and otherwise as sampling
            weights.
        robust: Whether to give sandwich standard errors.
        fixed: Values to hold: a term's coefficient, as in {'age': 0.03}, or the variance of a frailty, as in
            {'frailty': 0.5}.
        offset: A known term of the log hazard, given as `weights` is.
        penalty: The ridge penalty: penalty/2 times the sum of squared coefficients is taken from the log-likelihood.
        lasso: The lasso: this times the sum of the absolute slopes, in their own units, is taken from the
            log-likelihood. With `penalty` it is the elastic net. `js.lasso_path` chooses it by cross-validation.
        lasso_exempt: Terms on which the lasso does not act.
        frailty: Labels of clusters, given as `strata` is. A cluster's hazards share an unknown factor.
        frailty_family: The law of that factor: 'gamma' with mean 1, or 'lognormal' with median 1.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.
        devices: JAX devices, on the first of which the sums over risk sets run. By default they run on an accelerator
            if there is one, and otherwise in NumPy.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted. It names the column, the first offending rows and the fix.
    """
    choices = CoxChoices(
        checked_ties(ties), checked_penalty(penalty), weight_type, robust, fixed, frailty_family, devices
    )
    options = {"strata": strata, "cluster": cluster, "weights": weights, "offset": offset, "frailty": frailty}
    reading = read_regression(formula, collected(data), missing, True, (), **options)
    return CoxFit(fitted_cox(reading, choices, lasso, lasso_exempt))
