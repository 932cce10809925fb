"""Predictions of a Cox model. Standard errors are Tsiatis's as in R or, if the baseline has them, from influences."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError
from jaxsurv.frames._columns import as_times
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._types import Frame
from jaxsurv.inference._intervals import (
    INTERVAL_COLUMNS,
    Interval,
    bounded_limits,
    critical_value,
    log_limits,
    named_columns,
    survival_columns,
)
from jaxsurv.likelihood._spans import ExactSpans, Spans
from jaxsurv.likelihood._surv import refuse
from jaxsurv.models.results._query import Query, Question, check_quantity, numbers, read_query
from jaxsurv.models.results._steps import is_beyond, step_quantile, steps_taken, warn_beyond_follow_up
from jaxsurv.numerics._either import members_of, totals_before

from ._averaging import averaged
from ._equation import Baseline, Covariates, CoxEquation
from ._errors import delta_variance
from ._row_curve import RowCurve

QUANTITIES = ("survival", "cumulative_hazard", "restricted_mean", "quantile", "median")


def _for_rows(sums: np.ndarray, x: np.ndarray) -> np.ndarray:
    """From sums of a row's increments to its cumulative hazard, that hazard's own variance, and its gradient."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate([sums[:2], x * sums[0] - sums[2 : 2 + len(x)], sums[2 + len(x) :]])


