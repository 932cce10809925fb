"""What the solver climbs in any regression: a likelihood, less its penalty blocks, with some coefficients held."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from ._coordinates import Coordinates, Layout
from ._newton import Evaluation, Settings, State, Status, maximise
from ._penalties import PenaltyBlock
from ._variance import FIRST_LOG_VARIANCE, LEAST_LOG_VARIANCE, has_vanished

REFIT_SETTINGS = Settings(tolerance=1e-7, max_steps=80, errors=False)  # for replicates and folds


class Likelihood(Protocol):
    """The log-likelihood of some weighted rows, as a function of the internal coefficients z."""

    unit: float  # the mean weight, by which the solver divides so that its tolerances keep their meaning
    least_log_variance: float  # below this, a variance among the coefficients cannot be told from 0

    def value(self, z: np.ndarray) -> float: ...

    def sums(self, z: np.ndarray, single: bool = False, rough: bool = False) -> np.ndarray:
        """The bordered Hessian [[value, scoreᵀ], [score, Hessian]].

        With `single` it may compute in float32. If `rough`, it may give NaN in place of a costly answer.
        """

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """Some rows at a time: which they are, and their unweighted scores as (entries, rows).

        A unit's scores add up to the derivative of the whole score in that unit's weight.
        """

    def reweighted(self, weights: np.ndarray) -> Self:
        """The same rows, with these weights in the order of the input."""


class OnEdge(float):
    """A held value that is an estimate: it puts an edge of the support on a failure."""


@dataclass(frozen=True, kw_only=True)
class Objective:
    layout: Layout
    held: dict[int, float] = field(default_factory=dict)  # values of the user's coefficients, by their entries
    penalties: tuple[PenaltyBlock, ...] = ()

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.layout, self.held, penalties=self.penalties)

    @property
    def on_edge(self) -> list[int]:
        """The entries that were estimated at an edge of the support."""
        return [entry for entry, value in self.held.items() if isinstance(value, OnEdge)]

    def holding(self, values: dict[int, float]) -> Self:
        return replace(self, held=self.held | values)

    def ready_to_hold(self, entry: int, z: np.ndarray) -> tuple[Self, np.ndarray]:
        """The same model in a form in which this entry can be held, and the point of it that z stands for."""
        return self, z

    def without_variance(self) -> Self:
        """With the variance held at 0."""
        assert self.layout.variance is not None
        return self.holding({self.layout.variance: LEAST_LOG_VARIANCE})

    def with_variance_released(self, z: np.ndarray) -> tuple[Self, np.ndarray]:
        """For another solve: a variance that was estimated as 0 is free again, with a start away from there."""
        slot = self.layout.variance
        if slot is None or self.held.get(slot) != LEAST_LOG_VARIANCE:
            return self, z
        start = z.copy()
        start[slot] = FIRST_LOG_VARIANCE
        return replace(self, held={entry: value for entry, value in self.held.items() if entry != slot}), start

    def at_limits(self, state: State) -> dict[int, float] | None:
        """For an unconverged state: values to hold, if all that is wrong is that some estimates are infinite."""
        return None

    def stands_for_infinity(self, entry: int, value: float) -> bool:
        return entry == self.layout.variance and value == LEAST_LOG_VARIANCE

    def _with_held(self, values: np.ndarray) -> np.ndarray:
        for entry, value in self.held.items():
            values[..., entry] = value * np.inf if self.stands_for_infinity(entry, value) else value
        return values

    def report(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients, and their Jacobian in z. Leading axes of z broadcast against the Jacobian."""
        jacobian = self.coordinates.to_user.copy()
        jacobian[list(self.coordinates.held)] = 0
        return self._with_held(self.coordinates.user(z)), jacobian

    def evaluate(self, likelihood: Likelihood, x: np.ndarray, single: bool = False, rough: bool = False) -> Evaluation:
        z = self.coordinates.internal(x)
        return self.coordinates.evaluation(z, likelihood.sums(z, single, rough), likelihood.unit)

    def solve(self, likelihood: Likelihood, x: np.ndarray, settings: Settings, single: bool = False) -> State:
        """If a variance runs to 0, the status is AT_BOUNDARY."""
        rough = settings.rough and settings.tolerance >= 1e-3
        evaluate = partial(self.evaluate, likelihood, single=single, rough=rough)
        is_at_boundary = None
        if self.layout.variance is not None and self.layout.variance not in self.held:
            position = int(np.searchsorted(self.coordinates.free, self.layout.variance))
            is_at_boundary = partial(has_vanished, position, likelihood.least_log_variance)
        return maximise(evaluate, x, self.coordinates.gauge, settings, is_at_boundary)

    def maximum(self, likelihood: Likelihood, z: np.ndarray, settings: Settings) -> "Optimum":
        """From a start in z. A variance that runs to 0 is held there."""
        state = self.solve(likelihood, self.coordinates.nearest_free(z), settings)
        if state.status == Status.AT_BOUNDARY:
            return self.without_variance().maximum(likelihood, z, settings)
        return Optimum(self, state)


class Optimum(NamedTuple):
    objective: Objective
    state: State
    obstacle: str | None = None  # why there is no maximum, if that is known

    @property
    def z(self) -> np.ndarray:
        return self.objective.coordinates.internal(self.state.x)
