"""A parametric model under a lasso. The block engine sees the formula's columns only as an offset."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped
from jaxsurv.engine._basis import stacked
from jaxsurv.engine._chunks import Blocks
from jaxsurv.engine._kernel import predictor_program
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._sample import Reading, Sample
from jaxsurv.models.lasso._candidates import centre_in_place, learn_encoder, with_terms
from jaxsurv.models.lasso._problem import LassoProblem, Lead
from jaxsurv.models.results._coefficients import describe
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.solvers._lasso import Point, RowLikelihood
from jaxsurv.solvers._newton import Settings, Status
from jaxsurv.solvers._objective import Optimum

from ._problem import Choices, fitted_in_memory, in_memory


def _design(position: int, blocks: Blocks) -> np.ndarray:
    return blocks.designs[position]


class ParametricLasso(LassoProblem):
    """Its leading coefficients are the solver's for the model without those columns."""

    advice = "With many columns, a free shape can fit every time exactly. Try effect='ph', fixed=, or a stronger lasso."

    def __init__(self, reading: Reading, choices: Choices, exempt: str | Sequence[str]) -> None:
        encoder, rows, candidates = learn_encoder(reading, True)
        assert candidates
        self._reading = reading
        self._sample = Sample.of(reading, choices.weight_type)
        self._problem = problem = in_memory(reading, choices._replace(penalty=0.0), encoder, rows)
        problem.setting = problem.setting._replace(errors="model")
        optimum = problem.solve()
        assert isinstance(optimum.objective, ParametricObjective)
        self._objective = optimum.objective
        bases = self._objective.packing.bases
        if any(basis.mix is not None for basis in bases):
            raise DataError("The ancillary terms are nearly collinear, which a lasso cannot take. Centre or drop some.")

        ancillary = stacked([column for design in rows.designs for column in design], rows.size)
        ancillary_names = [name for design in encoder.designs for name in design.names]
        _, ancillary_spread = centre_in_place(ancillary, candidates.spells.counts(rows.weights), ancillary_names)
        lead = self._lead_at(optimum.state.x, ancillary_spread)
        # Columns can be centred only if some free coefficient takes up the change.
        is_centred = self._objective.parametrisation.targets[0] not in self._objective.coordinates.held
        super().__init__(candidates, exempt, rows, problem.setting.sampled, problem.packed.order, is_centred, lead)

        self._offset = problem.packed.joined(lambda blocks: blocks.offset)
        designs = (problem.packed.joined(partial(_design, k)) for k in range(len(bases)))
        self._others = [design[: len(basis.centre)] for design, basis in zip(designs, bases, strict=True)]

    def _lead_at(self, start: np.ndarray, ancillary_spread: np.ndarray) -> Lead:
        """The free ones among the parameters' intercepts and the ancillary slopes."""
        coordinates = self._objective.coordinates
        parametrisation = self._objective.parametrisation
        labels = self._problem.specification.naming.labels
        ancillary_terms = [term for design in self._problem.encoder.designs for term in design.terms]
        terms = [*[None] * coordinates.slots, *ancillary_terms]
        has_units = parametrisation.slots[parametrisation.targets[0]].link.has_units
        return Lead(
            start,
            names=[describe(labels[entry]) for entry in coordinates.free],
            terms=[terms[entry] for entry in coordinates.free],
            spread=np.r_[np.ones(coordinates.slots), ancillary_spread][coordinates.free],
            reach=np.abs(coordinates.gauge).max(axis=0),
            predictor_reach=0.0 if has_units else 1.0,
        )

    def __getstate__(self) -> dict[str, Untyped]:
        """Devices belong to one process, so only the host's copy of the packed rows is kept."""
        packed = self._problem.packed
        problem = copy.copy(self._problem)
        del problem.packed
        problem.choices = problem.choices._replace(placement=Placement(()))
        return vars(self) | {"_problem": problem, "_packed": packed.opener()}

    def __setstate__(self, state: dict[str, Untyped]) -> None:
        open_rows = state.pop("_packed")
        vars(self).update(state)
        self._sample.data = self._reading.data  # a sample leaves it behind, but a path holds its data
        self._problem.choices = self._problem.choices._replace(placement=Placement.single())
        with double_precision():
            self._problem.packed = open_rows()

    def likelihood(self, weights: np.ndarray | None) -> RowLikelihood:
        parametrisation = self._objective.parametrisation
        coordinates = self._objective.coordinates
        rows = self._problem.packed if weights is None else self._problem.packed.reweighted(weights)

        def at(lead: np.ndarray, predictor: np.ndarray) -> Point:
            packed = rows.with_fields(offset=self._offset + predictor)
            z = coordinates.internal(lead)
            of_lead = coordinates.evaluation(z, packed.sums(z), 1.0)
            # For each row, ∂ℓ/∂η and then ∂²ℓ/∂η∂θₖ, where η is the predictor and θₖ is the linked parameter k.
            scores, *curvature = np.hstack(list(packed.by_row(predictor_program(parametrisation), z)))

            def information(x: np.ndarray) -> np.ndarray:
                designs = zip(parametrisation.targets, self._others, strict=True)
                of_ancillary = [curvature[slot] * design for slot, design in designs]
                mixed = -x @ np.vstack([*curvature, *of_ancillary]).T @ coordinates.from_free
                of_slopes = -(x * curvature[parametrisation.targets[0]]) @ x.T
                return np.block([[of_lead.information, mixed.T], [mixed, of_slopes]])

            return Point(float(of_lead.value), of_lead.gradient, scores, information)

        return at

    def with_offset(
        self, encoder: Encoder, lead: np.ndarray, predictor: np.ndarray, centre: float, is_final: bool
    ) -> FittedModel:
        problem = copy.copy(self._problem)
        problem.encoder = encoder
        problem.packed = problem.packed.with_fields(offset=self._offset + predictor)

        objective = self._objective
        z = objective.coordinates.internal(lead)
        slots = objective.coordinates.slots
        packing = objective.packing._replace(offset_centre=objective.packing.offset_centre + centre)
        objective = replace(objective, packing=packing, held=objective.held | dict(enumerate(z[slots:], slots)))
        # With every slope held, the ordinary solver says whether the rest are at a proper maximum.
        settings = Settings() if is_final else Settings(max_steps=1, rough=True)
        state = objective.solve(problem.packed, z[objective.coordinates.free], settings)
        if not is_final:
            state = state._replace(status=Status.CONVERGED)
        return problem.model(Optimum(objective, state), self._sample)

    def plain_fit(self, terms: set[str]) -> FittedModel:
        reading = self._reading._replace(request=with_terms(self._reading.request, terms))
        return fitted_in_memory(reading, self._problem.choices)
