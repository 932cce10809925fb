"""A Cox model under a lasso."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.lasso._problem import LassoProblem, Lead, with_terms
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.solvers._lasso import Point, RowLikelihood

from ._fitted_model import CoxModel
from ._problem import CoxProblem
from ._sums import Sums


class CoxLasso(LassoProblem):
    def __init__(self, problem: CoxProblem, exempt: str | Sequence[str], fit: Callable[[CoxProblem], CoxModel]) -> None:
        assert problem.candidates
        no_lead = Lead(start=np.zeros(0), names=[], terms=[], spread=np.zeros(0), reach=np.zeros(0))
        is_sampled = bool(problem.source.census.sampled)
        order = problem.sets.timeline.order
        super().__init__(problem.candidates, exempt, problem.rows, is_sampled, order, is_centred=True, lead=no_lead)
        self._problem = problem
        self._fit = fit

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
        return self._fit(self._problem.with_offset(encoder, predictor, centre))

    def plain_fit(self, terms: set[str]) -> FittedModel:
        return self._fit(self._problem.with_request(with_terms(self._problem.request, terms)))
