"""`fit_groups`: one model for each of many groups."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv.engine._rows import has_failed
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._sample import Reading, read_regression
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._intervals import critical_value, plain_limits
from jaxsurv.inference._units import Units, kind_of_errors
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._fitting import fitted_cox, is_cox_family
from jaxsurv.models.cox._groups import solve_cox_groups
from jaxsurv.models.cox._problem import CoxChoices, CoxProblem, with_cox_design
from jaxsurv.models.frailty._clusters import frailty_clusters
from jaxsurv.models.lasso._problem import checked_lasso
from jaxsurv.models.parametric._families import FamilyLike, as_family
from jaxsurv.models.parametric._fitting import fitted_parametric, is_mixed, truncation_of
from jaxsurv.models.parametric._groups import for_any_group, solve_parametric_groups
from jaxsurv.models.parametric._problem import Choices
from jaxsurv.models.parametric._specification import checked_ancillary
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._coefficients import Fixed
from jaxsurv.models.results._refusals import Trait, require_compatible
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._progress import Progress

from ._group_estimates import GroupEstimates, from_batches, one_by_one


class _Task(NamedTuple):
    reading: Reading
    codes: np.ndarray  # each row's group
    units: Units
    is_robust: bool
    lasso: float
    lasso_exempt: str | Sequence[str]
    is_batched: bool  # a frailty or a lasso needs a fit of each group on its own


def _cox_estimates(task: _Task, choices: CoxChoices, bar: Progress) -> GroupEstimates:
    reading = with_cox_design(task.reading)
    if not reading.request.designs[0].products and "frailty" not in reading.request.options:
        raise ValueError("A Cox model for each group needs covariates. For curves, use js.kaplan_meier.")
    if choices.devices is not None:
        require_compatible({Trait.COX, Trait.GROUPS, Trait.DEVICES})
    if task.is_batched:
        problem = CoxProblem(reading, choices)
        objective, naming = problem.specified()
        batches = solve_cox_groups(problem, objective, task.codes, task.is_robust)
        return from_batches(objective, naming, batches, task.units, bar)
    encoder = reading.encoded(for_lasso=task.lasso > 0)[0]
    fitted = lambda rows: fitted_cox(reading.part(rows, encoder), choices, task.lasso, task.lasso_exempt)
    return one_by_one(fitted, task.codes, bar)


def _parametric_estimates(task: _Task, choices: Choices, bar: Progress) -> GroupEstimates:
    reading = task.reading
    if task.is_batched:
        return from_batches(*solve_parametric_groups(reading, choices, task.codes, task.is_robust), task.units, bar)
    encoder, all_rows = reading.encoded(for_lasso=task.lasso > 0)
    choices = for_any_group(reading, choices, all_rows)
    fitted = lambda rows: fitted_parametric(reading.part(rows, encoder), choices, task.lasso, task.lasso_exempt)
    return one_by_one(fitted, task.codes, bar)


def _table(estimates: GroupEstimates, groups: pd.DataFrame, task: _Task, z: float) -> pd.DataFrame:
    converged = estimates.converged
    if not converged.all():
        names = groups[~converged].astype(str).agg(", ".join, axis=1)
        warn(
            f"{len(names):,} of {len(groups):,} groups have no proper maximum, and have NaN estimates: "
            f"{listed(names)}.",
            ConvergenceWarning,
        )
    coef = np.where(converged[:, None], estimates.coef, np.nan).reshape(-1)
    se = np.where(converged[:, None], estimates.se, np.nan).reshape(-1)
    lower, upper = plain_limits(coef, se, z)
    group = np.repeat(np.arange(len(groups)), len(estimates.labels))
    weights = task.units.weights
    table = {
        "parameter": np.tile([parameter for parameter, _ in estimates.labels], len(groups)),
        "term": np.tile([term for _, term in estimates.labels], len(groups)),
        "coef": coef,
        "se": se,
        "lower": lower,
        "upper": upper,
        "converged": converged[group],
        "log_likelihood": np.where(converged, estimates.log_likelihood, np.nan)[group],
        "n_obs": np.bincount(task.codes, weights)[group],
        "n_events": np.bincount(task.codes, has_failed(task.reading.complete.y) * weights)[group],
    }
    return pd.concat([groups.iloc[group].reset_index(drop=True), pd.DataFrame(table)], axis=1)


def fit_groups(
    formula: str | Surv,
    data: Frame | None = None,
    by: LabelColumns | None = None,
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
    ties: str | None = None,
    strata: LabelColumns | None = None,
    missing: str = "drop",
    level: float = 0.95,
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit one model separately to each of many groups.

    Levels and knots come from all the data, so that coefficients mean the same in every group.

    Args:
        formula: As for `js.fit`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        by: The column or columns that name each row's group, or one label a row.
        family: As for `js.fit`, or 'cox'.
        effect: As for `js.fit`.
        ancillary: As for `js.fit`.
        weights: As for `js.fit`.
        weight_type: As for `js.fit`.
        robust: As for `js.fit`.
        cluster: As for `js.fit`. A group that lies in one cluster has NaN errors.
        fixed: As for `js.fit`.
        offset: As for `js.fit`.
        penalty: As for `js.fit`, within each group.
        lasso: As for `js.fit`, within each group. There are then no errors or limits.
        lasso_exempt: As for `js.fit`.
        background_hazard: As for `js.fit`.
        frailty: As for `js.fit`. Each group has a variance of its own.
        frailty_family: As for `js.fit`.
        frailty_truncated: As for `js.fit`.
        ties: As for `js.cox`.
        strata: As for `js.cox`, within each group.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.
        level: The confidence level of the limits.
        devices: As for `js.fit`. Batches of groups run on the first.
        precision: As for `js.fit`. Batches of groups are always solved in float64.
        progress: Whether to show a progress bar. By default it shows for long work on a terminal.

    Returns:
        A row for each group and coefficient, with the `by` columns, `parameter`, `term`, `coef`, `se`, `lower`,
            `upper`, `converged`, `log_likelihood`, `n_obs` and `n_events`. A group with no proper maximum has NaN
            estimates.
    """
    if by is None:
        raise TypeError("fit_groups needs by=, the column that names each row's group.")
    z = critical_value(level)
    penalty = checked_penalty(penalty)
    mixed = is_mixed(precision)
    truncated, subjects = truncation_of(frailty_truncated)
    is_cox = is_cox_family(family)
    of_cox = {"ties": ties, "strata": strata}
    of_parametric = {
        "effect": effect,
        "ancillary": ancillary,
        "background_hazard": background_hazard,
        "frailty_truncated": truncated or None,
        "precision": mixed or None,
    }
    for name, value in (of_parametric if is_cox else of_cox).items():
        if value is not None:
            raise ValueError(f"{name}= is not an option of {'a Cox model' if is_cox else 'a parametric model'}.")

    options = {"by": by, "weights": weights, "offset": offset, "cluster": cluster, "frailty": frailty}
    if is_cox:
        reading = read_regression(formula, data, missing, True, (), strata=strata, **options)
    else:
        family = as_family(family)
        ancillary = checked_ancillary(ancillary, effect)
        options |= {"background_hazard": background_hazard, "id": subjects}
        reading = read_regression(formula, data, missing, family.lifetimes, tuple(ancillary.values()), **options)
    complete = reading.complete
    codes, groups = label_codes(complete.options["by"])
    units = complete.units(weight_type)
    is_robust = kind_of_errors(units.cluster is not None, robust, weight_type) != "model"
    if is_robust:
        weight_type = units.weight_type  # read from all the rows, and not from those of each group
    has_frailty = frailty_clusters(complete, frailty_family, truncated) is not None
    lasso = checked_lasso(lasso, lasso_exempt, {})
    task = _Task(reading._replace(data=None), codes, units, is_robust, lasso, lasso_exempt, not (lasso or has_frailty))

    with double_precision(), Progress("Groups", len(groups), progress) as bar, np.errstate(all="ignore"):
        if is_cox:
            tie_rule = checked_ties(ties or "efron")
            estimates = _cox_estimates(
                task, CoxChoices(tie_rule, penalty, weight_type, robust, fixed, frailty_family, devices), bar
            )
        else:
            choices = Choices(
                as_family(family),
                effect,
                dict(ancillary or {}),
                fixed,
                penalty,
                robust,
                weight_type,
                frailty_family,
                truncated,
                Placement.of(devices),
                mixed,
            )
            estimates = _parametric_estimates(task, choices, bar)
    return _table(estimates, groups, task, z)
