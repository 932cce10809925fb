"""A Cox model with a shared frailty: its fit, and the state behind its result.

A prediction has more sources of error than the coefficients β and the log variance λ. The clusters' offsets follow
those, but also have errors of their own that reach the baseline. A few hidden directions of the offsets carry these,
each with an error of 1 under the model. One last source stands for the rest of a single cluster's error.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from jaxsurv.inference._solution import Solution
from jaxsurv.inference._units import Units
from jaxsurv.models.frailty._clusters import ClusterEncoder, Sharing, checked_kind
from jaxsurv.models.frailty._fitting import held_without, maximum_with_frailty, warn_if_inexact
from jaxsurv.models.results._clusters import Clusters, FrailtyFacts
from jaxsurv.models.results._fitted_model import required
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._standardisation import CohortQuestion

from . import _predict
from ._equation import Baseline
from ._fitted_model import CoxModel
from ._frailty_likelihood import FrailtyLikelihood, Settled
from ._problem import CoxProblem

_KNOTS = 16  # times, over all strata, at which the hidden directions are exact
_MOST_STRATA = 100


class _Offsets:
    """The clusters' offsets at the maximum. What is costly is found when it is first needed."""

    def __init__(self, solution: Solution, units: Units | None) -> None:
        """Errors are robust if there are `units`, in the timeline's order."""
        self._solution = solution
        self._units = units
        likelihood = solution.likelihood()
        assert isinstance(likelihood, FrailtyLikelihood)
        self._likelihood = likelihood
        strata = likelihood.sets.timeline.strata_count
        knots_a_stratum = max(_KNOTS // strata, 3)
        self._hidden = strata * knots_a_stratum if strata <= _MOST_STRATA else 0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_settled"}

    @cached_property
    def _settled(self) -> Settled:
        return self._likelihood.settled_with_directions(self._solution.z)

    @cached_property
    def _directions(self) -> np.ndarray:
        """The offsets' derivatives in each source of error, as (sources, clusters)."""
        hidden = self._likelihood.hidden_directions(self._settled, self._hidden)
        return np.vstack([self._likelihood.directions, hidden, np.zeros(self._likelihood.count)])

    def _with_further_errors(self, of_coefficients: np.ndarray) -> np.ndarray:
        return scipy.linalg.block_diag(of_coefficients, np.eye(self._hidden + 1))

    def influence(self) -> np.ndarray:
        """Each row's on each source of error."""
        reported = self._solution.reported
        bread = self._with_further_errors(self._solution.bread[np.ix_(reported, reported)])
        return bread @ self._likelihood.scores_along(self._settled, self._directions)

    def covariance(self, of_coefficients: np.ndarray) -> np.ndarray:
        """Of all the sources of error."""
        if self._units is None:
            return self._with_further_errors(of_coefficients)
        covariance = self._units.covariance(self.influence())
        covariance[-1, -1] = 1
        return covariance

    def baseline(self) -> Baseline:
        sets = self._likelihood.sets
        sums = self._likelihood.sums_along(self._settled, self._directions)
        plain = Baseline.of(sets, sums)
        return plain if self._units is None else plain.robust(sets, sums, self.influence(), self._units)

    def clusters(self) -> Clusters:
        at = self._settled
        likelihood = self._likelihood
        directions = self._directions[:-1]
        share_left = np.ones(likelihood.count)
        if self._units is None:  # a sandwich does not hold the prior's part of the error, so nothing is taken off
            hidden = directions[len(self._solution.z) :]
            spanned = np.linalg.qr((hidden[hidden.any(axis=1)] * np.sqrt(likelihood.weight * at.precision)).T)[0]
            share_left = np.maximum(1 - np.sum(spanned**2, axis=1), 0)
        effects = np.vstack([at.offsets, np.sqrt(share_left / at.precision), directions])
        sizes = np.bincount(likelihood.cluster)
        return Clusters(
            likelihood.sharing.labels, sizes, likelihood.events, at.moments.mean, at.moments.variance, effects
        )


class FrailCoxModel(CoxModel):
    kind = "cox_frailty"
    likelihood_name = "Marginal partial log-likelihood"
    offsets: _Offsets | None = None

    def _estimated_baseline(self) -> Baseline:
        return required(self.offsets).baseline()

    def _require_errors_of_baseline(self) -> None:
        if len(self.equation.strata) > _MOST_STRATA:
            raise ValueError(
                f"With a frailty and over {_MOST_STRATA} strata, the frailties' effect on each baseline is not worked "
                "out. Give level=None, or use the bootstrap's percentile limits."
            )

    def _influence_on_coefficients(self) -> np.ndarray:
        self._require_errors_of_baseline()
        return required(self.offsets).influence()

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        assert self.frailty
        kind = checked_kind(question.frailty, self.frailty)
        if level is not None:
            self._require_errors_of_baseline()
        equation = self.equation
        if kind != "marginal":
            encoder = ClusterEncoder(self.encoder, self.frailty.clusters) if kind == "cluster" else self.encoder
            equation = replace(equation, frailty=None, encoder=encoder)
        return _predict.predict(equation, self.baseline, question, level)

    def standardised(self, question: CohortQuestion, level: float | None) -> pd.DataFrame:
        if level is not None:
            self._require_errors_of_baseline()
        return super().standardised(question, level)


def with_frailty(problem: CoxProblem, sharing: Sharing) -> FrailCoxModel:
    objective, naming = problem.specified(with_frailty=True)
    layout = objective.layout._replace(has_units=(), variance=None)
    plain = problem.maximum(
        replace(objective, layout=layout, held=held_without(objective.held, 0)), problem.likelihood()
    )
    likelihood = FrailtyLikelihood(problem.sets, problem.unit, sharing)
    optimum = maximum_with_frailty(objective, likelihood, plain, problem.rows.size)
    warn_if_inexact(likelihood.integrals)

    problem.sample.units = problem.sample.units.joining(sharing.codes)
    model = problem.model(FrailCoxModel, optimum, likelihood, naming)
    model.offsets = offsets = _Offsets(model.solution, None if problem.errors == "model" else model.sorted_units)
    model.equation.covariance = model.internal_covariance = offsets.covariance(model.equation.covariance)
    plain_log_likelihood = float(plain.state.value * problem.unit)
    model.frailty = FrailtyFacts(sharing.family, False, len(sharing.labels), plain_log_likelihood, offsets.clusters)
    return model
