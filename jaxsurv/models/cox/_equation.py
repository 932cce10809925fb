"""The fitted equation of a Cox model, which maps a new row to its risk, and each stratum's baseline."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.engine._basis import stacked
from jaxsurv.frames._encoder import Encoder, NewRows
from jaxsurv.frames._factors import Factor
from jaxsurv.frames._types import Frame
from jaxsurv.inference._influence import Influence
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._surv import refuse
from jaxsurv.numerics._either import sums_by
from jaxsurv.solvers._coordinates import Basis

from ._risk_sets import RiskSets
from ._sums import Sums


def influence_on_steps(sets: RiskSets, sums: Sums, units: Units) -> Influence:
    """Each row's on the baseline if the coefficients were known, times its mass. Rows are in the timeline's order."""
    rows = sets.rows
    mass = units.mass
    jump = np.zeros(len(mass))
    jump[rows.events] = (sums.hazard / sums.failures.at_points)[rows.event_point]
    jump[rows.ties.rows] += sums.tied_risk * sums.squares[1][rows.ties.group]
    jump *= mass
    log_risk = sums.eta + np.log(mass)
    log_risk[rows.idle] = -np.inf
    first = np.zeros_like(rows.spans.stop) if rows.spans.first is None else rows.spans.first
    return Influence(first, rows.spans.stop, jump, log_risk, units.cluster, sums.squares[0], sums.risks.scale)


class Baseline(NamedTuple):
    """Increments at each stratum's event times, for a row at that stratum's centre."""

    bounds: np.ndarray  # stratum s has the entries from bounds[s] to bounds[s + 1]
    time: np.ndarray
    hazard: np.ndarray
    variance: np.ndarray  # of the hazard, if the coefficients were known
    slopes: np.ndarray  # minus its derivative in them, as (columns, times)
    last_time: np.ndarray  # of follow-up in each stratum
    scale: np.ndarray | None = None  # the hazard is short of a factor exp(−scale), where risks span a vast range
    # For robust errors, in place of `variance`: the rows' influences on the hazard, and their products with those on
    # the coefficients.
    influence: Influence | None = None
    shared: np.ndarray | None = None

    @classmethod
    def of(cls, sets: RiskSets, sums: Sums) -> "Baseline":
        line, bounds = sets.timeline, np.searchsorted(sets.points, sets.timeline.bounds)
        times = line.time[sets.points], line.time[line.bounds[1:] - 1]
        return cls(bounds, times[0], sums.hazard, sums.squares[0], sums.hazard_slopes, times[1], sums.risks.scale)

    def robust(self, sets: RiskSets, sums: Sums, on_beta: np.ndarray, units: Units) -> "Baseline":
        """`on_beta` is each row's unweighted influence on the coefficients. Rows are in the timeline's order."""
        rows = sets.rows
        influence = influence_on_steps(sets, sums, units)
        of_unit = units.totals(on_beta)[:, units.codes]
        shared = sums_by((of_unit * influence.jump)[:, rows.events], rows.event_point, len(self.time))
        shared -= self.variance * sums.risks.at_points(of_unit * units.mass, 1)
        return self._replace(influence=influence, shared=shared)

    def unknown_in(self, is_empty: np.ndarray) -> "Baseline":
        """With NaN in the strata that a refit had no rows of, where its hazard would otherwise read as 0."""
        if not is_empty.any():
            return self
        hazard = np.where(np.repeat(is_empty, np.diff(self.bounds)), np.nan, self.hazard)
        return self._replace(hazard=hazard, last_time=np.where(is_empty, np.nan, self.last_time))

    def points(self, stratum: int) -> slice:
        return slice(self.bounds[stratum], self.bounds[stratum + 1])

    def increments(self, points: slice) -> np.ndarray:
        """The hazard, its variance, its slopes and what it shares with the coefficients, stacked as rows."""
        parts = (self.hazard, self.variance, self.slopes, self.shared)
        return np.vstack([part[..., points] for part in parts if part is not None])


class Covariates(NamedTuple):
    x: np.ndarray  # the log risk's derivatives in each source of error, of which the first are the internal columns
    offset: np.ndarray
    stratum: np.ndarray

    def log_risk(self, beta: np.ndarray) -> np.ndarray:
        return beta @ self.x[: len(beta)] + self.offset


@dataclass
class CoxEquation:
    encoder: Encoder
    basis: Basis
    centres: np.ndarray  # of the columns and then the offset in each stratum, as (columns + 1, strata)
    strata_factors: list[Factor]
    strata: np.ndarray  # each stratum's level code of each factor
    beta: np.ndarray
    covariance: np.ndarray  # of beta and, with a frailty, of its log variance and of hidden unit errors
    episode_columns: list[str]  # of start and stop, if the outcome had them
    frailty: str | None = None  # over which predictions average
    log_variance: float = 0.0

    @property
    def strata_columns(self) -> tuple[str, ...]:
        return tuple(name for factor in self.strata_factors for name in factor.expression.columns)

    @property
    def internal(self) -> np.ndarray:
        """As the solver has them: any log variance, and then the slopes."""
        return np.append(self.log_variance, self.beta) if self.frailty else self.beta

    def at(self, internal: np.ndarray) -> "CoxEquation":
        if self.frailty:
            return replace(self, log_variance=internal[0], beta=internal[1:])
        return replace(self, beta=internal)

    def strata_labels(self) -> pd.DataFrame:
        columns = {
            f.expression.name: [(f.levels or [])[c] for c in codes]
            for f, codes in zip(self.strata_factors, self.strata.T, strict=True)
        }
        return pd.DataFrame(columns, range(len(self.strata)))

    def centred(self, x: np.ndarray, offset: np.ndarray | None, stratum: np.ndarray) -> Covariates:
        x, more = self.basis.apply(x - self.centres[:-1, stratum]), len(self.covariance) - len(self.beta)
        return Covariates(
            np.pad(x, ((0, more), (0, 0))) if more > 0 else x,
            (0.0 if offset is None else offset) - self.centres[-1, stratum],
            stratum,
        )

    def covariates(self, new: NewRows) -> Covariates:
        stratum = np.zeros(new.count, np.intp)
        if self.strata_factors and new.count:
            codes = [factor.values(new.columns, new.count, new.complete) for factor in self.strata_factors]
            stratum = pd.MultiIndex.from_arrays(list(self.strata.T)).get_indexer(pd.MultiIndex.from_arrays(codes))
            refuse(
                stratum < 0,
                f"The combination of {self.strata_columns} in {{rows}} is not a stratum of the model.",
                new.complete,
            )
        rows = self.centred(stacked(new.designs[0], new.count), new.offset, stratum)
        if len(new.designs) == 1:
            return rows
        log_frailty, rest, *slopes = new.designs[1]  # of known clusters
        x = rows.x + np.array([*slopes, rest])
        return Covariates(x, rows.log_risk(self.beta) + log_frailty - self.beta @ x[: len(self.beta)], stratum)

    def reference(self, row: Frame | None) -> Covariates:
        """One row in every stratum; by default, with all columns 0."""
        x, offset = np.zeros((len(self.beta), 1)), None
        if row is not None:
            new = self.encoder.new_rows(row)
            if new.count != 1 or new.size != 1:
                raise DataError("reference must be one complete row of covariates.")
            x, offset = stacked(new.designs[0], 1), new.offset
        return self.centred(x, offset, np.arange(len(self.strata)))
