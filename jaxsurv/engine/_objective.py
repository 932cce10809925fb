"""A regression to be solved: its parametrisation, its coordinates, and how its coefficients are reported."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxsurv.solvers._coordinates import Coordinates
from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, covariance, maximise
from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE

from ._absorption import absorbing_move, absorbs
from ._chunks import Packing
from ._packed_rows import PackedRows
from ._parametrisation import Parametrisation

# Link values that stand for a hazard of 0, and for a discrete hazard of 1, and keep derivatives finite.
LIMITS = (-300.0, 36.0)


class OnEdge(float):
    """A held value that is an estimate: it puts an edge of the support on a failure."""


@dataclass(frozen=True)
class Objective:
    parametrisation: Parametrisation
    packing: Packing
    held: dict[int, float] = field(default_factory=dict)  # values of the user's coefficients
    penalty: float = 0.0
    absorbing_times: np.ndarray | None = None  # set if the baseline absorbs the centring of an effect

    @cached_property
    def coordinates(self) -> Coordinates:
        parametrisation, absorbs = self.parametrisation, self.absorbing_times is not None
        effect = [len(parametrisation.slots) - 1] if parametrisation.effect else []
        return Coordinates(
            [slot.link.has_units for slot in parametrisation.slots],
            parametrisation.targets,
            self.packing.bases[: len(parametrisation.targets)],
            self.packing.offset_centre,
            held=self.held if absorbs else dict.fromkeys(effect, 0.0) | self.held,
            held_internally=effect if absorbs else [],
            penalty=self.penalty,
        )

    @property
    def on_edge(self) -> list[int]:
        """The entries that were estimated at an edge of the support."""
        return [entry for entry, value in self.held.items() if isinstance(value, OnEdge)]

    def without_absorption(self, z: np.ndarray) -> tuple["Objective", np.ndarray]:
        """The same model with its baseline at covariates 0, and the point of it that z stands for."""
        reported = self.report(z)[0]
        values = np.where(np.isfinite(reported), reported, z)
        plain = replace(self, absorbing_times=None)
        return plain, np.linalg.solve(plain.coordinates.to_user, values - plain.coordinates.user_shift)

    def absorbs_at(self, z: np.ndarray) -> bool:
        """Whether a baseline at the centre of the covariates is the same model as one at 0."""
        slots = len(self.parametrisation.slots)
        pinned = [entry for entry, value in self.held.items() if entry < slots and value not in LIMITS]
        return self.absorbing_times is not None and absorbs(
            self.parametrisation, z[:slots], self.absorbing_times, pinned
        )

    def at_limits(self, state: State) -> dict[int, float] | None:
        """For an unconverged fit of one hazard a period: the hazards that ran to 0 or 1, if nothing else is wrong."""
        if state.status not in (Status.DIVERGING, Status.FLAT) or not self.parametrisation.effect_shifts_every_slot:
            return None
        slots, free = self.coordinates.slots, self.coordinates.free
        variance = np.diag(covariance(np, state.information))
        lost = ~(variance * np.maximum(self.coordinates.gauge[free, np.arange(len(free))], 1e-300) ** 2 < 1e4)
        if not lost.any() or np.any(free[lost] >= slots):
            return None
        return {
            int(entry): LIMITS[int(step > 0.1)] for entry, step in zip(free[lost], state.direction[lost], strict=True)
        }

    def report(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients, and their Jacobian in z."""
        coordinates = self.coordinates
        values, jacobian = coordinates.user(z), coordinates.to_user.copy()
        if self.absorbing_times is not None:
            effect = coordinates.slots - 1
            move, level = absorbing_move(self.parametrisation, z[: effect + 1], self.absorbing_times), values[effect]
            scaled, factor = move.growth != 0, np.exp(move.growth * level)
            jacobian[:effect] = np.outer(move.velocity * factor, jacobian[effect])
            jacobian[:effect, :effect] += np.diag(factor) + np.where(scaled[:, None], 0, level * move.jacobian)
            values[:effect] = np.where(scaled, z[:effect] * factor, z[:effect] + level * move.velocity)
            values[effect] = jacobian[effect] = 0
        jacobian[list(coordinates.held)] = 0
        return self._with_held(values), jacobian

    def _with_held(self, values: np.ndarray) -> np.ndarray:
        for entry, value in self.held.items():
            name = self.parametrisation.names[min(entry, self.coordinates.slots - 1)]
            is_limit = value in LIMITS and name.endswith("]") or (name, value) == ("frailty", LEAST_LOG_VARIANCE)
            values[..., entry] = value * np.inf if is_limit else value
        return values

    def reported_values(self, zs: np.ndarray) -> np.ndarray:
        """The user's coefficients for each row of `zs`."""
        if self.absorbing_times is None:
            return self._with_held(self.coordinates.user(zs))
        return np.array([self.report(z)[0] for z in zs])

    def evaluate(self, packed: PackedRows, x: np.ndarray, single: bool = False, rough: bool = False) -> Evaluation:
        z = self.coordinates.internal(x)
        return self.coordinates.evaluation(z, packed.sums(self.parametrisation, z, single, rough), packed.unit)

    def solve(self, packed: PackedRows, x: np.ndarray, settings: Settings, single: bool = False) -> State:
        rough = settings.rough and settings.tolerance >= 1e-3
        return maximise(lambda x: self.evaluate(packed, x, single, rough), x, self.coordinates.gauge, settings)
