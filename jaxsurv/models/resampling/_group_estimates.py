"""The estimates of many groups: in batches that share one program, or else by an ordinary fit of each."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, DataWarning, Topic, handling, warn
from jaxsurv.engine._groups import SolvedGroups
from jaxsurv.inference._solution import estimates_at, with_limits
from jaxsurv.inference._units import Units
from jaxsurv.models.results._coefficients import Coefficients, Label
from jaxsurv.models.results._estimates import Naming
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.numerics._either import members_of
from jaxsurv.runtime._progress import Progress
from jaxsurv.solvers._objective import Objective


class GroupEstimates(NamedTuple):
    """With a row for each group."""

    labels: list[Label]
    coef: np.ndarray
    se: np.ndarray
    converged: np.ndarray
    log_likelihood: np.ndarray


def _meats(batch: SolvedGroups, units: Units) -> np.ndarray:
    assert batch.scores is not None
    meats = []
    for end, size in zip(np.cumsum(batch.sizes), batch.sizes, strict=True):
        rows = slice(end - size, end)
        of_group = units.subset(batch.rows[rows])
        meat = of_group.covariance(batch.scores[:, rows])
        meats.append(meat * np.nan if of_group.has_one_cluster else meat)
    return np.array(meats)


def from_batches(
    objective: Objective, naming: Naming, batches: Iterable[SolvedGroups], units: Units, bar: Progress
) -> GroupEstimates:
    """Errors are a sandwich if the batches have scores."""
    weights = units.weights
    parts = []
    for batch in batches:
        mean_weight = np.add.reduceat(weights[batch.rows], np.cumsum(batch.sizes) - batch.sizes) / batch.sizes
        meat = None if batch.scores is None else _meats(batch, units)
        estimates = estimates_at(objective, batch.state, mean_weight, naming.reported, meat)
        coef, converged = with_limits(objective, batch.state, naming.reported, estimates.values)
        se = np.sqrt(np.diagonal(estimates.covariance, axis1=1, axis2=2))
        is_at_limit = np.isinf(coef) & ~np.isin(naming.reported, list(objective.held))
        parts.append((coef, np.where(is_at_limit, np.nan, se), converged, estimates.log_likelihood))
        bar.advance(len(batch.sizes))
    labels = [naming.labels[entry] for entry in naming.reported]
    return GroupEstimates(labels, *map(np.concatenate, zip(*parts, strict=True)))


def one_by_one(fitted: Callable[[np.ndarray], FittedModel], codes: np.ndarray, bar: Progress) -> GroupEstimates:
    """`fitted` takes the positions of some rows. A group that it refuses, as for having no events, has no estimates."""
    models: dict[int, tuple[Coefficients, FitStatistics, bool]] = {}
    refusals = []
    members = members_of(codes)
    for group, rows in enumerate(members):
        try:
            with handling(Topic.NO_MAXIMUM):
                model = fitted(rows)
            models[group] = model.coefficients, model.statistics, model.sample.units.has_one_cluster
        except DataError as refusal:
            refusals.append(refusal)
        bar.advance()
    if not models:
        raise refusals[0]
    if refusals:
        warn(f"{len(refusals):,} of {len(members):,} groups cannot be fitted. The first: {refusals[0]}", DataWarning)

    labels = next(iter(models.values()))[0].labels
    coef, se = np.full((2, len(members), len(labels)), np.nan)
    converged = np.zeros(len(members), bool)
    log_likelihood = np.full(len(members), np.nan)
    for group, (coefficients, statistics, has_one_cluster) in models.items():
        coef[group] = coefficients.values
        se[group] = np.nan if has_one_cluster else coefficients.se
        converged[group] = statistics.trouble is None
        log_likelihood[group] = statistics.log_likelihood
    return GroupEstimates(labels, coef, se, converged, log_likelihood)
