"""Predictions of a Cox model. Standard errors are Tsiatis's, with the fit's own method for ties, as in R."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._table import as_numbers
from jaxsurv.frames._types import Frame
from jaxsurv.likelihood._surv import refuse
from jaxsurv.models.results._intervals import (
    INTERVAL_COLUMNS,
    Interval,
    bounded_limits,
    critical_value,
    log_limits,
    named_columns,
    survival_columns,
)
from jaxsurv.models.results._query import Query, Question, check_quantity, numbers, read_query
from jaxsurv.models.results._steps import areas_after, step_quantile, steps_taken, warn_beyond_follow_up

from ._equation import Baseline, Covariates, CoxEquation

QUANTITIES = ("survival", "cumulative_hazard", "restricted_mean", "quantile", "median")


def _running_totals(increments: np.ndarray) -> np.ndarray:
    return np.cumsum(np.pad(increments, ((0, 0), (1, 0))), axis=1)


def _for_rows(sums: np.ndarray, x: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """From sums of baseline increments to a row's cumulative hazard, its own variance and its gradient."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.concatenate([sums[:1] * risk, sums[1:2] * risk * risk, (x * sums[0] - sums[2:]) * risk])
    return np.where(sums[:1] == 0, 0.0, found)


def _se(parts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(parts[1] + np.sum(parts[2:] * np.tensordot(covariance, parts[2:], 1), axis=0), 0))


def _columns(quantity: str, parts: np.ndarray, covariance: np.ndarray, z: float) -> Interval:
    se = _se(parts, covariance)
    return survival_columns(parts[0], se, z) if quantity == "survival" else (parts[0], se, *log_limits(parts[0], se, z))


def _of_whole_curve(
    quantity: str,
    time: np.ndarray,
    steps: np.ndarray,
    arguments: np.ndarray,
    start: float,
    last: float,
    covariance: np.ndarray,
    z: float,
) -> Interval:
    """For one row, from its own increments."""
    if quantity != "restricted_mean":
        survival, _, lower, upper = _columns("survival", np.cumsum(steps, axis=1), covariance, z)
        estimate, lower, upper = (step_quantile(time, curve, arguments, last) for curve in (survival, lower, upper))
        return estimate, (upper - lower) / (2 * z), lower, upper
    found = [areas_after(time, np.exp(-np.cumsum(steps[0])), start, stop) for stop in arguments]
    estimate, areas = np.array([mean for mean, _ in found]), np.array([after for _, after in found]).T
    se = _se(np.vstack([estimate, steps[1] @ areas**2, steps[2:] @ areas]), covariance)
    return estimate, se, *bounded_limits(estimate, se, z, start, arguments)


