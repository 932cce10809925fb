"""Adds a shared frailty to a parametric fit, starting from the fit without one."""

from dataclasses import replace

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.engine._clustered_rows import ClusteredRows, in_order_of_z
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._rows import Rows, sample_size
from jaxsurv.models.frailty._clusters import ClusterEncoder, Sharing
from jaxsurv.models.frailty._fitting import held_without, maximum_with_frailty, warn_if_inexact
from jaxsurv.models.results._clusters import Clusters, FrailtyFacts
from jaxsurv.models.results._refusals import Trait, require_compatible, traits_among
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._coordinates import Basis
from jaxsurv.solvers._objective import Optimum
from jaxsurv.solvers._warm_start import settings_for

from ._equation import Equation
from ._solution import ParametricSolution


def require_support(objective: ParametricObjective, rows: Rows, truncated: bool) -> None:
    parametrisation = objective.parametrisation
    traits = {
        Trait.FRAILTY: True,
        Trait.DISCRETE: not parametrisation.family._continuous,
        Trait.RIGHT_TRUNCATION: rows.y.right_truncation is not None,
        Trait.TERMS_ON_VARIANCE: parametrisation.family_slots in parametrisation.targets,
    }
    require_compatible(traits_among(traits))
    if truncated and rows.y.entry is None:
        raise DataError("frailty_truncated= needs an outcome with entry times.")


def without_frailty(objective: ParametricObjective) -> ParametricObjective:
    slot = objective.layout.variance
    if slot is None:
        return objective
    parametrisation = objective.parametrisation.without_frailty()
    return replace(objective, parametrisation=parametrisation, held=held_without(objective.held, slot))


def _some_clusters(rows: Rows, packed: ClusteredRows) -> ClusteredRows | None:
    """A weighted sample, if the rows and the clusters are many."""
    share = sample_size(rows.size) / rows.size
    if share > 0.2 or share * packed.count < 200:
        return None
    is_drawn = np.random.default_rng(0).random(packed.count) < share
    index = np.flatnonzero(is_drawn[packed.given_cluster])
    few = rows.take(index)
    plain = packed.plain.of_rows(few._replace(weight=few.weights * rows.size / few.size))
    codes = np.unique(packed.given_cluster[index], return_inverse=True)[1]
    entering = None if packed.entering is None else packed.entering[index]
    return ClusteredRows(packed.parametrisation, plain, codes, entering)


def solve_with_frailty(asked: ParametricObjective, plain: Optimum, packed: ClusteredRows, rows: Rows) -> Optimum:
    assert isinstance(plain.objective, ParametricObjective)
    asked = replace(asked, absorbing_times=plain.objective.absorbing_times)
    optimum = maximum_with_frailty(asked, packed, plain, rows.size, _some_clusters(rows, packed))
    objective = optimum.objective
    assert isinstance(objective, ParametricObjective)
    if objective.absorbing_times is not None and not objective.absorbs_at(optimum.z):
        optimum = replace(objective, absorbing_times=None).maximum(packed, optimum.z, settings_for(rows.size))
    warn_if_inexact(packed.integrals)
    return optimum


def _clustered_rows(solution: ParametricSolution) -> ClusteredRows:
    packed = solution.likelihood()
    assert isinstance(packed, ClusteredRows)
    return packed


def posterior_clusters(solution: ParametricSolution, sharing: Sharing, failed: np.ndarray) -> Clusters:
    z = solution.z
    with double_precision():
        posteriors = _clustered_rows(solution).posteriors(z, with_slopes=True)
    mean = posteriors.moments.mean
    variance = posteriors.moments.variance
    slopes = posteriors.slopes.T[in_order_of_z(solution.objective.parametrisation, len(z))] / mean
    effects = np.vstack([np.log(mean), np.sqrt(np.log1p(variance / mean**2)), slopes])
    events = np.bincount(sharing.codes[failed], minlength=len(mean))
    return Clusters(sharing.labels, np.bincount(sharing.codes), events, mean, variance, effects)


def given_frailties(solution: ParametricSolution) -> tuple[ParametricSolution, np.ndarray | float]:
    """The solution under a frailty of 1, and each row's posterior frailty."""
    slot = solution.objective.layout.variance
    if slot is None:
        return solution, 1.0
    with double_precision():
        packed = _clustered_rows(solution)
        frailty = packed.posteriors(solution.z).moments.mean[packed.given_cluster]
    plain = without_frailty(solution.objective)
    x = plain.coordinates.nearest_free(np.delete(solution.z, slot))
    return replace(solution, objective=plain, state=solution.state._replace(x=x)), frailty


def equation_given(equation: Equation, facts: FrailtyFacts, kind: str) -> Equation:
    """Conditional on a frailty of 1, or on that of each row's cluster, with its error."""
    parametrisation, size = replace(equation.parametrisation, frailty="known"), len(equation.z)
    keep = np.diag(1.0 * (np.arange(size) != parametrisation.family_slots))
    if kind == "conditional":
        return replace(
            equation, parametrisation=parametrisation, z=keep @ equation.z, covariance=keep @ equation.covariance @ keep
        )
    through = np.vstack([keep, np.zeros((2, size)), np.eye(size)])
    covariance = through @ equation.covariance @ through.T
    covariance[size + 1, size + 1] = 1
    return Equation(
        replace(parametrisation, targets=(*parametrisation.targets, parametrisation.family_slots)),
        ClusterEncoder(equation.encoder, facts.clusters),
        (*equation.bases, Basis(np.zeros(size + 2), None, np.ones(size + 2), np.eye(size + 3), False)),
        equation.offset_centre,
        np.r_[keep @ equation.z, 1, np.zeros(size + 1)],
        covariance,
    )
