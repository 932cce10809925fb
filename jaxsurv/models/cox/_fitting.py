"""`cox`: a formula and data in, a Cox fit out."""

from collections.abc import Sequence
from functools import partial

import jax

from jaxsurv.frames._request import read
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._sandwich import kind_of_errors
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.lasso._problem import Penalties, checked_lasso
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._clusters import frailty_clusters
from jaxsurv.runtime._devices import Placement

from ._fitted_model import CoxModel
from ._frailty import with_frailty
from ._lasso import CoxLasso
from ._passes import Passes, placement_for
from ._problem import CoxProblem
from ._result import CoxFit
from ._sums import Sums


def _fitted(ties: str, errors: str, placement: Placement | None, problem: CoxProblem) -> CoxModel:
    passes = Passes(problem.sets, placement and Placement.of(placement.devices[:1]))
    rows = problem.fitted_rows(state := problem.solve(passes))
    errors = "model" if problem.candidates else errors
    inverse = rows.bread if errors == "model" else problem.sandwich(rows, passes.one(Sums.scores, state.x))
    return CoxModel(*problem.results(state, rows, inverse, errors), ties, rows)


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
    efron, penalty, data = checked_ties(ties) == "efron", checked_penalty(penalty), collected(data)
    placement = placement_for(devices)
    reading = read(
        formula, data, missing, strata=strata, cluster=cluster, weights=weights, offset=offset, frailty=frailty
    )
    shared = frailty_clusters(reading[1], frailty_family)
    lasso = checked_lasso(lasso, lasso_exempt, **{"a frailty": shared, "robust=": robust, "devices=": devices})
    problem = CoxProblem(*reading, data, efron, 0.0 if lasso else penalty, weight_type, lasso > 0)
    errors = kind_of_errors(problem.cluster is not None, robust, weight_type)
    if lasso:
        selection = CoxLasso(problem, lasso_exempt, partial(_fitted, ties, errors, None))
        return CoxFit(selection.model(Penalties(lasso, penalty, standardised=False)))
    if not shared:
        return CoxFit(_fitted(ties, errors, placement, problem))
    if errors != "model" or devices is not None:
        raise ValueError(
            "A Cox model with a frailty takes no devices=, and no cluster=, robust= or weight_type='sampling'. "
            "For robust errors, use its bootstrap."
        )
    return CoxFit(with_frailty(problem, problem.solve(Passes(problem.sets, None)), ties, *shared, frailty_family))