def values_for(
    equation: CoxEquation, baseline: Baseline, beta: np.ndarray, rows: Covariates, query: Query, quantity: str, z: float
) -> np.ndarray:
    """The estimate, standard error and limits, as (4, rows, arguments a row)."""
    count, width = len(rows.stratum), query.arguments.shape[1]
    arguments = np.broadcast_to(query.complete_arguments, (count, width))
    given = query.complete_given
    with np.errstate(over="ignore"):
        risk, results = np.exp(beta @ rows.x + rows.offset), np.empty((4, count, width))
    order = np.argsort(rows.stratum, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(rows.stratum[order])) + 1) if count else ():
        stratum = rows.stratum[members[0]]
        time, increments = baseline.increments(stratum)
        first = np.zeros(len(members), np.intp) if given is None else steps_taken(time, given[members])
        if quantity in ("survival", "cumulative_hazard"):
            totals = _running_totals(increments)
            for part in np.array_split(np.arange(len(members)), len(members) * width // 2**16 + 1):
                own, start = members[part], first[part, None]
                sums = totals[:, np.maximum(steps_taken(time, arguments[own]), start)] - totals[:, start]
                results[:, own] = _columns(
                    quantity, _for_rows(sums, rows.x[:, own, None], risk[own, None]), equation.covariance, z
                )
            continue
        for row, passed in zip(members, first, strict=True):
            steps = _for_rows(increments[:, passed:], rows.x[:, row, None], risk[row])
            origin = 0.0 if given is None else given[row]
            results[:, row] = _of_whole_curve(
                quantity,
                time[passed:],
                steps,
                arguments[row],
                origin,
                baseline.last_time[stratum],
                equation.covariance,
                z,
            )
    results[:, np.isnan(arguments) | (False if given is None else np.isnan(given)[:, None])] = np.nan
    return results


def prepare(equation: CoxEquation, baseline: Baseline, question: Question) -> tuple[str, Query, Covariates]:
    quantity = check_quantity(question.quantity, QUANTITIES)
    query = read_query(equation.encoder, question, equation.strata_columns)
    rows = equation.covariates(query.new)
    if query.column == "time":
        last = baseline.last_time[rows.stratum]
        if (late := (query.complete_arguments > last[:, None] * (1 + 1e-12)).any(axis=1)).any():
            warn_beyond_follow_up(last[late].min())
    return quantity, query, rows


def predict(
    equation: CoxEquation,
    baseline: Baseline,
    question: Question,
    level: float | None,
) -> pd.DataFrame:
    z = critical_value(0.95 if level is None else level)
    quantity, query, rows = prepare(equation, baseline, question)
    return query.frame(named_columns(values_for(equation, baseline, equation.beta, rows, query, quantity, z), level))


def baseline_table(equation: CoxEquation, baseline: Baseline, reference: Frame | None, level: float) -> pd.DataFrame:
    rows, z, parts = equation.reference(reference), critical_value(level), []
    for stratum in rows.stratum:
        with np.errstate(over="ignore"):
            risk = np.exp(equation.beta @ rows.x[:, stratum] + rows.offset[stratum])
        if not 1e-150 < risk < 1e150:
            raise ValueError(
                "The reference lies too far from the data for its hazard to be represented. Give a reference= row."
            )
        parts.append(_for_rows(np.cumsum(baseline.increments(stratum)[1], axis=1), rows.x[:, stratum, None], risk))
    columns = _columns("cumulative_hazard", np.concatenate(parts, axis=1), equation.covariance, z)
    table = pd.DataFrame(
        {"time": baseline.time, **dict(zip(("cumulative_hazard", *INTERVAL_COLUMNS[1:]), columns, strict=True))}
    )
    labels = equation.strata_labels().iloc[np.repeat(rows.stratum, np.diff(baseline.bounds))].reset_index(drop=True)
    return pd.concat([labels, table.assign(survival=np.exp(-columns[0]))], axis=1)


def predict_path(
    equation: CoxEquation,
    baseline: Baseline,
    path: Frame,
    quantity: str,
    times: ArrayLike | None,
    names: tuple[str, str, str | None],
    level: float | None,
) -> pd.DataFrame:
    check_quantity(quantity, QUANTITIES[:2])
    if times is None:
        raise TypeError("predict_path needs times=.")
    z, times = critical_value(0.95 if level is None else level), numbers(np.atleast_1d(times), "times")
    new = equation.encoder.new_rows(path, (*equation.strata_columns, *filter(None, names)), incomplete=None)
    if new.complete is not None or not new.size:
        raise DataError("A covariate path must have rows, and no missing values.")
    rows = equation.covariates(new)
    (start, stop) = (as_numbers(new.columns[name], name).astype(float) for name in names[:2])
    subject, labels = (
        label_codes(pd.DataFrame({names[2]: new.columns[names[2]]}))
        if names[2]
        else (np.zeros(new.size, np.intp), pd.DataFrame(index=[0]))
    )
    order = np.lexsort((start, subject))
    broken = np.zeros(new.size, bool)
    broken[order[1:]] = (np.diff(subject[order]) == 0) & ~np.isclose(start[order][1:], stop[order][:-1], 1e-9, 0)
    refuse(
        broken | (stop < start),
        "Episodes must join with no gap or overlap, but do not at {rows}. For several subjects, give id=.",
    )

    totals = {s: (own[0], _running_totals(own[1])) for s in np.unique(rows.stratum) for own in [baseline.increments(s)]}
    parts, ends = np.zeros((len(equation.beta) + 2, len(labels), len(times))), np.full(len(labels), -np.inf)
    for row, risk in enumerate(np.exp(equation.beta @ rows.x + rows.offset)):
        time, running = totals[rows.stratum[row]]
        sums = (
            running[:, steps_taken(time, np.clip(times, start[row], stop[row]))]
            - running[:, [steps_taken(time, start[row])]]
        )
        parts[:, subject[row]] += _for_rows(sums, rows.x[:, row, None], risk)
    np.maximum.at(ends, subject, stop)
    results = np.where(times > ends[:, None], np.nan, _columns(quantity, parts, equation.covariance, z))
    keys = np.repeat(np.arange(len(labels)), len(times))
    table = {"row": keys, "time": np.tile(times, len(labels))} | {
        name: values.reshape(-1) for name, values in named_columns(results, level).items()
    }
    return pd.concat([labels.iloc[keys].reset_index(drop=True), pd.DataFrame(table)], axis=1)
