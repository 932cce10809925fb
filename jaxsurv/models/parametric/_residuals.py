"""Residuals and concordance of a parametric fit."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, warn
from jaxsurv.estimation import _elements
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._concordance import Concordance, concordance

KINDS = ("martingale", "deviance", "cox_snell", "score")


def checked_kind(kind: str, known: tuple[str, ...]) -> str:
    name = {"coxsnell": "cox_snell"}.get(name := kind.lower().replace("-", "_").replace("–", "_"), name)
    if name not in known:
        raise ValueError(f"There are no residuals of kind {kind!r}. Choose from {', '.join(known)}.")
    return name


def deviance(martingale: np.ndarray, event: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_term = np.log(np.where(event, 1 - martingale, 1.0))
    return np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + log_term), 0))


def log_survival_at(d: Any, t: Any) -> Any:
    return d.log_survival(t)


def _accumulated_hazard(d: Any, t: Any) -> Any:
    return d._accumulated_hazard(t)


def _median(d: Any, _: Any) -> Any:
    return d.median()


def at_training_rows(fit: Any, quantity: Any, argument: np.ndarray, given: Any = None) -> np.ndarray:
    """`quantity(d, argument)` for each fitted row. `argument` may hold several values a row, along leading axes."""
    model = fit._model
    shifts = np.tile(fit._training.solved.shifts(model.z), argument.size // fit._training.size)
    compiled = _elements.shared_element_program(model.parametrisation, quantity, False)
    block = _elements.block_size(model.parametrisation, argument.size, False)
    return _elements.evaluate(compiled, block, model.z[: model.slots], shifts, argument.reshape(-1), given)[0].reshape(
        argument.shape
    )


def free_scores(fit: Any) -> np.ndarray:
    """Each row's unweighted score in the solver's coordinates."""
    solved = fit._training.solved
    scores = np.empty((fit._training.size, len(solved.x)))
    for rows, found in solved.packed().scores(solved.objective.parametrisation, fit._model.z):
        scores[rows] = found.T @ solved.objective.coordinates.from_free
    return scores


def _score_residuals(fit: Any) -> pd.DataFrame:
    solved, estimated = fit._training.solved, ~np.array(fit._coefficients.held, bool)
    to_reported = (
        solved.objective.report(fit._model.z)[1][solved.reported[estimated]] @ solved.objective.coordinates.from_free
    )
    return pd.DataFrame(
        np.linalg.solve(to_reported.T, free_scores(fit).T).T, fit._training.index, fit._index[estimated]
    )


def warn_of_background(background: np.ndarray | None, what: str, remedy: str) -> None:
    if background is not None and np.ptp(background) > 0:
        warn(
            f"The background hazard is known only at each row's exit, so {what} it as constant since entry. "
            f"Does it change with age? {remedy}",
            DataWarning,
        )


def cumulative_hazard_outcome(fit: Any) -> Surv:
    """The fitted rows on the scale of their own cumulative hazard since entry, where they are unit exponentials."""
    training, y = fit._training, fit._training.y
    if y.right_truncation is not None and np.isfinite(y.right_truncation).any():
        raise ValueError("Under right truncation only score residuals are defined.")
    warn_of_background(training.background, "these residuals take", "Split follow-up into short start-stop rows.")

    def accumulated(t: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            own = at_training_rows(fit, _accumulated_hazard, t, y.entry) + 0.0
        return (
            own
            if training.background is None
            else own + training.background * np.maximum(t - (0 if y.entry is None else y.entry), 0)
        )

    bounded = np.zeros(len(y), bool) if y.upper is None else np.isfinite(y.upper)
    upper = np.where(bounded, accumulated(np.where(bounded, y.upper, y.time)), np.inf) if bounded.any() else None
    return y._replace(time=accumulated(y.time), upper=upper, entry=None, right_truncation=None)


def residuals(fit: Any, kind: str) -> Any:
    if (kind := checked_kind(kind, KINDS)) == "score":
        return _score_residuals(fit)
    y = cumulative_hazard_outcome(fit)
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
    return pd.Series(values, fit._training.index, name=kind)


def concordance_of(fit: Any) -> Concordance:
    training, model = fit._training, fit._model
    y = training.y
    if len(model.parametrisation.targets) > 1:
        risk = -at_training_rows(fit, _median, np.zeros(training.size))
    else:
        # One predictor orders the medians, also where they are infinite. Its direction is that of the hazard.
        risk = training.solved.shifts(model.z)[0]
        typical = np.full(training.size, np.median(np.maximum(y.time, 0)[y.event] if y.event.any() else 1.0))
        log_survival = at_training_rows(fit, log_survival_at, typical)
        risk = risk if log_survival[np.argmax(risk)] <= log_survival[np.argmin(risk)] else -risk
    return concordance(y, risk, training.weight, cluster=training.cluster)
