"""A Cox model under a lasso."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.lasso._candidates import with_terms
from jaxsurv.models.lasso._problem import LassoProblem, Lead
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.solvers._lasso import Point, RowLikelihood

from ._problem import CoxProblem
from ._sums import Sums


class CoxLasso(LassoProblem):
    def __init__(self, problem: CoxProblem, exempt: str | Sequence[str]) -> None:
        assert problem.candidates
        no_lead = Lead(start=np.zeros(0), names=[], terms=[], spread=np.zeros(0), reach=np.zeros(0))
        is_sampled = problem.sample.units.sampled
        order = problem.sets.timeline.order
        super().__init__(problem.candidates, exempt, problem.rows, is_sampled, order, is_centred=True, lead=no_lead)
        self._problem = problem

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._problem.sample.data = self._problem.reading.data  # a sample leaves it behind, but a path holds its data

    def likelihood(self, weights: np.ndarray | None) -> RowLikelihood:
        sets = self._problem.sets if weights is None else self._problem.sets.reweighted(weights)

        def at(lead: np.ndarray, predictor: np.ndarray) -> Point:
            eta = predictor + sets.rows.offset
            sums = Sums.of_predictor(sets, eta)
            information = lambda x: Sums.of_predictor(sets.changed(x=x), eta).information()
            return Point(float(sums.value()), lead, sums.weighted_martingale(), information)

        return at

    def with_offset(
        self, encoder: Encoder, lead: np.ndarray, predictor: np.ndarray, centre: float, is_final: bool
    ) -> FittedModel:
        return self._problem.with_offset(encoder, predictor, centre).fitted()

    def plain_fit(self, terms: set[str]) -> FittedModel:
        reading = self._problem.reading
        return CoxProblem(reading._replace(request=with_terms(reading.request, terms)), self._problem.choices).fitted()
