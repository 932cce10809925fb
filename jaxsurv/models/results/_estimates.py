"""From the maximum of any regression to the coefficients and the statistics of its result."""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors import ConvergenceWarning, Topic, warn
from jaxsurv.engine._rows import Census
from jaxsurv.frames._request import Request
from jaxsurv.inference._solution import estimates_at
from jaxsurv.solvers._objective import Optimum

from ._coefficients import Coefficients, Label, diagnosis
from ._statistics import FitStatistics, reading_of_weights


class Naming(NamedTuple):
    """How the entries of z are shown."""

    labels: list[Label]  # of every entry
    reported: np.ndarray  # the entries that are coefficients, in their order
    links: list[str]  # of those, as in `Coefficients`
    fixed: set[int]  # the entries that the caller held


class Setting(NamedTuple):
    """What a fit was asked for, and on which rows."""

    request: Request
    family: str
    census: Census
    dropped: int
    sampled: bool
    errors: str
    penalty: float


class Results(NamedTuple):
    coefficients: Coefficients
    statistics: FitStatistics
    internal_covariance: np.ndarray  # of z


def results_of(optimum: Optimum, naming: Naming, setting: Setting, meat: np.ndarray | None) -> Results:
    """`meat` is the covariance of the score in z, if the errors are a sandwich."""
    objective, state, obstacle = optimum
    census = setting.census
    estimates = estimates_at(objective, state, census.mean_weight, naming.reported, meat)
    coefficients = Coefficients(
        labels=[naming.labels[entry] for entry in naming.reported],
        values=estimates.values,
        covariance=estimates.covariance,
        links=naming.links,
        held=[entry in objective.held for entry in naming.reported],
    )
    statistics = FitStatistics(
        formula=setting.request.text,
        family=setting.family,
        log_likelihood=float(estimates.log_likelihood),
        df=float(len(naming.reported) - len(naming.fixed) - estimates.shrinkage),
        n_obs=census.weight,
        n_events=census.events,
        n_dropped=setting.dropped,
        total_time=census.time,
        steps=int(state.steps),
        errors=setting.errors,
        penalty=setting.penalty,
        trouble=diagnosis(objective, state, naming.labels, obstacle),
        relative="background_hazard" in setting.request.options,
        weights=reading_of_weights("weights" in setting.request.options, setting.sampled, setting.errors),
    )
    return Results(coefficients, statistics, estimates.internal_covariance)


def warn_of_trouble(statistics: FitStatistics) -> None:
    if statistics.trouble:
        warn(statistics.trouble, ConvergenceWarning, Topic.NO_MAXIMUM)
