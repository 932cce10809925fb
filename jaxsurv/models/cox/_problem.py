"""From checked rows to sorted risk sets, and from a solution to the parts of a fitted model."""

import copy
from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv.engine._basis import learn_basis
from jaxsurv.engine._rows import InMemory, Rows
from jaxsurv.engine.maximum._solving import settings_for
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._factors import Factor, sorted_levels
from jaxsurv.frames._request import Complete, Request, label_codes
from jaxsurv.frames._table import snapshot
from jaxsurv.frames._types import Frame
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.inference._sandwich import meat_of
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.lasso._problem import learn_encoder
from jaxsurv.models.results._checks import require_events
from jaxsurv.models.results._coefficients import Coefficients, diagnosis, entry_labels
from jaxsurv.models.results._fitted_rows import snapshot_labels, snapshot_options
from jaxsurv.models.results._statistics import FitStatistics, reading_of_weights
from jaxsurv.solvers._coordinates import Basis
from jaxsurv.solvers._newton import Settings, State, covariance

from ._equation import CoxEquation
from ._fitted_rows import CoxRows
from ._passes import Passes
from ._risk_sets import RiskSets
from ._solving import coordinates_for, solve, solve_from_sample


def _strata(request: Request, complete: Complete) -> tuple[np.ndarray | None, list[Factor], np.ndarray]:
    if "strata" not in complete.options:
        return None, [], np.zeros((1, 0), np.intp)
    codes, labels = label_codes(complete.options["strata"])
    named = request.options["strata"]
    expressions = named if isinstance(named, list) else [Expression("strata", "_0", ("strata",))]
    found = [sorted_levels(labels[name]) for name in labels.columns]
    factors = [Factor(e, levels) for e, (_, levels) in zip(expressions, found, strict=True)]
    return codes, factors, np.column_stack([own for own, _ in found])


def centred_within(rows: Rows, strata: np.ndarray | None) -> tuple[Rows, np.ndarray]:
    """Each stratum's baseline absorbs its means. Taking them out keeps risks comparable and shows what is constant."""
    columns, counts = [*rows.designs[0], rows.offset], np.array([rows.size]) if strata is None else np.bincount(strata)
    centres = np.zeros((len(columns), len(counts)))
    for j, column in enumerate(columns):
        if column is not None and (strata is not None or column is rows.offset):
            centres[j] = column.mean() if strata is None else np.bincount(strata, column) / counts
            centred = column - centres[j, 0 if strata is None else strata]
            columns[j] = centred * (np.abs(centred).max() > 1e-12 * np.abs(centres[j]).max())
    return rows._replace(designs=[columns[:-1]], offset=columns[-1]), centres  # type: ignore[list-item]


