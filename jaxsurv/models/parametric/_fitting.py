"""`fit`: a formula and data in, a parametric fit out."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsurv._errors import ConvergenceWarning, DataWarning, listed, warn
from jaxsurv.estimation._chunks import Chunk, pack
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._newton import covariance
from jaxsurv.estimation._objective import Objective
from jaxsurv.estimation._packed_rows import PackedRows
from jaxsurv.estimation._processes import Team
from jaxsurv.estimation._regression import Optimum, solve
from jaxsurv.estimation._rows import InMemory, Source
from jaxsurv.estimation._sandwich import Meat, total_meat
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import Request, label_codes, read
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._streamed import Streamed
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients, diagnosis
from jaxsurv.models.results._fitted_rows import FittedRows, snapshot
from jaxsurv.models.results._progress import Progress
from jaxsurv.models.results._regression_fit import FitStatistics

from ._equation import Equation
from ._families import as_family
from ._family_checks import check_family
from ._result import Fit, Solved
from ._specification import Specification, checked_ancillary, checked_penalty, specify


@dataclass
class ParametricRows(FittedRows):
    solved: Solved
    background: np.ndarray | None


def _meat(objective: Objective, packed: PackedRows, source: Source, z: np.ndarray) -> np.ndarray:
    meat = Meat(len(z))
    for rows in source.batches(clusters=True):
        own = packed if isinstance(source, InMemory) else PackedRows.of_rows(rows, objective.packing, packed.placement)
        for index, scores in own.scores(objective.parametrisation, z):
            meat.add(scores, *(None if values is None else values[index] for values in (rows.weight, rows.cluster)))
    return total_meat(source.gather(meat))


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


def _warn_of_empty_periods(specification: Specification, values: np.ndarray, fit: Fit) -> None:
    empty = [fit._parameter_name(specification.labels[k][0]) for k in np.flatnonzero(values == -np.inf)]
    if empty:
        warn(
            f"There are no events for {listed(empty)}, so the estimate there is 0, with no standard error.", DataWarning
        )


def _result(
    specification: Specification,
    optimum: Optimum,
    packed: PackedRows,
    source: Source,
    encoder: Encoder,
    errors: str,
    **facts: Any,
) -> Fit:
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
        **facts,
    )
    model = Equation(parametrisation, encoder, objective.packing.bases, objective.packing.offset_centre, z, inverse)
    check_family(model, source.sample)
    result = Fit(coefficients, summary, model, specification.periods)
    if summary.trouble:
        warn(summary.trouble, ConvergenceWarning)
    _warn_of_empty_periods(specification, values, result)
    return result


def fit(
    formula: Any,
    data: Any = None,
    family: Any = "weibull",
    *,
    effect: str | None = None,
    ancillary: dict[str, str] | None = None,
    weights: Any = None,
    robust: bool = False,
    cluster: Any = None,
    fixed: dict[Any, float] | None = None,
    offset: Any = None,
    penalty: float = 0.0,
    background_hazard: Any = None,
    missing: str = "drop",
    devices: Any = None,
    precision: str = "double",
    progress: bool | None = None,
) -> Fit:
    """Fit a parametric survival model by maximum likelihood.

    Args:
        formula: such as 'Surv(time, event) ~ age + sex'; or a `Surv`, with a matrix or frame of covariates as `data`.
        data: a pandas, polars or Arrow frame, or a `scan`.
        family: a name, a subclass of `Distribution`, an instance to start from, or a call such as `spline()`.
        effect: 'ph', 'aft' or 'po' makes the coefficients log ratios of hazards, times or odds of failure.
            By default they act on the family's main parameter.
        ancillary: terms for other parameters, as in {'shape': 'sex'}.
        weights: frequency weights. Like `cluster`, `offset` and `background_hazard`, a column or one value a row.
        robust: whether to give sandwich standard errors.
        cluster: labels of dependent rows. Implies `robust`.
        fixed: held values: a parameter on its natural scale, as in {'shape': 2.0}, or a (parameter, term) coefficient.
        offset: a known term, added where the formula's covariates act.
        penalty: ridge: penalty/2 times the sum of squared slopes is taken from the log-likelihood.
        background_hazard: each row's known hazard at its exit. The model is then of the excess hazard.
        missing: 'drop' leaves out incomplete rows and warns; 'raise' refuses them.
        devices: JAX devices over which rows are sharded. By default, the local accelerators.
        precision: 'mixed' computes the early passes in float32, which most GPUs do faster; the last are in float64.
        progress: whether to show a progress bar. By default, for long work on a terminal.

    Raises:
        DataError: naming the column, the first offending rows and the fix.
    """
    family, ancillary, penalty = as_family(family), checked_ancillary(ancillary, effect), checked_penalty(penalty)
    if precision not in ("double", "mixed"):
        raise ValueError(f"precision must be 'double' or 'mixed', got {precision!r}")
    options = {"weights": weights, "offset": offset, "cluster": cluster, "background_hazard": background_hazard}
    sides, placement = tuple(ancillary.values()), Placement.of(devices)

    with (
        jax.enable_x64(True),
        Progress("Fitting, passes:", None, progress) as bar,
        Team(isinstance(data, Scan)) as team,
    ):
        source: Source
        if isinstance(data, Scan):
            if not isinstance(formula, str):
                raise TypeError("A js.scan needs a formula.")
            request = Request.of(formula, tuple(data.columns), missing, sides, **options)
            source = streamed = Streamed(request, data, family.lifetimes, team, bar)
            encoder, dropped = streamed.encoder, streamed.dropped
        else:
            request, complete, index = read(formula, data, missing, family.lifetimes, sides, **options)
            encoder, rows = Encoder.learn(request, complete)
            rows = rows._replace(cluster=None if cluster is None else label_codes(complete.options["cluster"])[0])
            source, dropped = InMemory(rows, complete.positions), complete.dropped

        specification = specify(family, source, encoder, effect, ancillary, fixed, penalty, placement)
        packing, census = specification.objective.packing, source.census
        chunks: list[Chunk] | Source = source if isinstance(data, Scan) else pack(rows, packing, placement)
        packed = PackedRows(packing, placement, census.weight / census.size, chunks)
        if not isinstance(data, Scan):
            packed.on_pass = bar.advance
        optimum = solve(specification.objective, packed, source.sample, census.size, precision == "mixed", family.start)
        errors = "clustered" if cluster is not None else "robust" if robust else "model"
        result = _result(
            specification,
            optimum,
            packed,
            source,
            encoder,
            errors,
            formula=request.text,
            family=family.name,
            n_dropped=dropped,
            relative=background_hazard is not None,
        )

    if isinstance(chunks, list):
        solved = Solved(
            optimum.objective, chunks, packed.unit, optimum.state.x, optimum.state.information, specification.reported
        )
        y = jax.tree.map(np.array, rows.y)
        result._kept = ParametricRows(
            y, rows.weight, rows.cluster, index, complete.positions, snapshot(data), solved, rows.background
        )
    return result
