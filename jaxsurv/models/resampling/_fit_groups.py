"""`fit_groups`: one model for each of many groups."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv.engine._groups import SolvedGroups, solve_groups
from jaxsurv.engine._objective import Objective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import InMemory, has_failed
from jaxsurv.engine.maximum._solving import solve
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import label_codes, read
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._intervals import critical_value, plain_limits
from jaxsurv.inference._sandwich import is_sampled, kind_of_errors
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._groups import solve_cox_groups
from jaxsurv.models.cox._problem import CoxProblem
from jaxsurv.models.parametric._families import FamilyLike, as_family
from jaxsurv.models.parametric._specification import Fixed, Specification, checked_ancillary, specify
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._coefficients import Label
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._progress import Progress
from jaxsurv.solvers._newton import State, Status, covariance


class _Estimates(NamedTuple):
    """With a row for each group."""

    labels: list[Label]
    coef: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    log_likelihood: np.ndarray


def _joined(batches: Iterable[SolvedGroups], bar: Progress) -> SolvedGroups:
    parts = []
    for part in batches:
        parts.append(part)
        bar.advance(len(part.state.x))
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _errors(solved: SolvedGroups, to_user: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """`to_user` is the Jacobian of the coefficients in the solver's coordinates."""
    through = to_user @ covariance(np, solved.state.information) / unit[:, None, None]
    return np.sqrt(np.sum(through * to_user if solved.meat is None else (through @ solved.meat) * through, axis=-1))


def _cox_estimates(problem: CoxProblem, solved: SolvedGroups, unit: np.ndarray) -> _Estimates:
    state, coordinates = solved.state, problem.coordinates
    if not problem.names:
        raise ValueError("A Cox model for each group needs covariates. For curves, use js.kaplan_meier.")
    to_user, labels = coordinates.to_user[1:, 1:], [("ph", name) for name in problem.names]
    log_likelihood = state.value * unit + coordinates.penalty_at(coordinates.internal(state.x))
    return _Estimates(
        labels, state.x @ to_user.T, _errors(solved, to_user, unit), state.status == Status.CONVERGED, log_likelihood
    )


def _parametric_estimates(
    specification: Specification, objective: Objective, solved: SolvedGroups, unit: np.ndarray
) -> _Estimates:
    state, coordinates, reported = solved.state, objective.coordinates, specification.reported
    converged, z = state.status == Status.CONVERGED, coordinates.internal(state.x)
    coef, jacobian = objective.reported_values(z), coordinates.to_user
    if objective.absorbing_times is not None:
        jacobian = np.array([objective.report(own)[1] for own in z])
    se = _errors(solved, jacobian @ coordinates.from_free, unit)
    se[:, list(objective.held)] = 0
    for k in np.flatnonzero(~converged):
        if limits := objective.at_limits(State(*(field[k] for field in state))):
            converged[k] = True
            coef[k, list(limits)] = np.array(list(limits.values())) * np.inf
            se[k, list(limits)] = np.nan
    labels, log_likelihood = [specification.labels[k] for k in reported], state.value * unit + coordinates.penalty_at(z)
    return _Estimates(labels, coef[:, reported], se[:, reported], converged, log_likelihood)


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
    background_hazard: NumberColumn | None = None,
    ties: str | None = None,
    strata: LabelColumns | None = None,
    missing: str = "drop",
    level: float = 0.95,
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
        background_hazard: As for `js.fit`.
        ties: As for `js.cox`.
        strata: As for `js.cox`, within each group.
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
    z_level, penalty, is_cox = (
        critical_value(level),
        checked_penalty(penalty),
        isinstance(family, str) and family.lower() == "cox",
    )
    parametric = {"effect": effect, "ancillary": ancillary, "fixed": fixed, "background_hazard": background_hazard}
    for name, value in (parametric if is_cox else {"ties": ties, "strata": strata}).items():
        if value is not None:
            raise ValueError(f"{name}= is not an option of {'a Cox model' if is_cox else 'a parametric model'}.")
    options = {"by": by, "weights": weights, "offset": offset, "cluster": cluster}
    if is_cox:
        request, complete, index = read(formula, data, missing, True, (), strata=strata, **options)
    else:
        family, ancillary = as_family(family), checked_ancillary(ancillary, effect)
        sides = tuple(ancillary.values())
        request, complete, index = read(
            formula, data, missing, family.lifetimes, sides, background_hazard=background_hazard, **options
        )
    (codes, groups), weight = label_codes(complete.options["by"]), complete.options.get("weights")
    sampled = is_sampled(weight, weight_type)
    sandwich = None if kind_of_errors("cluster" in request.options, robust, weight_type) == "model" else sampled
    n_obs = np.bincount(codes, weight).astype(float)
    n_events = np.bincount(codes, has_failed(complete.y) * (1.0 if weight is None else weight))
    unit = n_obs / np.bincount(codes)

    with double_precision(), Progress("Groups", len(groups), progress) as bar, np.errstate(all="ignore"):
        if is_cox:
            problem = CoxProblem(
                request, complete, index, None, checked_ties(ties or "efron") == "efron", penalty, weight_type
            )
            found = _cox_estimates(problem, _joined(solve_cox_groups(problem, codes, sandwich), bar), unit)
        else:
            encoder, rows = Encoder.learn(request, complete)
            source, placement = InMemory(rows, complete.positions, weight_type), Placement.of()
            specification = specify(
                as_family(family), source, encoder, effect, dict(ancillary or {}), fixed, penalty, placement
            )
            sample = PackedRows.of_rows(source.sample, specification.objective.packing, placement)
            objective, pooled, _ = solve(
                specification.objective, sample, source.sample, source.sample.size, False, specification.start
            )
            solved = solve_groups(
                objective, rows._replace(cluster=complete.codes("cluster")), codes, pooled.x, sandwich
            )
            found = _parametric_estimates(specification, objective, _joined(solved, bar), unit)

    if not found.converged.all():
        names = groups[~found.converged].astype(str).agg(", ".join, axis=1)
        warn(
            f"{len(names):,} of {len(groups):,} groups have no proper maximum, and have NaN estimates: "
            f"{listed(names)}.",
            ConvergenceWarning,
        )
    coef, se = (np.where(found.converged[:, None], values, np.nan).reshape(-1) for values in (found.coef, found.se))
    group = np.repeat(np.arange(len(groups)), len(found.labels))
    table = {
        name: np.tile([label[part] for label in found.labels], len(groups))
        for part, name in enumerate(("parameter", "term"))
    }
    table |= {"coef": coef, "se": se, **dict(zip(("lower", "upper"), plain_limits(coef, se, z_level), strict=True))}
    table |= {
        "converged": found.converged[group],
        "log_likelihood": np.where(found.converged, found.log_likelihood, np.nan)[group],
        "n_obs": n_obs[group],
        "n_events": n_events[group],
    }
    return pd.concat([groups.iloc[group].reset_index(drop=True), pd.DataFrame(table)], axis=1)
