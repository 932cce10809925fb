"""A Cox model with a shared frailty: its fit, and the state behind its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.engine._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.engine.maximum._solving import settings_for
from jaxsurv.models.results import _profile
from jaxsurv.models.results._clusters import (
    LABEL,
    ClusterEncoder,
    Clusters,
    FrailtyFacts,
    checked_kind,
    warn_if_inexact,
)
from jaxsurv.models.results._coefficients import Coefficients, diagnosis, entry_labels
from jaxsurv.models.results._fitted_model import PointPredictor, Profile, Refits, Replicates
from jaxsurv.models.results._query import Query, Question
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.solvers._coordinates import Basis, Coordinates
from jaxsurv.solvers._newton import Settings, State, Status, covariance
from jaxsurv.solvers._variance import FIRST_LOG_VARIANCE, LEAST_LOG_VARIANCE

from . import _predict
from ._equation import Baseline, CoxEquation
from ._fitted_model import CoxModel
from ._fitted_rows import CoxRows
from ._frailty_likelihood import VARIANCE_ENTRY, FrailtyLikelihood, Settled
from ._problem import CoxProblem
from ._sums import Sums

_KNOTS, _MOST_STRATA = 16, 100


def _coordinates(basis: Basis, penalty: float, held: dict[int, float] | None = None) -> Coordinates:
    return Coordinates([False, False], [0], [basis], held=held, held_internally=[0], penalty=penalty)


def _best(
    likelihood: FrailtyLikelihood,
    basis: Basis,
    penalty: float,
    held: dict[int, float],
    unit: float,
    z: np.ndarray,
    settings: Settings,
    least: float = -np.inf,
) -> tuple[Coordinates, State]:
    """With the variance held at 0, unless a positive one gives more than `least`."""
    state = likelihood.maximise(coordinates := _coordinates(basis, penalty, held), unit, z, settings)
    if state is None or state.value <= least:
        coordinates = _coordinates(basis, penalty, held | {VARIANCE_ENTRY: LEAST_LOG_VARIANCE})
        state = likelihood.maximise(coordinates, unit, z, settings)
    assert state
    return coordinates, state


def _reported(z: np.ndarray) -> np.ndarray:
    return np.append(z[2:], -np.inf if z[VARIANCE_ENTRY] == LEAST_LOG_VARIANCE else z[VARIANCE_ENTRY])


@dataclass(kw_only=True)
class FrailRows(CoxRows):
    likelihood: FrailtyLikelihood
    frailty_labels: pd.DataFrame
    log_variance: float
    basis: Basis
    penalty: float
    hidden: int  # how many errors, beyond those of the coefficients, reach the baseline through the offsets

    def likelihood_under(self, weights: np.ndarray | None) -> FrailtyLikelihood:
        assert self.cluster is not None
        sets = self.sets if weights is None else self.sets.reweighted(weights)
        return FrailtyLikelihood(sets, self.cluster, self.likelihood.integrals.family)

    @cached_property
    def _settled(self) -> Settled:
        if (found := self.likelihood.settled(self.beta, self.log_variance)) is None:
            raise ValueError("The frailties of this fit could not be found, because it has not converged.")
        return found

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in super().__getstate__().items() if name != "_settled"}

    @cached_property
    def _directions(self) -> np.ndarray:
        return np.vstack([self.likelihood.directions, self.likelihood.hidden_directions(self._settled, self.hidden)])

    def sums(self) -> Sums:
        return self._settled.sums

    def linear_predictor(self) -> np.ndarray:
        return self.sets.in_input_order(self.sets.rows.predictor(self.beta))

    def baseline(self, is_robust: bool) -> Baseline:
        columns = np.pad(self._directions, ((0, 1), (0, 0)))[:, self.likelihood.cluster]
        columns[: len(self.beta)] += self.sets.rows.x
        return Baseline.of(self.sets, Sums.of_predictor(self.sets.changed(x=columns), self._settled.sums.eta))

    def clusters(self) -> Clusters:
        at, likelihood = self._settled, self.likelihood
        hidden = self._directions[len(self.beta) + 1 :]
        spanned = np.linalg.qr((hidden[hidden.any(axis=1)] * np.sqrt(likelihood.weight * at.precision)).T)[0]
        rest = np.sqrt(np.maximum(1 - np.sum(spanned**2, axis=1), 0) / at.precision)
        effects, sizes = np.vstack([at.offsets, rest, self._directions]), np.bincount(likelihood.cluster)
        return Clusters(self.frailty_labels, sizes, likelihood.events, at.moments.mean, at.moments.variance, effects)

    def log_likelihood(self, internal: np.ndarray, weights: np.ndarray) -> float:
        return float(self.likelihood_under(weights).bordered_hessian(internal[:-1], internal[-1])[0, 0])

    def influence(self) -> NoReturn:
        raise ValueError("A Cox model with a frailty has no influences, and so no dfbeta and no 'bca' limits.")

    @property
    def _start(self) -> np.ndarray:
        return np.r_[0, FIRST_LOG_VARIANCE if self.log_variance == LEAST_LOG_VARIANCE else self.log_variance, self.beta]

    def profile(self, basis: Basis, penalty: float, position: int) -> Profile:
        likelihood, entry = self.likelihood_under(None), VARIANCE_ENTRY if position == len(self.beta) else position + 2

        def profile(value: float, start: np.ndarray | None) -> tuple[float, np.ndarray]:
            z = self._start if start is None or start[VARIANCE_ENTRY] == LEAST_LOG_VARIANCE else start
            held, state = _best(likelihood, basis, penalty, {entry: value}, self.unit, z, _profile.SETTINGS)
            return _profile.supremum(state) * self.unit, held.internal(state.x)

        return profile

    def batch_size(self) -> int:
        return 1

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        likelihood = self.likelihood_under(weights)
        held, state = _best(likelihood, self.basis, self.penalty, {}, self.unit, self._start, REPLICATE_SETTINGS)
        z = held.internal(state.x)
        return np.append(z[2:], z[VARIANCE_ENTRY]), _reported(held.user(z)), state.status == Status.CONVERGED

    def with_weights(self, weights: np.ndarray) -> Replicates:
        return Replicates(*map(np.array, zip(*map(self._refit, weights), strict=True)))


class FrailCoxModel(CoxModel):
    """Its internal coefficients are followed by the log variance."""

    kind = "cox_frailty"
    likelihood_name = "Marginal partial log-likelihood"
    kept_rows: FrailRows | None

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        assert self.frailty
        kind, equation = checked_kind(question.frailty, self.frailty), self.equation
        if level is not None and len(equation.strata) > _MOST_STRATA:
            raise ValueError(f"With a frailty and over {_MOST_STRATA} strata, give level=None, or use the bootstrap.")
        encoder = ClusterEncoder(self.encoder, self.frailty.clusters) if kind == "cluster" else self.encoder
        equation = equation if kind == "marginal" else replace(equation, frailty=None, encoder=encoder)
        return _predict.predict(equation, self.baseline, question, level)

    def point_predictor(self, question: Question) -> tuple[Query, PointPredictor]:
        quantity, query, rows = _predict.prepare(self.equation, self.baseline, question)

        def at(internal: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
            baseline, equation = self.baseline, replace(self.equation, log_variance=internal[-1])
            if weights is not None and self.kept_rows:
                likelihood = self.kept_rows.likelihood_under(weights)
                settled = likelihood.settled(internal[:-1], internal[-1])
                baseline = (
                    baseline._replace(hazard=settled.sums.hazard, scale=settled.sums.risks.scale)
                    if settled
                    else baseline._replace(hazard=np.nan * baseline.hazard)
                )
                baseline = baseline.unknown_in(self.kept_rows.strata_without(weights))
            return _predict.values_for(equation, baseline, internal[:-1], rows, query, quantity, 1.0)[0]

        return query, lambda sets, weights: np.array([at(own, weights(k)) for k, own in enumerate(sets)])

    def refits(self, devices: Sequence[jax.Device] | None) -> Refits:
        if devices is not None:
            raise ValueError("A Cox model with a frailty is fitted on the host, so it takes no devices=.")
        assert isinstance(self.rows, FrailRows)
        return self.rows

    def cohort_curves(self, question: CohortQuestion) -> NoReturn:
        raise ValueError("A Cox model with a frailty has no standardised curves. Use js.fit with js.spline().")


def with_frailty(
    problem: CoxProblem, plain: State, ties: str, cluster: np.ndarray, labels: pd.DataFrame, family: str
) -> FrailCoxModel:
    """`plain` is the solution without it."""
    likelihood, size, unit = FrailtyLikelihood(problem.sets, cluster, family), len(problem.names), problem.unit
    start, settings = np.r_[0, FIRST_LOG_VARIANCE, plain.x], settings_for(problem.rows.size)
    coordinates, state = _best(
        likelihood, problem.basis, problem.penalty, {}, unit, start, settings, plain.value + 1e-7
    )
    warn_if_inexact(likelihood.integrals)
    z, order, free = coordinates.internal(state.x), np.r_[2 : size + 2, VARIANCE_ENTRY], coordinates.from_free
    with np.errstate(all="ignore"):
        inverse = free @ covariance(np, state.information * unit) @ free.T
    entries, to_user = entry_labels(["ph", LABEL[0]], [0], [problem.names]), coordinates.to_user[order]
    is_held = [False] * size + [VARIANCE_ENTRY in coordinates.held]
    coefficients = Coefficients(
        [entries[k] for k in order],
        _reported(coordinates.user(z)),
        to_user @ inverse @ to_user.T,
        ["log"] * (size + 1),
        is_held,
    )
    trouble = diagnosis(state, coordinates, coordinates.to_user * (np.arange(size + 2) > 0)[:, None], entries, None)
    if trouble:
        warn(trouble, ConvergenceWarning)
    value, df = state.value * unit + coordinates.penalty_at(z), size + 1 - np.sum(inverse * coordinates.penalty)
    statistics = problem.statistics(float(value), float(df), int(state.steps), "model", trouble)

    strata = len(problem.sets.timeline.bounds) - 1
    hidden = strata * max(_KNOTS // strata, 3) * (strata <= _MOST_STRATA)
    plain_rows = problem.fitted_rows(plain)
    are_copies = plain_rows.weight_type == "frequency"
    rows = FrailRows(
        **vars(replace(plain_rows, cluster=cluster, beta=z[2:], copies_clusters=are_copies)),
        likelihood=likelihood,
        frailty_labels=labels,
        log_variance=z[VARIANCE_ENTRY],
        basis=problem.basis,
        penalty=problem.penalty,
        hidden=hidden,
    )
    errors = np.eye(size + hidden + 2)
    errors[: size + 1, : size + 1] = inverse[np.ix_(order, order)]
    equation: CoxEquation = replace(problem.equation(z[2:], errors), frailty=family, log_variance=z[VARIANCE_ENTRY])
    model = FrailCoxModel(coefficients, statistics, equation, ties, rows)
    model.frailty = FrailtyFacts(family, False, len(labels), float(plain.value * unit), rows.clusters)
    return model
