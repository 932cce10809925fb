"""Adds a shared frailty to a parametric fit, starting from the fit without one."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.engine._clustered_rows import ClusteredRows, in_order_of_z
from jaxsurv.engine._objective import Objective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.engine._rows import Rows, has_failed, sample_size
from jaxsurv.engine._surrogate import approach
from jaxsurv.engine.maximum._solving import Optimum, settings_for
from jaxsurv.models.results._clusters import ClusterEncoder, Clusters, FrailtyFacts, warn_if_inexact
from jaxsurv.models.results._fitted_model import Replicates
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._coordinates import Basis
from jaxsurv.solvers._newton import Settings, State, Status
from jaxsurv.solvers._variance import (
    FIRST_LOG_VARIANCE,
    LEAST_LOG_VARIANCE,
    maximise_above_zero,
    negligible_log_variance,
)

from ._equation import Equation
from ._fitted_rows import ParametricRows


def require_support(objective: Objective, rows: Rows, truncated: bool) -> None:
    parametrisation = objective.parametrisation
    refusals = {
        "A frailty needs a continuous family.": not parametrisation.family._continuous,
        "A frailty cannot go with background_hazard=.": rows.background is not None,
        "A frailty cannot go with right truncation.": rows.y.right_truncation is not None,
        "The frailty's variance cannot have ancillary= terms.": parametrisation.family_slots in parametrisation.targets,
        "frailty_truncated= needs an outcome with entry times.": truncated and rows.y.entry is None,
    }
    for message, applies in refusals.items():
        if applies:
            raise DataError(message)


def without_frailty(objective: Objective) -> Objective:
    own = objective.parametrisation.family_slots
    if not objective.parametrisation.frailty:
        return objective
    held = {entry - (entry > own): value for entry, value in objective.held.items() if entry != own}
    return replace(objective, parametrisation=objective.parametrisation.without_frailty(), held=held)


def _at_zero(objective: Objective) -> Objective:
    return replace(objective, held=objective.held | {objective.parametrisation.family_slots: LEAST_LOG_VARIANCE})


def _solved(objective: Objective, packed: ClusteredRows, x: np.ndarray, settings: Settings) -> State | None:
    own, coordinates = objective.parametrisation.family_slots, objective.coordinates
    position = None if own in objective.held else int(np.searchsorted(coordinates.free, own))
    floor = negligible_log_variance(packed.failures, packed.weight)
    return maximise_above_zero(lambda x: objective.evaluate(packed, x), x, coordinates.gauge, settings, position, floor)


def _some_clusters(rows: Rows, packed: ClusteredRows, cluster: np.ndarray) -> ClusteredRows | None:
    """A weighted sample, if the rows and the clusters are many."""
    share = sample_size(rows.size) / rows.size
    if share > 0.2 or share * packed.count < 200:
        return None
    index = np.flatnonzero((np.random.default_rng(0).random(packed.count) < share)[cluster])
    few = rows.take(index)
    plain = PackedRows.of_rows(
        few._replace(weight=few.weights * rows.size / few.size), packed.packing, packed.placement
    )
    codes = np.unique(cluster[index], return_inverse=True)[1]
    entering = None if packed.entering is None else packed.entering[index]
    return ClusteredRows(plain, codes, packed.integrals.family, entering)


def solve_with_frailty(
    asked: Objective, plain: Optimum, packed: ClusteredRows, rows: Rows, cluster: np.ndarray
) -> Optimum:
    own, settings = asked.parametrisation.family_slots, settings_for(rows.size)
    held = {entry + (entry >= own): value for entry, value in plain.objective.held.items()}
    objective = replace(asked, held=asked.held | held, absorbing_times=plain.objective.absorbing_times)
    z = np.insert(plain.objective.coordinates.internal(plain.state.x), own, FIRST_LOG_VARIANCE)
    x, state = objective.coordinates.nearest_free(z), None
    if sampled := _some_clusters(rows, packed, cluster):
        rough = _solved(objective, sampled, x, Settings(1e-2, 30, rough=True))
        if rough and rough.status == Status.CONVERGED:
            x, state = approach(objective, packed, sampled, rough.x, rows.size, False)
    state = state or _solved(objective, packed, x, settings)
    if own not in asked.held and (state is None or state.value <= plain.state.value + 1e-7):
        objective, state = _at_zero(objective), plain.state
    assert state
    if objective.absorbing_times is not None and not objective.absorbs_at(z := objective.coordinates.internal(state.x)):
        objective = replace(objective, absorbing_times=None)
        state = objective.solve(packed, objective.coordinates.nearest_free(z), settings)
    warn_if_inexact(packed.integrals)
    return Optimum(objective, state, None if state.status == Status.CONVERGED else plain.obstacle)


@dataclass(kw_only=True)
class FrailRows(ParametricRows):
    frailty_cluster: np.ndarray
    frailty_labels: pd.DataFrame
    entering: np.ndarray | None  # as for ClusteredRows

    def packed(self) -> ClusteredRows:
        family = str(self.objective.parametrisation.frailty)
        return ClusteredRows(super().packed(), self.frailty_cluster, family, self.entering)

    def clusters(self) -> Clusters:
        parametrisation, z, codes = self.objective.parametrisation, self.z, self.frailty_cluster
        with double_precision():
            found = self.packed().posteriors(parametrisation, z, with_slopes=True)
        mean, variance = found.moments.mean, found.moments.variance
        slopes = found.slopes.T[in_order_of_z(parametrisation, len(z))] / mean
        effects = np.vstack([np.log(mean), np.sqrt(np.log1p(variance / mean**2)), slopes])
        events = np.bincount(codes[has_failed(self.y)], minlength=len(mean))
        return Clusters(self.frailty_labels, np.bincount(codes), events, mean, variance, effects)

    def given_frailties(self) -> tuple[ParametricRows, np.ndarray]:
        plain = without_frailty(self.objective)
        x = plain.coordinates.nearest_free(np.delete(self.z, self.objective.parametrisation.family_slots))
        return replace(self, objective=plain, x=x), self.clusters().mean[self.frailty_cluster]


class FrailRefits:
    def __init__(self, rows: FrailRows) -> None:
        self._rows, self._packed, objective = rows, rows.packed(), rows.objective
        self._own = own = objective.parametrisation.family_slots
        self._start, held = rows.z, dict(objective.held)
        if held.get(own) == LEAST_LOG_VARIANCE:
            del held[own]
            self._start[own] = FIRST_LOG_VARIANCE
        self._objectives = (free := replace(objective, held=held)), _at_zero(free)

    def batch_size(self) -> int:
        return 1

    def _refit(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        packed = self._packed.reweighted(weight)
        for objective in self._objectives:
            if state := _solved(objective, packed, objective.coordinates.nearest_free(self._start), REPLICATE_SETTINGS):
                break
        assert state
        z = objective.coordinates.internal(state.x)
        return z, objective.reported_values(z[None])[0, self._rows.reported], state.status == Status.CONVERGED

    def with_weights(self, weights: np.ndarray) -> Replicates:
        return Replicates(*map(np.array, zip(*map(self._refit, weights), strict=True)))


def equation_given(equation: Equation, facts: FrailtyFacts, kind: str) -> Equation:
    """Conditional on a frailty of 1, or on that of each row's cluster, with its error."""
    parametrisation, size = replace(equation.parametrisation, frailty="known"), len(equation.z)
    keep = np.diag(1.0 * (np.arange(size) != parametrisation.family_slots))
    if kind == "conditional":
        return replace(
            equation, parametrisation=parametrisation, z=keep @ equation.z, covariance=keep @ equation.covariance @ keep
        )
    through = np.vstack([keep, np.zeros((2, size)), np.eye(size)])
    covariance = through @ equation.covariance @ through.T
    covariance[size + 1, size + 1] = 1
    return Equation(
        replace(parametrisation, targets=(*parametrisation.targets, parametrisation.family_slots)),
        ClusterEncoder(equation.encoder, facts.clusters),
        (*equation.bases, Basis(np.zeros(size + 2), None, np.ones(size + 2), np.eye(size + 3), False)),
        equation.offset_centre,
        np.r_[keep @ equation.z, 1, np.zeros(size + 1)],
        covariance,
    )
