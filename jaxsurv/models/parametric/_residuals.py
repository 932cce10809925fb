"""Residuals and concordance of a parametric fit."""

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.distributions._base import Distribution
from jaxsurv.engine._elements import Needs
from jaxsurv.inference._concordance import Concordance, concordance
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._checks import warn_of_background
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._residuals import checked_kind, deviance, dfbeta
from jaxsurv.numerics._settings import double_precision

from ._fitted_rows import ParametricRows

KINDS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")


def log_survival_at(d: Distribution, t: Array) -> Array:
    return d.log_survival(t)


def _accumulated_hazard(d: Distribution, t: Array) -> Array:
    return d._accumulated_hazard(t)


def _median(d: Distribution, _: Array) -> Array:
    return d.median()


def _score_residuals(model: FittedModel, rows: ParametricRows) -> pd.DataFrame:
    estimated = ~np.array(model.coefficients.held, bool)
    scores = np.linalg.solve(rows.reported_jacobian()[estimated].T, rows.free_scores().T).T
    return pd.DataFrame(scores, rows.index, model.index[estimated])


def cumulative_hazard_outcome(rows: ParametricRows) -> Surv:
    y, (rows, frailty) = rows.y, rows.given_frailties()
    if y.right_truncation is not None and np.isfinite(y.right_truncation).any():
        raise ValueError("Under right truncation only score residuals are defined.")
    warn_of_background(rows.background, "these residuals take", "Split follow-up into short start-stop rows.")

    def accumulated(t: np.ndarray) -> np.ndarray:
        with double_precision():
            own = frailty * rows.evaluate(_accumulated_hazard, t, y.entry) + 0.0
        return (
            own
            if rows.background is None
            else own + rows.background * np.maximum(t - (0 if y.entry is None else y.entry), 0)
        )

    bounded = np.zeros(len(y), bool) if y.upper is None else np.isfinite(y.upper)
    upper = (
        np.where(bounded, accumulated(np.asarray(np.where(bounded, y.upper, y.time))), np.inf)
        if bounded.any()
        else None
    )
    return y._replace(time=accumulated(y.time), upper=upper, entry=None, right_truncation=None)


def residuals(model: FittedModel, rows: ParametricRows, kind: str) -> pd.Series | pd.DataFrame:
    if (kind := checked_kind(kind, KINDS)) in ("score", "dfbeta"):
        model.require_errors(f"{kind} residuals")
        return _score_residuals(model, rows) if kind == "score" else dfbeta(model)
    y = cumulative_hazard_outcome(rows)
    martingale = y.event - y.time
    values = {"cox_snell": y.time, "martingale": martingale, "deviance": deviance(martingale, y.event)}[kind]
    if y.upper is not None:
        # The mean of a unit exponential within the interval (Farrington 2000).
        with np.errstate(all="ignore"):
            width = y.upper - y.time
            expected = y.time + 1 - np.where(width > 700, 0.0, width / np.expm1(width))
            signed = np.sign(1 - expected) * np.sqrt(2 * (y.time - np.log(-np.expm1(-width))))
        values = np.where(
            np.isfinite(y.upper), {"cox_snell": expected, "martingale": 1 - expected, "deviance": signed}[kind], values
        )
    return pd.Series(values, rows.index, name=kind)


def concordance_of(rows: ParametricRows) -> Concordance:
    y = rows.y
    if len(rows.objective.parametrisation.targets) > 1:
        risk = -rows.evaluate(_median, np.zeros(rows.size), needs=Needs.EVERYWHERE)
    else:
        # One predictor orders the medians, also where they are infinite. Its direction is that of the hazard.
        risk = rows.shifts()[0]
        typical = np.full(rows.size, np.median(np.maximum(y.time, 0)[y.event] if y.event.any() else 1.0))
        log_survival = rows.evaluate(log_survival_at, typical)
        risk = risk if log_survival[np.argmax(risk)] <= log_survival[np.argmin(risk)] else -risk
    return concordance(
        y, risk, rows.weight, cluster=rows.cluster, sampled=rows.sampled, copies_clusters=rows.copies_clusters
    )
