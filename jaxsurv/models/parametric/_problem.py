"""From checked rows to packed ones, and from an optimum to a fitted model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, DataWarning, listed, warn
from jaxsurv.engine._chunks import pack
from jaxsurv.engine._clustered_rows import ClusteredRows
from jaxsurv.engine._from_curves import warm_up
from jaxsurv.engine._objective import Objective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import InMemory, Rows, Source
from jaxsurv.engine.maximum._solving import Optimum, settled_on_edge, solve, with_edge_checked
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import Complete, Request
from jaxsurv.frames._table import snapshot
from jaxsurv.frames._types import Frame
from jaxsurv.inference._sandwich import Meat, kind_of_errors, total_meat
from jaxsurv.models.frailty._joins import first_entries
from jaxsurv.models.results._clusters import LABEL, FrailtyFacts, frailty_clusters
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients, Label, describe, diagnosis
from jaxsurv.models.results._fitted_rows import snapshot_labels, snapshot_options
from jaxsurv.models.results._statistics import FitStatistics, reading_of_weights
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._programs import meanwhile
from jaxsurv.solvers._newton import covariance

from ._equation import Equation
from ._families import Family
from ._family_checks import check_family
from ._fitted_model import ParametricModel
from ._fitted_rows import ParametricRows
from ._frailty import FrailRows, require_support, solve_with_frailty, without_frailty
from ._specification import Fixed, Specification, specify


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


class Reading(NamedTuple):
    """Of a frame in memory."""

    request: Request
    complete: Complete
    labels: pd.Index
    data: Frame | None


def _readable_links(specification: Specification) -> list[str]:
    """Terms on a log, logit or log-time scale read as ratios."""
    parametrisation = specification.objective.parametrisation
    links = {slot.name: slot.link.name for slot in parametrisation.slots}
    acts_as_ratio = parametrisation.effect or parametrisation.family._ratios()
    ratio = parametrisation.names[parametrisation.targets[0]] if acts_as_ratio else None
    return [
        links[name] if term == INTERCEPT else "log" if name == ratio or links[name] != "identity" else "identity"
        for name, term in (specification.labels[k] for k in specification.reported)
    ]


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
        self.request, self.source, self.encoder, self.dropped, self.choices = request, source, encoder, dropped, choices
        family, effect, ancillary, fixed, penalty, *_ = choices
        self.specification = specify(
            family, source, encoder, effect, ancillary, fixed, penalty, choices.placement, frailty
        )
        self.errors = kind_of_errors("cluster" in request.options, choices.robust, choices.weight_type)
        packing, census = self.specification.objective.packing, source.census
        chunks = pack(source.rows, packing, choices.placement) if isinstance(source, InMemory) else source
        self.packed = PackedRows(packing, choices.placement, census.weight / census.size, chunks)

    def solve(self) -> Optimum:
        """Without any frailty."""
        objective, start = self.specification.objective, self.specification.start
        with meanwhile(lambda: warm_up(objective.parametrisation)):
            sample, size = self.source.sample, self.source.census.size
            return solve(without_frailty(objective), self.packed, sample, size, self.choices.mixed, start)

    def maximum(self) -> Optimum:
        """As `solve`, but it may lie on an edge of the support, which suits only these very rows."""
        return settled_on_edge(self.solve(), self.packed)

    def _meat(self, objective: Objective, z: np.ndarray) -> np.ndarray:
        source, packed, meat = self.source, self.packed, Meat(len(z), bool(self.source.census.sampled))
        for rows in source.batches(clusters=True):
            if isinstance(packed, ClusteredRows):
                return packed.meat(objective.parametrisation, z, rows.cluster, meat.sampled)
            own = (
                packed
                if isinstance(source, InMemory)
                else PackedRows.of_rows(rows, objective.packing, packed.placement)
            )
            for index, scores in own.scores(objective.parametrisation, z):
                meat.add(scores, *(None if values is None else values[index] for values in (rows.weight, rows.cluster)))
        return total_meat(source.gather((meat.of_rows, meat.by_cluster)))

    def model(self, optimum: Optimum) -> ParametricModel:
        """Warns if the fit has not converged."""
        (objective, state, obstacle), specification, census = optimum, self.specification, self.source.census
        coordinates, parametrisation, reported = (
            objective.coordinates,
            objective.parametrisation,
            specification.reported,
        )
        z, free = coordinates.internal(state.x), coordinates.from_free
        with np.errstate(all="ignore"):
            bread = inverse = free @ covariance(np, state.information * self.packed.unit) @ free.T
            values, jacobian = objective.report(z)
            if self.errors != "model":
                inverse = bread @ self._meat(objective, z) @ bread
            matrix = jacobian[reported] @ inverse @ jacobian[reported].T
        labels, held = [specification.labels[k] for k in reported], [entry in objective.held for entry in reported]
        on_edge = np.flatnonzero(np.isin(reported, objective.on_edge))
        matrix[held, held] = 0
        matrix[on_edge, on_edge] = np.nan
        coefficients = Coefficients(
            labels, values[reported], (matrix + matrix.T) / 2, _readable_links(specification), held
        )
        advice = obstacle or parametrisation.family._advice(parametrisation.unflatten(z))
        shrunk = np.sum(bread * coordinates.penalty) if objective.penalty else 0
        statistics = FitStatistics(
            log_likelihood=float(state.value * self.packed.unit + coordinates.penalty_at(z)),
            df=float(len(labels) - len(specification.fixed) - shrunk),
            n_obs=census.weight,
            n_events=census.events,
            total_time=census.time,
            steps=int(state.steps),
            errors=self.errors,
            penalty=objective.penalty,
            trouble=diagnosis(state, coordinates, jacobian, specification.labels, advice),
            formula=self.request.text,
            family=self.choices.family.name,
            n_dropped=self.dropped,
            relative=self.source.sample.background is not None,
            weights=reading_of_weights("weights" in self.request.options, bool(census.sampled), self.errors),
        )
        packing = objective.packing
        equation = Equation(parametrisation, self.encoder, packing.bases, packing.offset_centre, z, inverse)
        check_family(equation, self.source.sample)
        model = ParametricModel(coefficients, statistics, equation, specification.period_totals)
        if statistics.trouble:
            warn(statistics.trouble, ConvergenceWarning)
        _warn_of_empty_periods(model)
        _warn_of_edges([labels[k] for k in on_edge])
        return model

    def model_with_rows(self, optimum: Optimum, reading: Reading) -> ParametricModel:
        assert isinstance(self.source, InMemory) and isinstance(self.packed.chunks, list)
        model, rows = self.model(optimum), self.source.rows
        model.kept_rows = ParametricRows(
            jax.tree.map(np.array, rows.y),
            rows.weight,
            rows.cluster,
            reading.labels,
            reading.complete.positions,
            snapshot(reading.data),
            optimum.objective,
            self.packed.chunks,
            self.packed.unit,
            optimum.state.x,
            optimum.state.information,
            self.specification.reported,
            background=rows.background,
            sampled=bool(self.source.census.sampled),
            cluster_labels=snapshot_labels(reading.complete),
            kept_columns=snapshot_options(reading.complete),
        )
        return model


def in_memory(
    reading: Reading, choices: Choices, encoder: Encoder, rows: Rows, frailty: str | None = None
) -> ParametricProblem:
    complete = reading.complete
    source = InMemory(rows._replace(cluster=complete.codes("cluster")), complete.positions, choices.weight_type)
    return ParametricProblem(reading.request, source, encoder, complete.dropped, choices, frailty)


def fitted_in_memory(reading: Reading, choices: Choices, on_pass: Callable[[], None] = lambda: None) -> ParametricModel:
    encoder, rows = Encoder.learn(reading.request, reading.complete)
    family, truncated = choices.frailty_family, choices.frailty_truncated
    shared = frailty_clusters(reading.complete, family, truncated)
    problem = in_memory(reading, choices, encoder, rows, shared and family)
    problem.packed.on_pass = on_pass
    if not shared:
        return problem.model_with_rows(problem.maximum(), reading)
    require_support(asked := problem.specification.objective, rows, truncated)
    plain, (cluster, labels) = problem.maximum(), shared
    entering = first_entries(reading.complete, cluster) if truncated else None
    problem.packed = packed = ClusteredRows(problem.packed, cluster, family, entering)
    optimum = with_edge_checked(solve_with_frailty(asked, plain, packed, rows, cluster), packed)
    model = problem.model_with_rows(optimum, reading)
    model.kept_rows = kept = FrailRows(
        **vars(model.rows), frailty_cluster=cluster, frailty_labels=labels, entering=entering
    )
    kept.copies_clusters = kept.cluster is None and kept.weight_type == "frequency"
    kept.cluster = cluster if kept.cluster is None else kept.cluster
    model.frailty = FrailtyFacts(family, truncated, len(labels), float(plain.state.value * packed.unit), kept.clusters)
    return model
