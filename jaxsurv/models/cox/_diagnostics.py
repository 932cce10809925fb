"""Residuals of a Cox model, and the test of proportional hazards."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxsurv.frames._sample import Sample
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._residuals import checked_kind, deviance, dfbeta

from ._fitted_model import CoxModel
from ._sums import Sums

KINDS = ("martingale", "deviance", "cox_snell", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld")
Transform = str | Callable[[np.ndarray], ArrayLike]


def _to_user(model: CoxModel, values: np.ndarray) -> np.ndarray:
    """From internal columns to the user's, for arrays of shape (columns, ...)."""
    mix = model.equation.basis.mix
    return values if mix is None else np.linalg.solve(mix, values)


def _information_to_user(model: CoxModel, information: np.ndarray) -> np.ndarray:
    """Likewise along both axes of a symmetric matrix."""
    return _to_user(model, _to_user(model, information).T)


def _scaled_schoenfeld(model: CoxModel, sums: Sums) -> np.ndarray:
    """β + d·I⁻¹·rₖ for each of the d events, as (coefficients, events). It estimates β at that time.

    For a free coefficient, I and r are those of the free ones alone, as the held ones cannot move.
    """
    events = model.statistics.n_events
    unscaled = sums.schoenfeld()
    information = sums.information()
    scaled = model.equation.beta[:, None] + events * np.linalg.solve(information, unscaled)
    mix = model.equation.basis.mix
    scaled = scaled if mix is None else mix.T @ scaled
    is_held = np.array(model.coefficients.held[: len(scaled)], bool)
    if is_held.any():
        free = np.flatnonzero(~is_held)
        of_free = _information_to_user(model, information)[np.ix_(free, free)]
        changes = events * np.linalg.solve(of_free, _to_user(model, unscaled)[free])
        scaled[free] = model.coefficients.values[free, None] + changes
    return scaled


def residuals(model: CoxModel, kind: str) -> pd.Series | pd.DataFrame:
    kind = checked_kind(kind, KINDS)
    sample = model.sample
    if kind in KINDS[:3]:
        martingale = model.martingale()
        event = sample.y.event
        each = {"martingale": martingale, "cox_snell": event - martingale, "deviance": deviance(martingale, event)}
        return pd.Series(each[kind], sample.index, name=kind)
    model.require_errors(f"{kind} residuals")
    if kind == "dfbeta":
        return dfbeta(model)

    likelihood = model.likelihood
    sums = likelihood.risk_sums(model.internal)
    columns = model.index[: len(model.equation.beta)]
    if kind == "score":
        return pd.DataFrame(likelihood.sets.in_input_order(_to_user(model, sums.scores())).T, sample.index, columns)
    values = _scaled_schoenfeld(model, sums) if kind == "scaled_schoenfeld" else _to_user(model, sums.schoenfeld())
    line = likelihood.sets.timeline
    return pd.DataFrame(values.T, pd.Index(line.time[line.point[sums.rows.events]], name="time"), columns)


def _share_failed_or_rank(rows: Sample, times: np.ndarray, transform: Transform) -> np.ndarray:
    """A frequency counts as that many rows. Sampling weights do not count here, as in R."""
    line = Timeline(rows.y)
    copies = rows.weights[line.order] if rows.units.weight_type == "frequency" else np.ones(rows.size)
    if transform == "rank":
        exits = line.at_exits(copies)
        values = np.cumsum(exits) - (exits - 1) / 2
    else:
        events = line.at_exits(copies * line.event)
        hazard = events / np.maximum(line.spans.at_points(copies), copies.min())
        values = 1 - np.cumprod(np.r_[1.0, 1 - hazard])  # just before each time
    return values[np.searchsorted(line.time, times)]


def _transformed_times(model: CoxModel, times: np.ndarray, transform: Transform) -> np.ndarray:
    if callable(transform):
        return np.asarray(transform(times), float)
    if transform in ("km", "rank"):
        return _share_failed_or_rank(model.sample, times, transform)
    if transform not in ("identity", "log") or (transform == "log" and times.min() <= 0):
        raise ValueError("transform must be 'km', 'rank', 'identity', a function, or 'log' if event times are positive")
    return np.log(times) if transform == "log" else times


def proportional_hazards_test(model: CoxModel, transform: Transform, robust: bool | None) -> pd.DataFrame:
    model.require_errors("test of proportional hazards")
    terms = np.array(model.equation.encoder.designs[0].terms)
    model.require(Trait.PROPORTIONALITY_TEST)
    if not model.converged or not len(terms):
        raise ValueError("The test needs a converged fit with covariates.")
    likelihood = model.likelihood
    sets = likelihood.sets
    sums = likelihood.risk_sums(model.internal)
    g = _transformed_times(model, sets.timeline.time[sets.points], transform)
    g = g - g[sets.rows.event_point].mean()
    score = sums.schoenfeld() @ (sets.failures.of_events * g[sets.rows.event_point])
    cross = sums.information(g)
    # The information about the terms x·g(t) that is left once the fitted coefficients are allowed for.
    free = model.solution.objective.coordinates.from_free
    explained = (free @ np.linalg.solve(free.T @ sums.information() @ free, free.T @ cross)).T
    if model.statistics.weights == "sampling" if robust is None else robust:
        scores = likelihood.sorted_scores(sums, g) - explained @ likelihood.sorted_scores(sums)
        information = model.sorted_units.covariance(scores)
    else:
        information = sums.information(g * g) - explained @ cross
    score = _to_user(model, score)
    information = _information_to_user(model, information)
    rows = {}
    for name, own in [
        *((str(term), terms == term) for term in dict.fromkeys(terms)),
        ("GLOBAL", np.ones(len(terms), bool)),
    ]:
        try:
            statistic = score[own] @ np.linalg.solve(information[np.ix_(own, own)], score[own])
        except np.linalg.LinAlgError:
            statistic = np.nan
        rows[name] = (statistic, int(own.sum()), scipy.special.chdtrc(own.sum(), statistic))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), ["statistic", "df", "p_value"])
