"""A Cox fit for each of many groups. A batch's groups are strata of one timeline, with their own coefficients."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.engine._groups import GROUP_SETTINGS, SolvedGroups, batches_of_groups
from jaxsurv.numerics._either import sums_by
from jaxsurv.solvers._coordinates import Coordinates
from jaxsurv.solvers._newton import Evaluation, maximise_each
from jaxsurv.solvers._objective import Objective

from ._passes import bordered_hessian
from ._problem import CoxProblem, centred_within
from ._risk_sets import RiskSets
from ._sums import Products, Sums

_ROWS_A_BATCH = 2**14


def _by_group(sets: RiskSets, group: np.ndarray, count: int) -> Products:
    """`group` is that of each sorted row."""
    rows, of_points = sets.rows, np.empty(sets.rows.spans.points, np.intp)
    of_points[rows.event_point] = group[rows.events]
    codes = {"rows": group, "events": group[rows.events], "points": of_points}
    codes |= {"ties": of_points[rows.ties.points], "tied rows": group[rows.ties.rows]}

    def products(left: np.ndarray, weight: np.ndarray, right: np.ndarray | None, along: str) -> np.ndarray:
        weighted = left * weight
        if right is None or len(weight) < 100 * count:
            return np.moveaxis(
                sums_by(weighted if right is None else weighted[:, None] * right, codes[along], count), -1, 0
            )
        ends = np.searchsorted(codes[along], np.arange(count + 1))
        return np.array([weighted[:, a:b] @ right[:, a:b].T for a, b in zip(ends[:-1], ends[1:], strict=True)])

    return products


def _solve_batch(
    problem: CoxProblem, coordinates: Coordinates, members: np.ndarray, sizes: np.ndarray, with_scores: bool
) -> SolvedGroups:
    rows = problem.rows.take(members)
    strata = None if problem.sample.strata is None else problem.sample.strata[members]
    group = np.repeat(np.arange(len(sizes)), sizes)
    strata = group if strata is None else np.unique(group * (strata.max() + 1) + strata, return_inverse=True)[1]
    basis = problem.basis._replace(centre=0 * problem.basis.centre)
    sets = RiskSets.of(centred_within(rows, strata)[0], strata, basis, problem.choices.is_efron)
    products, unit = _by_group(sets, group, len(sizes)), np.bincount(group, rows.weights) / sizes
    offset = 0.0 if sets.rows.offset is None else sets.rows.offset

    def sums_at(x: np.ndarray, members: np.ndarray) -> Sums:
        betas = np.zeros((len(sizes), coordinates.size))
        betas[members] = coordinates.internal(x)
        return Sums.of_predictor(sets, np.einsum("rp,pr->r", betas[group], sets.rows.x) + offset)

    def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
        found = bordered_hessian(sums_at(x, members), products)[members]
        return coordinates.evaluation(coordinates.internal(x), found, unit[members])

    starts = np.tile(coordinates.nearest_free(np.zeros(coordinates.size)), (len(sizes), 1))
    state = maximise_each(evaluate, starts, coordinates.gauge, GROUP_SETTINGS)
    scores = sets.in_input_order(sums_at(state.x, np.arange(len(sizes))).scores()) if with_scores else None
    return SolvedGroups(state, members, sizes, scores)


def solve_cox_groups(
    problem: CoxProblem, objective: Objective, codes: np.ndarray, with_scores: bool
) -> Iterator[SolvedGroups]:
    """As `solve_groups`."""
    for members, sizes in batches_of_groups(codes, 1, _ROWS_A_BATCH):
        yield _solve_batch(problem, objective.coordinates, members, sizes, with_scores)
