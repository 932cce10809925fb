"""Predictions of a parametric model, with delta-method intervals, in blocks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, Topic, rows_text, warn
from jaxsurv.frames._encoder import first_equal_rows
from jaxsurv.inference._intervals import (
    INTERVAL_COLUMNS,
    Interval,
    critical_value,
    log_limits,
    plain_limits,
    restricted_mean_limits,
    survival_columns,
)
from jaxsurv.models.results._fitted_model import PointPredictor
from jaxsurv.models.results._query import QUANTITIES, Quantity, Query, Question, check_quantity, read_query

from ._equation import Equation, Offset
from ._evaluator import Evaluator
from ._family_checks import check_new_rows


def _blocks(
    evaluator: Evaluator, query: Query
) -> Iterator[tuple[slice, list[np.ndarray], Offset, np.ndarray, np.ndarray | None]]:
    arguments, given = query.complete_arguments, query.complete_given
    for part, designs, offset in (
        evaluator.equation.blocks(query.new, evaluator.rows_a_block) if evaluator.width else ()
    ):
        yield (
            part,
            designs,
            offset,
            arguments if len(arguments) == 1 else arguments[part],
            None if given is None else given[part],
        )


def _with_limits(
    quantity: Quantity,
    value: np.ndarray,
    se: np.ndarray,
    z: float,
    argument: np.ndarray,
    floor: np.ndarray | float | None,
) -> Interval:
    """`floor` is the least possible lifetime, or None if there is none."""
    if quantity in ("survival", "cumulative_hazard"):
        se = np.where(value == 0, 0.0, se)  # the derivatives of an empty span cancel only to round-off
    if quantity == "survival":
        se = np.where(value == np.inf, 0.0, se)
        return survival_columns(value, se, z)
    se = np.where(np.isfinite(value), np.where(value == 0, np.nan_to_num(se), se), np.nan)
    if quantity in ("hazard", "cumulative_hazard", "density", "mean_residual_life"):
        return value, se, *log_limits(value, se, z)
    if callable(quantity) or floor is None:
        return value, se, *plain_limits(value, se, z)
    if quantity == "restricted_mean":
        return value, se, *restricted_mean_limits(value, se, z, floor, argument)
    return value, se, *log_limits(value, se, z, floor)


def _read(equation: Equation, question: Question) -> Query:
    if not callable(question.quantity):
        check_quantity(question.quantity, QUANTITIES)
    query = read_query(equation.encoder, question)
    check_new_rows(equation, query.new)
    return query


def _evaluator(equation: Equation, question: Question, query: Query, derivatives: bool, sets: int = 1) -> Evaluator:
    takes_time = question.times is not None
    return Evaluator(equation, question.quantity, query.arguments, query.new.count, derivatives, takes_time, sets)


def _tied_rows(evaluator: Evaluator, query: Query) -> np.ndarray | slice:
    """The row whose answer each takes. Blocks have their own tables of integrals, so equal rows could differ."""
    count = query.new.count
    if count <= evaluator.rows_a_block or not evaluator.equation.parametrisation.integrates:
        return slice(None)
    columns = query.new.numbers
    if len(query.complete_arguments) > 1:
        columns += list(query.complete_arguments.T)
    if query.complete_given is not None:
        columns.append(query.complete_given)
    return first_equal_rows(columns, count)


def _warn_of_gaps(query: Query, quantity: Quantity, columns: dict[str, np.ndarray], continuous: bool) -> None:
    def report(bad: np.ndarray, message: str, topic: Topic | None = None) -> None:
        if bad.any():
            rows = np.flatnonzero(bad.any(axis=1))
            warn(
                message.format(rows_text(rows if query.new.complete is None else query.new.complete[rows])),
                DataWarning,
                topic,
            )

    estimate, is_quantile = columns["estimate"], quantity in ("quantile", "median")
    report(
        np.isnan(estimate),
        "The prediction is NaN in {}: the hazard is negative or undefined there, or an integral failed.",
    )
    if is_quantile:
        report(
            (estimate == np.inf) & (query.complete_arguments < 1),
            f"The {quantity} is infinite in {{}}: too few ever fail.",
            Topic.INFINITE_PREDICTION,
        )
    elif quantity in ("mean", "mean_residual_life"):
        reason = "some never fail, or the tail is too heavy. A restricted_mean always exists"
        report(
            estimate == np.inf,
            f"The {str(quantity).replace('_', ' ')} is infinite in {{}}: {reason}.",
            Topic.INFINITE_PREDICTION,
        )
    if "se" in columns and (continuous or not is_quantile):
        report(
            np.isfinite(estimate) & np.isnan(columns["se"]),
            "The standard error is NaN in {}: the formula has no derivative there, or the fit has no covariance.",
        )


def predict(equation: Equation, question: Question, level: float | None) -> pd.DataFrame:
    quantity = question.quantity
    z = None if level is None else critical_value(level)
    query = _read(equation, question)
    evaluator = _evaluator(equation, question, query, z is not None)
    names = INTERVAL_COLUMNS[: 1 if z is None else 4]
    columns = {name: np.empty((query.new.count, evaluator.width)) for name in names}
    family = equation.parametrisation.family
    least = None if family._origin and family._continuous else 0.0
    for part, designs, offset, arguments, survived in _blocks(evaluator, query):
        found = evaluator(equation.z, designs, offset, arguments, survived)
        value, results = found[0] + 0.0, ()  # type: np.ndarray, tuple[np.ndarray, ...]
        with np.errstate(all="ignore"):
            if z is None:
                results = (np.exp(-value) if quantity == "survival" else value,)
            else:
                se = np.sqrt(equation.variance(found[1:], designs))
                if not family._continuous and quantity in ("quantile", "median"):
                    se[:] = np.nan  # a step function has no useful derivative; the bootstrap gives its limits
                floor = least if survived is None else survived[:, None]
                results = _with_limits(quantity, value, se, z, arguments, floor)
        for name, values in zip(names, results, strict=True):
            columns[name][part] = values
    tied = _tied_rows(evaluator, query)
    columns = {name: values[tied] for name, values in columns.items()}
    _warn_of_gaps(query, quantity, columns, family._continuous)
    return query.frame(columns)


def point_predictor(equation: Equation, question: Question) -> tuple[Query, PointPredictor]:
    """The prediction as a function of the internal coefficients."""
    query = _read(equation, question)

    def at(zs: np.ndarray, _: object) -> np.ndarray:
        evaluator = _evaluator(equation, question, query, False, len(zs))
        value = np.empty((len(zs), query.new.count, evaluator.width))
        for part, designs, offset, arguments, survived in _blocks(evaluator, query):
            for sets, found in evaluator.in_batches(zs, designs, offset, arguments, survived):
                value[sets, part] = found[:, 0]
        value = value[:, _tied_rows(evaluator, query)]
        return np.exp(-value) if question.quantity == "survival" else value

    return query, at
