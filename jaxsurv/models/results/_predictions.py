"""The predictions that every regression model makes in the same way."""

import numpy as np
import pandas as pd

from jaxsurv.engine._basis import stacked
from jaxsurv.frames._request import Request
from jaxsurv.frames._table import Table
from jaxsurv.inference._intervals import INTERVAL_COLUMNS, critical_value, named_columns, plain_limits
from jaxsurv.likelihood._ties import require_right_censored

from ._coefficients import INTERCEPT
from ._fitted_model import FittedModel
from ._outcome import outcome_of
from ._query import Query, Question


def _linear(model: FittedModel, question: Question, level: float | None) -> pd.DataFrame:
    main, found, is_risk = model.main_parameter, model.coefficients, question.quantity == "relative_risk"
    if is_risk and model.ratio_name(main) != "hazard ratio":
        raise ValueError("A relative risk needs covariates that act as hazard ratios. Use effect='ph'.")
    new, names = model.encoder.new_rows(question.new), model.encoder.designs[0].names
    positions, x = model.slope_positions(main)[: len(names)], stacked(new.designs[0], new.count)
    if (main, INTERCEPT) in found.labels and not is_risk:
        positions, x = [found.labels.index((main, INTERCEPT)), *positions], np.vstack([np.ones(new.count), x])
    value = found.values[positions] @ x + (0.0 if new.offset is None else new.offset)
    se = np.sqrt(np.maximum(np.sum(found.covariance[np.ix_(positions, positions)] @ x * x, axis=0), 0))
    lower, upper = plain_limits(value, se, critical_value(0.95 if level is None else level))
    with np.errstate(over="ignore"):
        columns = (
            (np.exp(value), np.exp(value) * se, np.exp(lower), np.exp(upper)) if is_risk else (value, se, lower, upper)
        )
    return Query(new, None, np.zeros((1, 1)), None).frame(named_columns((own[:, None] for own in columns), level))


def _expected_events(model: FittedModel, question: Question, level: float | None) -> pd.DataFrame:
    table = Table({} if question.new is None else question.new)
    outcome = outcome_of(model)
    if outcome is None:
        raise ValueError("This model was fitted to a js.Surv, so it does not know which columns hold the outcome.")
    request = Request.of(outcome.read(table.names), tuple(table.names), "raise")
    rows = request.complete_rows(table, lifetimes=False)
    y = require_right_censored(rows.y, "The count of expected events")
    asked = question._replace(new=table.source, quantity="cumulative_hazard", times=y.time[:, None], given=y.entry)
    return model.predict(asked, level).drop(columns="time")


def predicted(model: FittedModel, question: Question, level: float | None) -> pd.DataFrame:
    """A lasso fit has no errors."""
    own = {"linear_predictor": _linear, "relative_risk": _linear, "expected_events": _expected_events}
    predict = own.get(question.quantity) if isinstance(question.quantity, str) else None
    if predict and any(value is not None for value in question[2 : 6 if predict is _linear else 5]):
        raise TypeError(f"Predicting {question.quantity!r} takes only the rows and a level.")
    asked = None if model.statistics.lasso else level
    table = predict(model, question, asked) if predict else model.predict(question, asked)
    return table if asked == level else table.assign(**dict.fromkeys(INTERVAL_COLUMNS[1:], np.nan))
