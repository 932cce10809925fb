"""From checked rows to packed ones, and from an optimum to a fitted model."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataWarning, listed, warn
from jaxsurv.engine._chunks import pack
from jaxsurv.engine._clustered_rows import ClusteredRows
from jaxsurv.engine._from_curves import warm_up
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import InMemory, Rows, Source, has_failed
from jaxsurv.engine.maximum._solving import settled_on_edge, solve, with_edge_checked
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import Request
from jaxsurv.frames._sample import Reading, Sample
from jaxsurv.inference._units import Units, covariance_in_parts, kind_of_errors
from jaxsurv.models.frailty._clusters import frailty_clusters
from jaxsurv.models.frailty._joins import first_entries
from jaxsurv.models.results._clusters import LABEL, FrailtyFacts
from jaxsurv.models.results._coefficients import Fixed, Label, describe
from jaxsurv.models.results._estimates import Setting, results_of, warn_of_trouble
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._programs import meanwhile
from jaxsurv.solvers._objective import Optimum

from ._equation import Equation
from ._families import Family
from ._family_checks import check_family
from ._fitted_model import ParametricModel
from ._frailty import posterior_clusters, require_support, solve_with_frailty, without_frailty
from ._solution import ParametricSolution
from ._specification import specify


class Choices(NamedTuple):
    """The options of `fit` that are not columns."""

    family: Family
    effect: str | None
    ancillary: dict[str, str]
    fixed: Fixed | None
    penalty: float
    robust: bool
    weight_type: str | None
    frailty_family: str
    frailty_truncated: bool
    placement: Placement
    mixed: bool

    def has_frailty(self, request: Request) -> bool:
        """Whether any option asks for one."""
        return "frailty" in request.options or self.frailty_family != "gamma" or self.frailty_truncated


def _warn_of_empty_periods(model: ParametricModel) -> None:
    lost = [model.coefficients.labels[k] for k in np.flatnonzero(model.coefficients.values == -np.inf)]
    if empty := [model.parameter_name(label[0]) for label in lost if label != LABEL]:
        warn(
            f"There are no events for {listed(empty)}, so the estimate there is 0, with no standard error.", DataWarning
        )


def _warn_of_edges(labels: list[Label]) -> None:
    if labels:
        warn(
            "The likelihood is highest where the edge of the support meets a failure, so there is no standard error "
            f"for {listed(map(describe, labels))}. The other errors take that edge as known.",
            DataWarning,
        )


class ParametricProblem:
    def __init__(
        self,
        request: Request,
        source: Source,
        encoder: Encoder,
        dropped: int,
        choices: Choices,
        frailty: str | None = None,
    ) -> None:
        self.source = source
        self.encoder = encoder
        self.choices = choices
        census = source.census
        sampled = source.has_sampling_weights
        errors = kind_of_errors("cluster" in request.options, choices.robust, choices.weight_type)
        self.setting = Setting(request, choices.family.name, census, dropped, sampled, errors, choices.penalty)
        family, effect, ancillary, fixed, penalty, *_ = choices
        self.specification = specify(
            family, source, encoder, effect, ancillary, fixed, penalty, choices.placement, frailty
        )
        objective = self.specification.objective
        chunks = pack(source.rows, objective.packing, choices.placement) if isinstance(source, InMemory) else source
        parametrisation = objective.parametrisation.without_frailty()
        self.packed = PackedRows(parametrisation, objective.packing, census.mean_weight, chunks, choices.placement)

    def solve(self) -> Optimum:
        """Without any frailty."""
        objective, start = self.specification.objective, self.specification.start
        with meanwhile(lambda: warm_up(objective.parametrisation)):
            sample, size = self.source.sample, self.source.census.size
            return solve(without_frailty(objective), self.packed, sample, size, self.choices.mixed, start)

    def maximum(self) -> Optimum:
        """As `solve`, but it may lie on an edge of the support, which suits only these very rows."""
        return settled_on_edge(self.solve(), self.packed)

    def _scores(self, z: np.ndarray, sample: Sample | None) -> Iterator[tuple[np.ndarray, Units]]:
        """A chunk of the rows at a time, with their units. A scan has no `sample`."""
        for rows in self.source.batches(clusters=True):
            likelihood = self.packed if sample else self.packed.of_rows(rows)
            units = sample.units if sample else Units(rows.size, rows.weight, rows.cluster, self.setting.sampled)
            for index, scores in likelihood.scores(z):
                yield scores, units.take(index)

    def model(self, optimum: Optimum, sample: Sample | None) -> ParametricModel:
        """Warns if the fit has not converged."""
        objective = optimum.objective
        assert isinstance(objective, ParametricObjective)
        parametrisation = objective.parametrisation
        naming = self.specification.naming
        z = optimum.z
        meat = None
        if self.setting.errors != "model":
            with np.errstate(all="ignore"):
                meat = covariance_in_parts(self._scores(z, sample), len(z), self.source.gather)
        advice = optimum.obstacle or parametrisation.family._advice(parametrisation.unflatten(z))
        coefficients, statistics, covariance = results_of(optimum._replace(obstacle=advice), naming, self.setting, meat)

        packing = objective.packing
        equation = Equation(parametrisation, self.encoder, packing.bases, packing.offset_centre, z, covariance)
        check_family(equation, self.source.sample)
        model = ParametricModel(coefficients, statistics, equation, self.specification.period_totals)
        if sample:
            packed = self.packed
            assert isinstance(packed.chunks, list)
            model.kept_sample = sample
            model.kept_solution = ParametricSolution(
                objective, optimum.state, packed.opener(), packed.unit, naming.reported, sample.size, packed.chunks
            )
        warn_of_trouble(statistics)
        _warn_of_empty_periods(model)
        _warn_of_edges([naming.labels[entry] for entry in naming.reported if entry in objective.on_edge])
        return model


def source_of(reading: Reading, rows: Rows, weight_type: str | None) -> InMemory:
    return InMemory(rows, reading.complete.positions, Units.of(rows.size, rows.weight, weight_type, None).sampled)


def in_memory(
    reading: Reading, choices: Choices, encoder: Encoder, rows: Rows, frailty: str | None = None
) -> ParametricProblem:
    source = source_of(reading, rows, choices.weight_type)
    return ParametricProblem(reading.request, source, encoder, reading.complete.dropped, choices, frailty)


def fitted_in_memory(reading: Reading, choices: Choices, on_pass: Callable[[], None] = lambda: None) -> ParametricModel:
    encoder, rows = reading.encoded()
    truncated = choices.frailty_truncated
    sharing = frailty_clusters(reading.complete, choices.frailty_family, truncated)
    sample = Sample.of(reading, choices.weight_type)
    problem = in_memory(reading, choices, encoder, rows, sharing and sharing.family)
    problem.packed.on_pass = on_pass
    if not sharing:
        return problem.model(problem.maximum(), sample)

    asked = problem.specification.objective
    require_support(asked, rows, truncated)
    plain = problem.maximum()
    entering = first_entries(reading.complete, sharing.codes) if truncated else None
    problem.packed = packed = ClusteredRows(asked.parametrisation, problem.packed, sharing.codes, entering)
    sample.units = sample.units.joining(sharing.codes)
    model = problem.model(with_edge_checked(solve_with_frailty(asked, plain, packed, rows), packed), sample)
    clusters = partial(posterior_clusters, model.solution, sharing, has_failed(rows.y))
    plain_log_likelihood = float(plain.state.value * packed.unit)
    model.frailty = FrailtyFacts(sharing.family, truncated, len(sharing.labels), plain_log_likelihood, clusters)
    return model
