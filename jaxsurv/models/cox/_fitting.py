"""`cox`: a formula and data in, a Cox fit out."""

from typing import Any

import jax
import numpy as np

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv.estimation._basis import Basis, learn_basis
from jaxsurv.estimation._newton import Settings, covariance
from jaxsurv.estimation._regression import settings_for
from jaxsurv.estimation._rows import InMemory, Rows
from jaxsurv.estimation._sandwich import Meat, total_meat
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._expression import Expression
from jaxsurv.frames._factors import Factor, sorted_levels
from jaxsurv.frames._request import Complete, Request, label_codes, read
from jaxsurv.likelihood._partial import checked_ties
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.parametric._specification import checked_penalty, require_events
from jaxsurv.models.results._coefficients import Coefficients, diagnosis, entry_labels
from jaxsurv.models.results._fitted_rows import snapshot
from jaxsurv.models.results._regression_fit import FitStatistics

from ._equation import CoxEquation
from ._fitted_rows import CoxRows, coordinates_for, solve
from ._result import CoxFit
from ._risk_sets import RiskSets, Sums, by_column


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


def _risk_sets(rows: Rows, strata: np.ndarray | None, basis: Basis, efron: bool, positions: Any = None) -> RiskSets:
    line, columns = Timeline(rows.y, strata, positions), rows.designs[0]
    x = np.empty((len(columns), rows.size))
    by_column(lambda j: np.subtract(columns[j].take(line.order), basis.centre[j], out=x[j]), len(columns), rows.size)
    offset = 0.0 if rows.offset is None else rows.offset[line.order]
    weight = None if rows.weight is None else rows.weight[line.order]
    return RiskSets(line, x if basis.mix is None else basis.mix @ x, offset, weight, efron)


def cox(
    formula: Any,
    data: Any = None,
    ties: str = "efron",
    *,
    strata: Any = None,
    cluster: Any = None,
    weights: Any = None,
    robust: bool = False,
    offset: Any = None,
    penalty: float = 0.0,
    missing: str = "drop",
) -> CoxFit:
    """Fit Cox's proportional hazards model. Arguments are as for `js.fit`.

    Args:
        formula: its outcome is right-censored, with or without delayed entry: Surv(time, event) or
            Surv(start, stop, event).
        ties: 'efron' or 'breslow'. Times that differ only by round-off are tied.
        strata: a column or a list of columns; each stratum has its own baseline.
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
        few = _risk_sets(sample, sample.cluster, basis, efron)
        beta = solve(few, coordinates, census.weight / sample.size, beta, Settings(1e-2, 10, rough=True)).x
    sets = _risk_sets(rows, codes, basis, efron, complete.positions)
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
    facts = FitStatistics(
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
    parts = [getattr(request.outcome, "parts", {}).get(role) for role in ("entry", "time")]
    episode_columns = [part.columns[0] for part in parts] if all(part and part.is_column for part in parts) else []  # type: ignore[union-attr]
    model = CoxEquation(encoder, basis, centres, strata_factors, strata_levels, state.x, inverse, episode_columns)
    result = CoxFit(coefficients, facts, model, ties)
    y = jax.tree.map(np.array, rows.y)
    result._kept = CoxRows(
        y, rows.weight, clusters, index, complete.positions, snapshot(data), sets, codes, coordinates, unit
    )
    if facts.trouble:
        warn(facts.trouble, ConvergenceWarning)
    return result