class CoxProblem:
    def __init__(
        self,
        request: Request,
        complete: Complete,
        index: pd.Index,
        data: Frame | None,
        efron: bool,
        penalty: float,
        weight_type: str | None,
        for_lasso: bool = False,
    ) -> None:
        self.request, self.complete, self._index, self._data = request, complete, index, data
        self.efron, self.penalty, self._weight_type = efron, penalty, weight_type
        request.designs[0] = request.designs[0]._replace(intercept=True)
        self.encoder, rows, self.candidates = learn_encoder(
            request, complete._replace(y=require_right_censored(complete.y, "A Cox model")), for_lasso
        )
        self.strata, self._strata_factors, self._strata_levels = _strata(request, complete)
        self.rows, self._centres = centred_within(rows, self.strata)
        # A sample carries each row's position in place of a cluster.
        self.source = InMemory(self.rows._replace(cluster=np.arange(rows.size)), None, weight_type)
        self.names, self.cluster, census = self.encoder.designs[0].names, complete.codes("cluster"), self.source.census
        require_events(census.events)
        self.basis, self.unit = self._learn_basis(), census.weight / census.size
        self.coordinates = coordinates_for(self.basis, penalty)

    def with_request(self, request: Request) -> "CoxProblem":
        return CoxProblem(request, self.complete, self._index, self._data, self.efron, 0.0, self._weight_type)

    def with_offset(self, encoder: Encoder, predictor: np.ndarray, centre: float) -> "CoxProblem":
        """`predictor` is in the timeline's order."""
        changed = copy.copy(self)
        vars(changed).update(
            encoder=encoder,
            sets=self.sets.changed(offset=self.sets.rows.offset + predictor),
            _centres=self._centres + centre,
        )
        return changed

    def _learn_basis(self) -> Basis:
        try:
            return learn_basis(self.source, 0, self.names, True, self.penalty > 0)
        except DataError as error:
            within = "" if self.strata is None else " within strata"
            raise DataError(str(error).replace("is constant", f"is constant{within}")) from None

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.rows, self.strata, self.basis, self.efron, self.complete.positions)

    def solve(self, passes: Passes, adapt: Callable[[RiskSets, np.ndarray], RiskSets] = lambda sets, _: sets) -> State:
        """`adapt` changes the risk sets of a sample, given its rows, as those of `passes` were changed."""
        sample, start, settings = self.source.sample, np.zeros(len(self.names)), settings_for(self.rows.size)
        if sample.size == self.rows.size or len(self._strata_levels) >= sample.size / 50 or not self.names:
            return solve(passes, self.coordinates, self.unit, start, settings)
        few, unit = (
            RiskSets.of(sample, None if self.strata is None else self.strata[sample.cluster], self.basis, self.efron),
            self.source.census.weight / sample.size,
        )
        rough = solve(
            Passes(adapt(few, np.asarray(sample.cluster)), None),
            self.coordinates,
            unit,
            start,
            Settings(0.1, 10, rough=True),
        )
        return solve_from_sample(passes, self.coordinates, self.unit, rough, unit, settings)

    def fitted_rows(self, state: State) -> CoxRows:
        with np.errstate(all="ignore"):
            bread = covariance(np, state.information * self.unit) if self.names else np.zeros((0, 0))
        return CoxRows(
            jax.tree.map(np.array, self.rows.y),
            self.rows.weight,
            self.cluster,
            self._index,
            self.complete.positions,
            snapshot(self._data),
            self.sets,
            self.strata,
            self.coordinates,
            self.unit,
            state.x,
            bread,
            sampled=bool(self.source.census.sampled),
            cluster_labels=snapshot_labels(self.complete),
            kept_columns=snapshot_options(self.complete),
        )

    def sandwich(self, rows: CoxRows, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (
                rows.bread
                @ meat_of(scores, self.sets.weight, self.sets.in_order(self.cluster), rows.sampled)
                @ rows.bread
            )

    def statistics(
        self, log_likelihood: float, df: float, steps: int, errors: str, trouble: str | None
    ) -> FitStatistics:
        census = self.source.census
        return FitStatistics(
            formula=self.request.text,
            family="cox",
            log_likelihood=log_likelihood,
            df=df,
            n_obs=census.weight,
            n_events=census.events,
            n_dropped=self.complete.dropped,
            total_time=census.time,
            steps=steps,
            errors=errors,
            penalty=self.penalty,
            trouble=trouble,
            weights=reading_of_weights(self.rows.weight is not None, bool(census.sampled), errors),
        )

    def results(
        self, state: State, rows: CoxRows, inverse: np.ndarray, errors: str
    ) -> tuple[Coefficients, FitStatistics, CoxEquation]:
        """Warns if the fit has not converged."""
        coordinates, size = self.coordinates, len(self.names)
        to_user, labels = coordinates.to_user[1:, 1:], entry_labels(["ph"], [0], [self.names])
        coefficients = Coefficients(
            labels[1:], to_user @ state.x, to_user @ inverse @ to_user.T, ["log"] * size, [False] * size
        )
        statistics = self.statistics(
            float(state.value * self.unit + coordinates.penalty_at(coordinates.internal(state.x))),
            float(size - (np.sum(rows.bread * coordinates.penalty[1:, 1:]) if self.penalty else 0)),
            int(state.steps),
            errors,
            diagnosis(state, coordinates, coordinates.to_user * (np.arange(size + 1) > 0)[:, None], labels, None),
        )
        if statistics.trouble:
            warn(statistics.trouble, ConvergenceWarning)
        return coefficients, statistics, self.equation(state.x, inverse)

    def equation(self, beta: np.ndarray, inverse: np.ndarray) -> CoxEquation:
        strata = self._centres, self._strata_factors, self._strata_levels
        return CoxEquation(self.encoder, self.basis, *strata, beta, inverse, self.request.episode_columns)
