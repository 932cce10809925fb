"""Cox's partial likelihood, as the solver and all later work see it. Its z is the slopes on the internal columns."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import numpy as np

from jaxsurv.inference._units import Units
from jaxsurv.runtime._devices import Placement

from ._equation import Baseline, influence_on_steps
from ._passes import Passes, bordered_hessian
from ._risk_sets import RiskSets
from ._sums import Sums


class PartialLikelihood:
    least_log_variance = -np.inf

    def __init__(self, sets: RiskSets, unit: float, placement: Placement | None = None) -> None:
        self.sets = sets
        self.unit = unit
        self._passes = Passes(sets, placement)

    def opener(self) -> Callable[[], Self]:
        """Gives this likelihood again, on the host."""
        return partial(type(self), self.sets, self.unit)

    def reweighted(self, weights: np.ndarray) -> Self:
        return type(self)(self.sets.reweighted(weights), self.unit)

    def risk_sums(self, z: np.ndarray) -> Sums:
        return Sums.of(self.sets, z)

    def value(self, z: np.ndarray) -> float:
        return float(self.risk_sums(z).value())

    def score(self, z: np.ndarray) -> np.ndarray:
        return self._passes.one(Sums.gradient, z)

    def sums(self, z: np.ndarray, single: bool = False, rough: bool = False) -> np.ndarray:
        return self._passes.one(bordered_hessian, z)

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield self.sets.timeline.order, self._passes.one(Sums.scores, z)

    def sorted_scores(self, sums: Sums, factor: np.ndarray | None = None) -> np.ndarray:
        """In the timeline's order, with each event time's part multiplied by `factor`."""
        return sums.scores(factor)

    def influence_on_sum(self, sums: Sums, coefficients: np.ndarray) -> np.ndarray:
        """Each row's, on the sum of the baseline's steps times these coefficients, if the slopes were known."""
        unweighted = Units(len(sums.eta))
        return influence_on_steps(self.sets, sums, unweighted).on_sum(coefficients)

    def baseline(self, z: np.ndarray, bread: np.ndarray, units: Units | None) -> Baseline:
        """With robust errors if there are `units`, in the timeline's order."""
        sums = self.risk_sums(z)
        plain = Baseline.of(self.sets, sums)
        return plain if units is None else plain.robust(self.sets, sums, bread @ sums.scores(), units)
