"""`cox`: a formula and data in, a Cox fit out."""

import jax
import numpy as np

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv.estimation._basis import learn_basis
from jaxsurv.estimation._newton import Settings, covariance
from jaxsurv.estimation._regression import settings_for
from jaxsurv.estimation._rows import InMemory, Rows
from jaxsurv.estimation._sandwich import Meat, total_meat
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._expression import Expression
from jaxsurv.frames._factors import Factor, sorted_levels
from jaxsurv.frames._request import Complete, Request, label_codes, read
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.results._checks import checked_penalty, require_events
from jaxsurv.models.results._coefficients import Coefficients, diagnosis, entry_labels
from jaxsurv.models.results._fitted_rows import snapshot
from jaxsurv.models.results._statistics import FitStatistics

from ._equation import CoxEquation
from ._fitted_model import CoxModel
from ._fitted_rows import CoxRows
from ._result import CoxFit
from ._risk_sets import RiskSets, Sums, coordinates_for, solve


def _strata(request: Request, complete: Complete) -> tuple[np.ndarray | None, list[Factor], np.ndarray]:
    if "strata" not in complete.options:
        return None, [], np.zeros((1, 0), np.intp)
    codes, labels = label_codes(complete.options["strata"])
    named = request.options["strata"]
    expressions = named if isinstance(named, list) else [Expression("strata", "_0", ("strata",))]
    found = [sorted_levels(labels[name]) for name in labels.columns]
    factors = [Factor(e, levels) for e, (_, levels) in zip(expressions, found, strict=True)]
    return codes, factors, np.column_stack([own for own, _ in found])


def _centred_within(rows: Rows, strata: np.ndarray | None) -> tuple[Rows, np.ndarray]:
    """Each stratum's baseline absorbs its means. Taking them out keeps risks comparable and shows what is constant."""
    columns, counts = [*rows.designs[0], rows.offset], np.array([rows.size]) if strata is None else np.bincount(strata)
    centres = np.zeros((len(columns), len(counts)))
    for j, column in enumerate(columns):
        if column is not None and (strata is not None or column is rows.offset):
            centres[j] = column.mean() if strata is None else np.bincount(strata, column) / counts
            centred = column - centres[j, 0 if strata is None else strata]
            columns[j] = centred * (np.abs(centred).max() > 1e-12 * np.abs(centres[j]).max())
    return rows._replace(designs=[columns[:-1]], offset=columns[-1]), centres  # type: ignore[list-item]


def cox(
    formula: str | Surv,
    data: Frame | None = None,
    ties: str = "efron",
    *,
    strata: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    weights: NumberColumn | None = None,
    robust: bool = False,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    missing: str = "drop",
) -> CoxFit:
    """Fit Cox's proportional hazards model.

    Args:
        formula: A formula whose outcome is Surv(time, event) or Surv(start, stop, event), or a `Surv` whose
            covariates are all of `data`.
        data: A pandas, polars or Arrow frame, a dictionary of columns, or a matrix.
        ties: 'efron' or 'breslow'. Times that differ only by round-off are tied.
        strata: A column, a list of columns, or one label a row. Each stratum has its own baseline.
        cluster: Labels of dependent rows, given as `strata` is. It implies `robust`.
        weights: Frequency weights, as a column's name, an expression of columns, or one value a row.
        robust: Whether to give sandwich standard errors.
        offset: A known term of the log hazard, given as `weights` is.
        penalty: The ridge penalty: penalty/2 times the sum of squared coefficients is taken from the log-likelihood.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted. It names the column, the first offending rows and the fix.
    """
    efron, penalty = checked_ties(ties) == "efron", checked_penalty(penalty)
    request, complete, index = read(
        formula, data, missing, strata=strata, cluster=cluster, weights=weights, offset=offset
    )
    request.designs[0] = request.designs[0]._replace(intercept=True)
    encoder, rows = Encoder.learn(request, complete._replace(y=require_right_censored(complete.y, "A Cox model")))
    codes, strata_factors, strata_levels = _strata(request, complete)
    rows, centres = _centred_within(rows, codes)
    source, names = InMemory(rows._replace(cluster=codes)), encoder.designs[0].names
    census, sample = source.census, source.sample
    require_events(census.events)
    try:
        basis = learn_basis(source, 0, names, True, penalty > 0)
    except DataError as error:
        raise (
            error if codes is None else DataError(str(error).replace("is constant", "is constant within strata"))
        ) from None

    coordinates, unit, beta = coordinates_for(basis, penalty), census.weight / census.size, np.zeros(len(names))
    if sample.size < rows.size and len(strata_levels) < sample.size / 50:
        few = RiskSets.of(sample, sample.cluster, basis, efron)
        beta = solve(few, coordinates, census.weight / sample.size, beta, Settings(1e-2, 10, rough=True)).x
    sets = RiskSets.of(rows, codes, basis, efron, complete.positions)
    state = solve(sets, coordinates, unit, beta, settings_for(rows.size))

    clusters = None if cluster is None else label_codes(complete.options["cluster"])[0]
    errors = "clustered" if cluster is not None else "robust" if robust else "model"
    with np.errstate(all="ignore"):
        bread = inverse = covariance(np, state.information * unit) if names else np.zeros((0, 0))
        if errors != "model":
            meat = Meat(len(names))
            meat.add(
                Sums(sets, state.x).scores(), sets.weight, None if clusters is None else clusters[sets.timeline.order]
            )
            inverse = bread @ total_meat([meat]) @ bread
    to_user, labels = coordinates.to_user[1:, 1:], entry_labels(["ph"], [0], [names])
    coefficients = Coefficients(
        labels[1:], to_user @ state.x, to_user @ inverse @ to_user.T, ["log"] * len(names), [False] * len(names)
    )
    statistics = FitStatistics(
        formula=request.text,
        family="cox",
        log_likelihood=float(state.value * unit + coordinates.penalty_at(coordinates.internal(state.x))),
        df=float(len(names) - (np.sum(bread * coordinates.penalty[1:, 1:]) if penalty else 0)),
        n_obs=census.weight,
        n_events=census.events,
        n_dropped=complete.dropped,
        total_time=census.time,
        steps=int(state.steps),
        errors=errors,
        penalty=penalty,
        trouble=diagnosis(
            state, coordinates, coordinates.to_user * (np.arange(len(labels)) > 0)[:, None], labels, None
        ),
    )
    equation = CoxEquation(
        encoder, basis, centres, strata_factors, strata_levels, state.x, inverse, request.episode_columns
    )
    y = jax.tree.map(np.array, rows.y)
    kept = CoxRows(
        y, rows.weight, clusters, index, complete.positions, snapshot(data), sets, codes, coordinates, unit, state.x
    )
    if statistics.trouble:
        warn(statistics.trouble, ConvergenceWarning)
    return CoxFit(CoxModel(coefficients, statistics, equation, ties, kept))
