"""The objective of a parametric regression, whose baseline may absorb the centring of its covariates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxsurv.solvers._coordinates import Coordinates, Layout
from jaxsurv.solvers._newton import State, Status, covariance
from jaxsurv.solvers._objective import Objective

from ._absorption import absorbing_move, absorbs
from ._chunks import Packing
from ._parametrisation import Parametrisation

# Link values that stand for a hazard of 0, and for a discrete hazard of 1, and keep derivatives finite.
LIMITS = (-300.0, 36.0)


@dataclass(frozen=True, kw_only=True)
class ParametricObjective(Objective):
    parametrisation: Parametrisation
    packing: Packing
    absorbing_times: np.ndarray | None = None  # set if the baseline absorbs the centring of an effect
    layout: Layout = field(init=False)

    def __post_init__(self) -> None:
        parametrisation = self.parametrisation
        layout = Layout(
            has_units=tuple(slot.link.has_units for slot in parametrisation.slots),
            targets=parametrisation.targets,
            bases=self.packing.bases[: len(parametrisation.targets)],
            offset_centre=self.packing.offset_centre,
            variance=parametrisation.family_slots if parametrisation.frailty else None,
        )
        object.__setattr__(self, "layout", layout)

    @cached_property
    def coordinates(self) -> Coordinates:
        effect = [len(self.parametrisation.slots) - 1] if self.parametrisation.effect else []
        if self.absorbing_times is None:
            return Coordinates(self.layout, dict.fromkeys(effect, 0.0) | self.held, penalties=self.penalties)
        return Coordinates(self.layout, self.held, held_internally=effect, penalties=self.penalties)

    def ready_to_hold(self, entry: int, z: np.ndarray) -> tuple[Self, np.ndarray]:
        if self.absorbing_times is None or self.holding({entry: z[entry]}).absorbs_at(z):
            return self, z
        return self.without_absorption(z)

    def without_absorption(self, z: np.ndarray) -> tuple[Self, np.ndarray]:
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

    def stands_for_infinity(self, entry: int, value: float) -> bool:
        is_period = entry < self.coordinates.slots and self.parametrisation.names[entry].endswith("]")
        return (is_period and value in LIMITS) or super().stands_for_infinity(entry, value)

    def report(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.absorbing_times is None:
            return super().report(z)
        if z.ndim > 1:
            each_values, each_jacobian = zip(*map(self.report, z), strict=True)
            return np.array(each_values), np.array(each_jacobian)
        # The baseline was fitted at the centre of the covariates, and is moved to covariates of 0.
        coordinates = self.coordinates
        values = coordinates.user(z)
        jacobian = coordinates.to_user.copy()
        effect = coordinates.slots - 1
        level = values[effect]
        move = absorbing_move(self.parametrisation, z[: effect + 1], self.absorbing_times)
        scaled = move.growth != 0
        factor = np.exp(move.growth * level)
        jacobian[:effect] = np.outer(move.velocity * factor, jacobian[effect])
        jacobian[:effect, :effect] += np.diag(factor) + np.where(scaled[:, None], 0, level * move.jacobian)
        values[:effect] = np.where(scaled, z[:effect] * factor, z[:effect] + level * move.velocity)
        values[effect] = jacobian[effect] = 0
        jacobian[list(coordinates.held)] = 0
        return self._with_held(values), jacobian
