"""Residuals and concordance of a parametric fit."""

import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.distributions._base import Distribution
from jaxsurv.engine._elements import Needs
from jaxsurv.frames._sample import Sample
from jaxsurv.inference._concordance import Concordance, concordance
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._checks import warn_of_background
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._residuals import checked_kind, deviance, dfbeta
from jaxsurv.numerics._settings import double_precision

from ._frailty import given_frailties
from ._solution import ParametricSolution

KINDS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")


def log_survival_at(d: Distribution, t: Array) -> Array:
    return d.log_survival(t)


def _accumulated_hazard(d: Distribution, t: Array) -> Array:
    return d._accumulated_hazard(t)


def _median(d: Distribution, _: Array) -> Array:
    return d.median()


def _score_residuals(model: FittedModel) -> pd.DataFrame:
    solution = model.solution
    from_free = solution.objective.coordinates.from_free
    estimated = ~np.array(model.coefficients.held, bool)
    jacobian = solution.objective.report(solution.z)[1][solution.reported[estimated]] @ from_free
    scores = np.linalg.solve(jacobian.T, from_free.T @ solution.scores()).T
    return pd.DataFrame(scores, model.sample.index, model.index[estimated])


def cumulative_hazard_outcome(sample: Sample, solution: ParametricSolution) -> Surv:
    y = sample.y
    solution, frailty = given_frailties(solution)
    if y.right_truncation is not None and np.isfinite(y.right_truncation).any():
        raise ValueError("Under right truncation only score residuals are defined.")
    warn_of_background(sample.background, "these residuals take", "Split follow-up into short start-stop rows.")

    def accumulated(t: np.ndarray) -> np.ndarray:
        with double_precision():
            own = frailty * solution.evaluate(_accumulated_hazard, t, y.entry) + 0.0
        return (
            own
            if sample.background is None
            else own + sample.background * np.maximum(t - (0 if y.entry is None else y.entry), 0)
        )

    bounded = np.zeros(len(y), bool) if y.upper is None else np.isfinite(y.upper)
    upper = (
        np.where(bounded, accumulated(np.asarray(np.where(bounded, y.upper, y.time))), np.inf)
        if bounded.any()
        else None
    )
    return y._replace(time=accumulated(y.time), upper=upper, entry=None, right_truncation=None)


def residuals(model: FittedModel, solution: ParametricSolution, kind: str) -> pd.Series | pd.DataFrame:
    if (kind := checked_kind(kind, KINDS)) in ("score", "dfbeta"):
        model.require_errors(f"{kind} residuals")
        return _score_residuals(model) if kind == "score" else dfbeta(model)
    y = cumulative_hazard_outcome(model.sample, solution)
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
    return pd.Series(values, model.sample.index, name=kind)


def concordance_of(sample: Sample, solution: ParametricSolution) -> Concordance:
    y = sample.y
    if len(solution.objective.parametrisation.targets) > 1:
        risk = -solution.evaluate(_median, np.zeros(sample.size), needs=Needs.EVERYWHERE)
    else:
        # One predictor orders the medians, also where they are infinite. Its direction is that of the hazard.
        risk = solution.shifts()[0]
        typical = np.full(sample.size, np.median(np.maximum(y.time, 0)[y.event] if y.event.any() else 1.0))
        log_survival = solution.evaluate(log_survival_at, typical)
        risk = risk if log_survival[np.argmax(risk)] <= log_survival[np.argmin(risk)] else -risk
    return concordance(y, risk, sample.units)
