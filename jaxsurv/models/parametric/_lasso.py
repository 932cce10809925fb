"""A parametric model under a lasso. The block engine sees the formula's columns only as an offset."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.estimation._chunks import Blocks
from jaxsurv.estimation._kernel import predictor_program
from jaxsurv.estimation._lasso import Point, RowLikelihood
from jaxsurv.estimation._newton import Settings, Status
from jaxsurv.estimation._regression import Optimum
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._selection import LassoProblem, learn_encoder, with_terms

from ._problem import Choices, Reading, fitted_in_memory, in_memory


def _design(position: int, blocks: Blocks) -> np.ndarray:
    return blocks.designs[position]


class ParametricLasso(LassoProblem):
    """Its leading coefficients are the solver's for the model without those columns."""

    advice = "With many columns, a free shape can fit every time exactly. Try effect='ph', fixed=, or a stronger lasso."

    def __init__(self, reading: Reading, choices: Choices, exempt: str | Sequence[str]) -> None:
        encoder, rows, candidates = learn_encoder(reading.request, reading.complete, True)
        assert candidates
        self._reading, self._choices = reading, choices._replace(penalty=0.0)
        self._problem = problem = in_memory(reading, self._choices, encoder, rows)
        problem.errors, (self._objective, state, _) = "model", problem.solve()
        coordinates, bases = self._objective.coordinates, self._objective.packing.bases
        if any(basis.mix is not None for basis in bases):
            raise DataError("The ancillary terms are nearly collinear, which a lasso cannot take. Centre or drop some.")
        terms = [*[None] * coordinates.slots, *(term for design in encoder.designs for term in design.terms)]
        spread = np.concatenate([np.ones(coordinates.slots), *(np.sqrt(np.diag(basis.moments)[1:]) for basis in bases)])
        # Columns can be centred only if some free coefficient takes up the change.
        is_centred, free = self._objective.parametrisation.targets[0] not in coordinates.held, coordinates.free
        super().__init__(
            candidates,
            exempt,
            problem.packed.order,
            rows.weights,
            is_centred,
            state.x,
            [terms[k] for k in free],
            spread[free],
        )
        self._offset = problem.packed.joined(lambda blocks: blocks.offset)
        designs = (problem.packed.joined(partial(_design, k)) for k in range(len(bases)))
        self._others = [design[: len(own.centre)] for design, own in zip(designs, bases, strict=True)]

    def likelihood(self, weights: np.ndarray | None) -> RowLikelihood:
        parametrisation, coordinates = self._objective.parametrisation, self._objective.coordinates
        rows = self._problem.packed if weights is None else self._problem.packed.reweighted(weights)

        def at(lead: np.ndarray, predictor: np.ndarray) -> Point:
            packed, z = rows.with_fields(offset=self._offset + predictor), coordinates.internal(lead)
            own = coordinates.evaluation(z, packed.sums(parametrisation, z), 1.0)
            scores, *curvature = np.hstack(list(packed.by_row(predictor_program(parametrisation), parametrisation, z)))

            def information(x: np.ndarray) -> np.ndarray:
                slopes = (
                    curvature[slot] * other for slot, other in zip(parametrisation.targets, self._others, strict=True)
                )
                mixed = -x @ np.vstack([*curvature, *slopes]).T @ coordinates.from_free
                return np.block(
                    [[own.information, mixed.T], [mixed, -(x * curvature[parametrisation.targets[0]]) @ x.T]]
                )

            return Point(float(own.value), own.gradient, scores, information)

        return at

    def with_offset(
        self, encoder: Encoder, lead: np.ndarray, predictor: np.ndarray, centre: float, is_final: bool
    ) -> FittedModel:
        problem, objective = copy.copy(self._problem), self._objective
        problem.encoder, problem.packed = encoder, problem.packed.with_fields(offset=self._offset + predictor)
        z, slots = objective.coordinates.internal(lead), objective.coordinates.slots
        packing = objective.packing._replace(offset_centre=objective.packing.offset_centre + centre)
        objective = replace(objective, packing=packing, held=objective.held | dict(enumerate(z[slots:], slots)))
        # With every slope held, the ordinary solver says whether the rest are at a proper maximum.
        state = objective.solve(
            problem.packed, z[objective.coordinates.free], Settings() if is_final else Settings(max_steps=1, rough=True)
        )
        state = state if is_final else state._replace(status=Status.CONVERGED)
        return problem.model_with_rows(Optimum(objective, state, None), self._reading)

    def plain_fit(self, terms: set[str]) -> FittedModel:
        return fitted_in_memory(self._reading._replace(request=with_terms(self._reading.request, terms)), self._choices)