def _times_risk(increments: np.ndarray, log_risk: np.ndarray | float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        found = increments * (risk := np.exp(log_risk))
        found[1] *= risk
    return np.where(increments[:1] == 0, 0.0, found)


def row_steps(baseline: Baseline, points: slice, x: np.ndarray, log_risk: float) -> np.ndarray:
    """One row's own increments."""
    scale = 0.0 if baseline.scale is None else baseline.scale[points]
    return _for_rows(_times_risk(baseline.increments(points), log_risk - scale), x[:, None])


def _summer(baseline: Baseline, points: slice, from_start: bool) -> Callable[..., np.ndarray]:
    """(first, stop, log risk) → sums of increments. Differences of running totals could lose every digit."""
    increments = baseline.increments(points)
    if from_start and baseline.scale is None:
        totals = totals_before(increments)
        return lambda _, stop, log_risk: _times_risk(totals[:, stop], log_risk)
    scale = 0.0 if baseline.scale is None else baseline.scale[points]

    def sums(first: np.ndarray, stop: np.ndarray, log_risk: np.ndarray) -> np.ndarray:
        first, last, log_risk = (np.broadcast_to(values, stop.shape).ravel() for values in (first, stop, log_risk))
        spans = Spans(first, last, increments.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            found = ExactSpans(spans, log_risk, scale).for_rows(increments)
            found[1] = ExactSpans(spans, 2 * log_risk, 2 * scale).for_rows(increments[1])
        return found.reshape(len(found), *stop.shape)

    return sums


def _se(parts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    gradient, shared = np.split(parts[2:], [len(covariance)])
    return np.sqrt(delta_variance(parts[1], gradient, shared, covariance))


def _columns(quantity: str, parts: np.ndarray, covariance: np.ndarray, z: float) -> Interval:
    se = _se(parts, covariance)
    with np.errstate(invalid="ignore"):
        return (
            survival_columns(parts[0], se, z)
            if quantity == "survival"
            else (parts[0], se, *log_limits(parts[0], se, z))
        )


def _whole_curve(baseline: Baseline, points: slice, x: np.ndarray, log_risk: float) -> np.ndarray:
    parts = np.cumsum(row_steps(baseline, points, x, log_risk), axis=1)
    if baseline.influence:
        own = baseline.influence.part(points.start, points.stop)
        parts[1] = own.variance_after(np.arange(1, parts.shape[1] + 1), log_risk)
    return parts


def _quantiles(time: np.ndarray, curve: Interval, p: np.ndarray, last: float, z: float) -> Interval:
    estimate, lower, upper = (step_quantile(time, curve[k], p, last) for k in (0, 2, 3))
    return estimate, (upper - lower) / (2 * z), lower, upper


def _marginal(
    equation: CoxEquation,
    baseline: Baseline,
    points: slice,
    first: np.ndarray,
    stop: np.ndarray,
    x: np.ndarray,
    log_risk: np.ndarray,
    parts: np.ndarray,
) -> np.ndarray:
    """Averages over the frailty the `parts` of some rows, from step `first` (rows, 1) to each `stop` (rows, k).

    Survival of the earlier steps makes a small frailty likely, so those matter too.
    """
    before = _for_rows(_summer(baseline, points, True)(0, first, log_risk[:, None]), x[:, :, None])
    if not (baseline.influence and first.any()):
        return averaged(equation, before, parts)
    influence = baseline.influence.part(points.start, points.stop)
    before[1] = influence.variance_after(first, log_risk[:, None])
    between = (influence.variance_after(stop, log_risk[:, None]) - before[1] - parts[1]) / 2
    return averaged(equation, before, parts, between)


def _at_times(
    baseline: Baseline, points: slice, first: np.ndarray, stop: np.ndarray, x: np.ndarray, log_risk: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the rows at a time, with their sums from step `first` to each step `stop`."""
    sums, variance = _summer(baseline, points, not first.any()), np.empty(stop.shape)
    for own in members_of(first) if baseline.influence else ():
        influence = baseline.influence.part(points.start + first[own[0]], points.stop)  # type: ignore[union-attr]
        variance[own] = influence.variance_after(stop[own] - first[own, None], log_risk[own, None])
    for own in np.array_split(np.arange(len(first)), stop.size // 2**16 + 1):
        parts = _for_rows(sums(first[own, None], stop[own], log_risk[own, None]), x[:, own, None])
        if baseline.influence:
            parts[1] = variance[own]
        yield own, parts


def values_for(
    equation: CoxEquation, baseline: Baseline, rows: Covariates, query: Query, quantity: str, z: float
) -> np.ndarray:
    """The estimate, standard error and limits, as (4, rows, arguments a row)."""
    shape = len(rows.stratum), query.arguments.shape[1]
    arguments = np.broadcast_to(query.complete_arguments, shape)
    given = query.complete_given
    log_risk = rows.log_risk(equation.beta)
    results = np.empty((4, *shape))
    for members in members_of(rows.stratum):
        stratum = rows.stratum[members[0]]
        points = baseline.points(stratum)
        time = baseline.time[points]
        marginal = partial(_marginal, equation, baseline, points)
        first = np.zeros(len(members), np.intp) if given is None else steps_taken(time, given[members])
        if quantity in ("survival", "cumulative_hazard"):
            stop = np.maximum(steps_taken(time, arguments[members]), first[:, None])
            for own, parts in _at_times(baseline, points, first, stop, rows.x[:, members], log_risk[members]):
                block = members[own]
                if equation.frailty:
                    parts = marginal(first[own, None], stop[own], rows.x[:, block], log_risk[block], parts)
                results[:, block] = _columns(quantity, parts, equation.covariance, z)
            continue
        for row, passed in zip(members, first.tolist(), strict=True):
            x = rows.x[:, row]
            asked = arguments[row]
            if quantity == "restricted_mean":
                origin = 0.0 if given is None else given[row]
                row_curve = RowCurve(equation, baseline, points, passed, x, log_risk[row])
                estimate, areas = row_curve.restricted_means(origin, asked)
                se = np.sqrt(row_curve.derivatives(areas).variance(equation, baseline))
                results[:, row] = estimate, se, *bounded_limits(estimate, se, z, origin, asked)
                continue
            parts = _whole_curve(baseline, slice(points.start + passed, points.stop), x, log_risk[row])
            if equation.frailty:
                every_stop = np.arange(passed, len(time))[None] + 1
                parts = marginal(np.array([[passed]]), every_stop, x[:, None], log_risk[[row]], parts[:, None])[:, 0]
            curve = _columns("survival", parts, equation.covariance, z)
            results[:, row] = _quantiles(time[passed:], curve, asked, baseline.last_time[stratum], z)
    results[:, np.isnan(arguments) | (False if given is None else np.isnan(given)[:, None])] = np.nan
    results[:, np.isnan(baseline.last_time[rows.stratum])] = np.nan
    return results


def prepare(equation: CoxEquation, baseline: Baseline, question: Question) -> tuple[str, Query, Covariates]:
    quantity = check_quantity(question.quantity, QUANTITIES)
    query = read_query(equation.encoder, question, equation.strata_columns)
    rows = equation.covariates(query.new)
    if query.column == "time":
        last = baseline.last_time[rows.stratum]
        if (late := (is_beyond(query.complete_arguments, last[:, None])).any(axis=1)).any():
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
    baseline = baseline._replace(influence=None) if level is None else baseline
    return query.frame(named_columns(values_for(equation, baseline, rows, query, quantity, z), level))


def baseline_table(equation: CoxEquation, baseline: Baseline, reference: Frame | None, level: float) -> pd.DataFrame:
    rows, z, parts = equation.reference(reference), critical_value(level), []
    risks = rows.log_risk(equation.beta)
    for stratum in rows.stratum:
        log_risk = risks[stratum]
        if not abs(log_risk) < 345:
            raise ValueError(
                "The reference lies too far from the data for its hazard to be represented. Give a reference= row."
            )
        parts.append(_whole_curve(baseline, baseline.points(stratum), rows.x[:, stratum], log_risk))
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
    (start, stop) = (as_times(new.columns[name], name) for name in names[:2])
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

    log_risk, spans = rows.log_risk(equation.beta), np.empty((2, new.size, len(times)), np.intp)
    parts = np.zeros((len(baseline.increments(slice(0))), len(labels), len(times)))
    for own in members_of(rows.stratum):
        points = baseline.points(rows.stratum[own[0]])
        first = steps_taken(baseline.time[points], start[own, None])
        last = steps_taken(baseline.time[points], np.clip(times, start[own, None], stop[own, None]))
        sums = _for_rows(_summer(baseline, points, False)(first, last, log_risk[own, None]), rows.x[:, own, None])
        np.add.at(parts.swapaxes(0, 1), subject[own], sums.swapaxes(0, 1))
        spans[:, own] = points.start + np.array(np.broadcast_arrays(first, last))
    for own, k in itertools.product(members_of(subject), range(len(times))) if baseline.influence else ():
        risk = np.zeros(len(baseline.time))
        for row, (low, high) in zip(own, spans[:, own, k].T, strict=True):
            risk[low:high] = np.exp(log_risk[row] - (0.0 if baseline.scale is None else baseline.scale[low:high]))
        parts[1, subject[own[0]], k] = baseline.influence.variance_of_sum(risk)  # type: ignore[union-attr]
    if equation.frailty:
        parts = averaged(equation, 0 * parts, parts)
    ends = np.full(len(labels), -np.inf)
    np.maximum.at(ends, subject, stop)
    results = np.where(times > ends[:, None], np.nan, _columns(quantity, parts, equation.covariance, z))
    keys = np.repeat(np.arange(len(labels)), len(times))
    table = {"row": keys, "time": np.tile(times, len(labels))} | {
        name: values.reshape(-1) for name, values in named_columns(results, level).items()
    }
    return pd.concat([labels.iloc[keys].reset_index(drop=True), pd.DataFrame(table)], axis=1)
