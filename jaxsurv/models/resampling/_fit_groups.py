"""`fit_groups`: one model for each of many groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._groups import solve_groups
from jaxsurv.estimation._newton import State, Status, covariance
from jaxsurv.estimation._packed_rows import PackedRows
from jaxsurv.estimation._regression import solve
from jaxsurv.estimation._rows import InMemory, has_failed
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import label_codes, read
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.parametric._families import FamilyLike, as_family
from jaxsurv.models.parametric._specification import Fixed, checked_ancillary, specify
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._intervals import critical_value, plain_limits
from jaxsurv.models.results._progress import Progress
from jaxsurv.numerics._settings import double_precision


def fit_groups(
    formula: str | Surv,
    data: Frame | None = None,
    by: LabelColumns | None = None,
    family: FamilyLike = "weibull",
    *,
    effect: str | None = None,
    ancillary: Mapping[str, str] | None = None,
    weights: NumberColumn | None = None,
    fixed: Fixed | None = None,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    background_hazard: NumberColumn | None = None,
    missing: str = "drop",
    level: float = 0.95,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit one parametric model separately to each of many groups.

    Levels and knots come from all the data, so that coefficients mean the same in every group.

    Args:
        formula: As for `js.fit`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        by: The column or columns that name each row's group, or one label a row.
        family: As for `js.fit`.
        effect: As for `js.fit`.
        ancillary: As for `js.fit`.
        weights: As for `js.fit`.
        fixed: As for `js.fit`.
        offset: As for `js.fit`.
        penalty: As for `js.fit`, within each group.
        background_hazard: As for `js.fit`.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.
        level: The confidence level of the limits.
        progress: Whether to show a progress bar. By default it shows for long work on a terminal.

    Returns:
        A row for each group and coefficient, with the `by` columns, `parameter`, `term`, `coef`, `se`, `lower`,
            `upper`, `converged`, `log_likelihood`, `n_obs` and `n_events`. A group with no proper maximum has NaN
            estimates.
    """
    if by is None:
        raise TypeError("fit_groups needs by=, the column that names each row's group.")
    family, ancillary, z_level = as_family(family), checked_ancillary(ancillary, effect), critical_value(level)
    options = {"by": by, "weights": weights, "offset": offset, "background_hazard": background_hazard}
    request, complete, _ = read(formula, data, missing, family.lifetimes, tuple(ancillary.values()), **options)
    encoder, rows = Encoder.learn(request, complete)
    codes, groups = label_codes(complete.options["by"])
    source, placement, states = InMemory(rows, complete.positions), Placement.of(), []
    n_obs, n_events = np.bincount(codes, rows.weights), np.bincount(codes, rows.weights * has_failed(rows.y))

    with double_precision(), Progress("Groups", len(groups), progress) as bar, np.errstate(all="ignore"):
        specification = specify(family, source, encoder, effect, ancillary, fixed, checked_penalty(penalty), placement)
        sample = PackedRows.of_rows(source.sample, specification.objective.packing, placement)
        objective, pooled, _ = solve(
            specification.objective, sample, source.sample, source.sample.size, False, specification.start
        )
        for part in solve_groups(objective, rows, codes, pooled.x):
            states.append(part)
            bar.advance(len(part.x))
        state = State(*map(np.concatenate, zip(*states, strict=True)))
        converged, unit = state.status == Status.CONVERGED, n_obs / np.bincount(codes)
        z = objective.coordinates.internal(state.x)
        coef, jacobian = objective.reported_values(z), objective.coordinates.to_user
        if objective.absorbing_times is not None:
            jacobian = np.array([objective.report(own)[1] for own in z])
        to_user = jacobian @ objective.coordinates.from_free
        se = np.sqrt(np.sum((to_user @ covariance(np, state.information)) * to_user, axis=-1) / unit[:, None])
        se[:, list(objective.held)] = 0
        for k in np.flatnonzero(~converged):
            if limits := objective.at_limits(State(*(field[k] for field in state))):
                converged[k] = True
                coef[k, list(limits)] = np.array(list(limits.values())) * np.inf
                se[k, list(limits)] = np.nan
        log_likelihood = np.where(converged, state.value * unit + objective.coordinates.penalty_at(z), np.nan)

    if not converged.all():
        names = groups[~converged].astype(str).agg(", ".join, axis=1)
        warn(
            f"{len(names):,} of {len(groups):,} groups have no proper maximum, and have NaN estimates: "
            f"{listed(names)}.",
            ConvergenceWarning,
        )
    coef, se = (
        np.where(converged[:, None], values[:, specification.reported], np.nan).reshape(-1) for values in (coef, se)
    )
    group = np.repeat(np.arange(len(groups)), len(specification.reported))
    table = {
        name: np.tile([specification.labels[k][part] for k in specification.reported], len(groups))
        for part, name in enumerate(("parameter", "term"))
    }
    table |= {"coef": coef, "se": se, **dict(zip(("lower", "upper"), plain_limits(coef, se, z_level), strict=True))}
    table |= {
        "converged": converged[group],
        "log_likelihood": log_likelihood[group],
        "n_obs": n_obs[group],
        "n_events": n_events[group],
    }
    return pd.concat([groups.iloc[group].reset_index(drop=True), pd.DataFrame(table)], axis=1)
