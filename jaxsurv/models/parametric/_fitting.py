"""`fit`: a formula and data in, a parametric fit out."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import jax
import numpy as np

from jaxsurv._errors import ConvergenceWarning, DataWarning, listed, warn
from jaxsurv.estimation._chunks import Chunk, pack
from jaxsurv.estimation._clustered_rows import ClusteredRows
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._from_curves import warm_up
from jaxsurv.estimation._newton import covariance
from jaxsurv.estimation._objective import Objective
from jaxsurv.estimation._packed_rows import PackedRows
from jaxsurv.estimation._processes import Team
from jaxsurv.estimation._programs import meanwhile
from jaxsurv.estimation._regression import Optimum, solve
from jaxsurv.estimation._rows import InMemory, Source
from jaxsurv.estimation._sandwich import Meat, kind_of_errors, meat_of, total_meat
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import Request, read
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._streamed import Streamed
from jaxsurv.frames._table import collected, snapshot
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._clusters import LABEL, FrailtyFacts, frailty_clusters
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients, diagnosis
from jaxsurv.models.results._fitted_rows import snapshot_labels
from jaxsurv.models.results._progress import Progress
from jaxsurv.models.results._statistics import FitStatistics, reading_of_weights
from jaxsurv.numerics._either import sums_by
from jaxsurv.numerics._settings import double_precision

from ._equation import Equation
from ._families import FamilyLike, as_family
from ._family_checks import check_family
from ._fitted_model import ParametricModel
from ._fitted_rows import ParametricRows
from ._frailty import FrailRows, require_support, solve_with_frailty, without_frailty
from ._result import Fit
from ._specification import Fixed, Specification, checked_ancillary, specify


class FitOptions(TypedDict, total=False):
    """The keyword arguments of `fit`, for functions that hand them on."""

    effect: str | None
    ancillary: Mapping[str, str] | None
    weights: NumberColumn | None
    weight_type: str | None
    robust: bool
    cluster: LabelColumns | None
    fixed: Fixed | None
    offset: NumberColumn | None
    penalty: float
    background_hazard: NumberColumn | None
    frailty: LabelColumns | None
    frailty_family: str
    frailty_truncated: bool
    missing: str
    devices: Sequence[jax.Device] | None
    precision: str
    progress: bool | None


def _meat_of_clusters(
    packed: ClusteredRows, objective: Objective, z: np.ndarray, outer: np.ndarray | None, sampled: bool
) -> np.ndarray:
    scores = np.hstack([own for _, own in packed.scores(objective.parametrisation, z)])
    some_row = packed.order[np.unique(packed.cluster, return_index=True)[1]]
    return meat_of(
        sums_by(scores, packed.cluster, packed.count),
        packed.weight,
        None if outer is None else outer[some_row],
        sampled,
    )


def _meat(objective: Objective, packed: PackedRows, source: Source, z: np.ndarray) -> np.ndarray:
    meat = Meat(len(z), bool(source.census.sampled))
    for rows in source.batches(clusters=True):
        if isinstance(packed, ClusteredRows):
            return _meat_of_clusters(packed, objective, z, rows.cluster, meat.sampled)
        own = packed if isinstance(source, InMemory) else PackedRows.of_rows(rows, objective.packing, packed.placement)
        for index, scores in own.scores(objective.parametrisation, z):
            meat.add(scores, *(None if values is None else values[index] for values in (rows.weight, rows.cluster)))
    return total_meat(source.gather((meat.of_rows, meat.by_cluster)))


def _readable_links(specification: Specification) -> list[str]:
    """Terms on a log, logit or log-time scale read as ratios."""
    parametrisation = specification.objective.parametrisation
    links = {slot.name: slot.link.name for slot in parametrisation.slots}
    ratio = (
        parametrisation.names[parametrisation.targets[0]]
        if parametrisation.effect or parametrisation.family._ratios()
        else None
    )
    return [
        links[name] if term == INTERCEPT else "log" if name == ratio or links[name] != "identity" else "identity"
        for name, term in (specification.labels[k] for k in specification.reported)
    ]


def _warn_of_empty_periods(specification: Specification, values: np.ndarray, model: ParametricModel) -> None:
    lost = [specification.labels[k] for k in np.flatnonzero(values == -np.inf)]
    empty = [model.parameter_name(label[0]) for label in lost if label != LABEL]
    if empty:
        warn(
            f"There are no events for {listed(empty)}, so the estimate there is 0, with no standard error.", DataWarning
        )


def _fitted_model(
    specification: Specification,
    optimum: Optimum,
    packed: PackedRows,
    source: Source,
    encoder: Encoder,
    errors: str,
    formula: str,
    family: str,
    n_dropped: int,
    weighted: bool,
) -> ParametricModel:
    objective, state, obstacle = optimum
    coordinates, parametrisation = objective.coordinates, objective.parametrisation
    z, free = coordinates.internal(state.x), coordinates.from_free
    with np.errstate(all="ignore"):
        bread = inverse = free @ covariance(np, state.information * packed.unit) @ free.T
        values, jacobian = objective.report(z)
        if errors != "model":
            inverse = bread @ _meat(objective, packed, source, z) @ bread
        to_reported = jacobian[specification.reported]
        matrix = to_reported @ inverse @ to_reported.T
    held = [entry in objective.held for entry in specification.reported]
    labels = [specification.labels[k] for k in specification.reported]
    coefficients = Coefficients(
        labels, values[specification.reported], (matrix + matrix.T) / 2, _readable_links(specification), held
    )
    advice = obstacle or parametrisation.family._advice(parametrisation.unflatten(z))
    census = source.census
    summary = FitStatistics(
        log_likelihood=float(state.value * packed.unit + coordinates.penalty_at(z)),
        df=float(
            len(labels) - len(specification.fixed) - (np.sum(bread * coordinates.penalty) if objective.penalty else 0)
        ),
        n_obs=census.weight,
        n_events=census.events,
        total_time=census.time,
        steps=int(state.steps),
        errors=errors,
        penalty=objective.penalty,
        trouble=diagnosis(state, coordinates, jacobian, specification.labels, advice),
        formula=formula,
        family=family,
        n_dropped=n_dropped,
        relative=source.sample.background is not None,
        weights=reading_of_weights(weighted, bool(census.sampled), errors),
    )
    equation = Equation(parametrisation, encoder, objective.packing.bases, objective.packing.offset_centre, z, inverse)
    check_family(equation, source.sample)
    model = ParametricModel(coefficients, summary, equation, specification.period_totals)
    if summary.trouble:
        warn(summary.trouble, ConvergenceWarning)
    _warn_of_empty_periods(specification, values, model)
    return model


def fit(
    formula: str | Surv,
    data: Frame | Scan | None = None,
    family: FamilyLike = "weibull",
    *,
    effect: str | None = None,
    ancillary: Mapping[str, str] | None = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    robust: bool = False,
    cluster: LabelColumns | None = None,
    fixed: Fixed | None = None,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    background_hazard: NumberColumn | None = None,
    frailty: LabelColumns | None = None,
    frailty_family: str = "gamma",
    frailty_truncated: bool = False,
    missing: str = "drop",
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    progress: bool | None = None,
) -> Fit:
    """Fit a parametric survival model by maximum likelihood.

    Args:
        formula: A formula such as 'Surv(time, event) ~ age + sex', or a `Surv` whose covariates are all of `data`.
        data: A pandas, polars or Arrow frame, a dictionary of columns, a matrix, or a `scan`.
        family: A name, a subclass of `Distribution`, an instance to start from, or a call such as `spline()`.
        effect: 'ph', 'aft' or 'po' makes the coefficients log ratios of hazards, times or odds of failure.
            By default they act on the family's main parameter.
        ancillary: Terms for other parameters, as in {'shape': 'sex'}.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' if a weight counts copies of its row, or 'sampling', which implies `robust`. By default
            the sandwich and the bootstrap read weights as frequencies if all are whole, and otherwise as sampling
            weights.
        robust: Whether to give sandwich standard errors.
        cluster: Labels of dependent rows, as a column or one value a row. It implies `robust`.
        fixed: Values to hold: a parameter on its natural scale, as in {'shape': 2.0}, or a (parameter, term)
            coefficient.
        offset: A known term, added where the formula's covariates act. It is given as `weights` is.
        penalty: The ridge penalty: penalty/2 times the sum of squared slopes is taken from the log-likelihood.
        background_hazard: Each row's known hazard at its exit. The model is then of the excess hazard.
        frailty: Labels of clusters, given as `cluster` is. A cluster's hazards share an unknown factor.
        frailty_family: The law of that factor: 'gamma' with mean 1, or 'lognormal' with median 1.
        frailty_truncated: Whether a cluster is seen only because all its rows survived to their entry. By default a
            row is merely at risk from its entry, as suits recurrent events.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.
        devices: The JAX devices among which rows are shared. By default, the local accelerators.
        precision: 'mixed' computes the early passes in float32, which most GPUs do faster. The last are in float64.
        progress: Whether to show a progress bar. By default it shows for long work on a terminal.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted. It names the column, the first offending rows and the fix.
    """
    family, ancillary, penalty = as_family(family), checked_ancillary(ancillary, effect), checked_penalty(penalty)
    if precision not in ("double", "mixed"):
        raise ValueError(f"precision must be 'double' or 'mixed', got {precision!r}")
    options = {
        "weights": weights,
        "offset": offset,
        "cluster": cluster,
        "background_hazard": background_hazard,
        "frailty": frailty,
    }
    data, sides, placement = collected(data), tuple(ancillary.values()), Placement.of(devices)

    with (
        double_precision(),
        Progress("Fitting, passes:", None, progress) as bar,
        Team(isinstance(data, Scan)) as team,
    ):
        source: Source
        shared = None
        if isinstance(data, Scan):
            if not isinstance(formula, str):
                raise TypeError("A js.scan needs a formula.")
            request = Request.of(formula, tuple(data.columns), missing, sides, **options)
            if "frailty" in request.options or frailty_family != "gamma" or frailty_truncated:
                raise TypeError("A frailty needs its rows in memory, and not in a js.scan.")
            source = streamed = Streamed(request, data, family.lifetimes, team, bar, weight_type)
            encoder, dropped = streamed.encoder, streamed.dropped
        else:
            request, complete, index = read(formula, data, missing, family.lifetimes, sides, **options)
            encoder, rows = Encoder.learn(request, complete)
            rows, shared = (
                rows._replace(cluster=complete.codes("cluster")),
                frailty_clusters(complete, frailty_family, frailty_truncated),
            )
            source, dropped = InMemory(rows, complete.positions, weight_type), complete.dropped

        specification = specify(
            family, source, encoder, effect, ancillary, fixed, penalty, placement, shared and frailty_family
        )
        if shared:
            require_support(specification.objective, rows, frailty_truncated)
        packing, census = specification.objective.packing, source.census
        chunks: list[Chunk] | Source = source if isinstance(data, Scan) else pack(rows, packing, placement)
        packed = PackedRows(packing, placement, census.weight / census.size, chunks)
        if not isinstance(data, Scan):
            packed.on_pass = bar.advance
        objective = without_frailty(specification.objective)
        with meanwhile(lambda: warm_up(specification.objective.parametrisation)):
            optimum = solve(objective, packed, source.sample, census.size, precision == "mixed", specification.start)
        if shared:
            plain, packed = optimum, ClusteredRows(packed, shared[0], frailty_family, frailty_truncated)
            optimum = solve_with_frailty(specification.objective, plain, packed, rows, shared[0])
        errors = kind_of_errors("cluster" in request.options, robust, weight_type)
        model = _fitted_model(
            specification,
            optimum,
            packed,
            source,
            encoder,
            errors,
            formula=request.text,
            family=family.name,
            n_dropped=dropped,
            weighted=weights is not None,
        )

    if isinstance(chunks, list) and not isinstance(data, Scan):
        model.kept_rows = kept = ParametricRows(
            jax.tree.map(np.array, rows.y),
            rows.weight,
            rows.cluster,
            index,
            complete.positions,
            snapshot(data),
            optimum.objective,
            chunks,
            packed.unit,
            optimum.state.x,
            optimum.state.information,
            specification.reported,
            background=rows.background,
            sampled=bool(census.sampled),
            cluster_labels=snapshot_labels(complete),
        )
        if shared:
            frail = FrailRows(
                **vars(kept), frailty_cluster=shared[0], frailty_labels=shared[1], truncated=frailty_truncated
            )
            model.kept_rows, frail.cluster = frail, shared[0] if kept.cluster is None else kept.cluster
            without = float(plain.state.value * packed.unit)
            model.frailty = FrailtyFacts(frailty_family, frailty_truncated, len(shared[1]), without, frail.clusters)
    return Fit(model)
