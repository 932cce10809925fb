"""The bootstrap of a multi-state model, in which a patient's rows are drawn together for every transition."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._request import label_codes
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results import _report
from jaxsurv.models.results._fitted_model import PointPredictor, Replicates
from jaxsurv.models.results._fitted_rows import FittedRows
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.models.states._process import Process, StateStandardisation, warn_if_unsolved
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._progress import Progress

from ._bootstrap import check_replicates, warn_of_failures
from ._ensemble import each_table
from ._limits import limits, spread
from ._weights import Resampler


class _JointResampler:
    """Gives the weights of every fit's rows, joined."""

    def __init__(self, process: Process, seed: int, method: str, cluster: str | list[str] | None) -> None:
        rows = [model.rows for model in process.models]
        labels = [own.cluster_labels if cluster is None else own.labels(cluster, "cluster") for own in rows]
        self._weight, largest = np.concatenate([own.weights for own in rows]), max(rows, key=lambda own: own.size)
        known = [own.set_axis(range(own.shape[1]), axis=1) for own in labels if own is not None]
        if len(known) == len(rows):
            joined = pd.concat(known, ignore_index=True)
            self._resampler = Resampler(replace(largest, weight=None), seed, method, label_codes(joined)[0], None)
            self._source, self._own = np.arange(len(joined)), np.ones(len(joined))
            return
        if process.shares_frame and not known:
            self._pair_by_position(rows, seed, method)
            return
        # A part of a frame that was given new labels would be paired with the wrong rows.
        is_relabelled = lambda own: own.size < largest.size and own.index.equals(pd.RangeIndex(own.size))
        is_part = lambda own: largest.index.is_unique and own.index.isin(largest.index).all() and not is_relabelled(own)
        if known or not all(own.index.equals(largest.index) or is_part(own) for own in rows):
            raise ValueError(
                "It is not clear which rows of the fits are one patient's. Give cluster=, a column that says."
            )
        self._resampler, self._own = Resampler(largest, seed, method, None, None), largest.weights
        self._source = np.concatenate(
            [
                np.arange(own.size) if own.index.equals(largest.index) else largest.index.get_indexer(own.index)
                for own in rows
            ]
        )

    def _pair_by_position(self, rows: list[FittedRows], seed: int, method: str) -> None:
        """Each row of the frame that some fit used is a unit."""
        positions = np.concatenate([np.arange(own.size) if own.positions is None else own.positions for own in rows])
        _, first, self._source = np.unique(positions, return_index=True, return_inverse=True)
        self._own = self._weight[first]
        units = FittedRows(
            Surv(np.ones(len(first))),
            weight=None if rows[0].weight is None else self._own,
            cluster=None,
            index=pd.RangeIndex(len(first)),
            positions=None,
            data=None,
            sampled=any(own.sampled for own in rows),
        )
        self._resampler = Resampler(units, seed, method, None, None)

    def weights(self, replicate: int) -> np.ndarray:
        return (self._resampler.weights(replicate) / self._own)[self._source] * self._weight


class MultiStateBootstrap(_report.Printable):
    """Replicates of a multi-state model, from its `bootstrap`. Summaries leave out those in which any fit failed."""

    def __init__(self, process: Process, resampler: _JointResampler, replicates: list[Replicates]) -> None:
        self._process, self._resampler, self._replicates = process, resampler, replicates

    @property
    def converged(self) -> np.ndarray:
        """Whether every fit of each replicate reached a proper maximum."""
        return np.all([own.converged for own in self._replicates], axis=0)

    @property
    def n_failed(self) -> int:
        """The number of replicates in which some fit did not."""
        return int(np.count_nonzero(~self.converged))

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each replicate, and a column for each (origin, destination, parameter, term)."""
        process, kept = self._process, self.converged[:, None]
        tables = {
            (process.states[a], process.states[b]): pd.DataFrame(
                np.where(kept, self._replicates[k].coef, np.nan), columns=process.models[k].index
            )
            for a, b, k in zip(process.graph.sources, process.graph.targets, process.model_of, strict=True)
        }
        return pd.concat(tables, axis=1, names=["origin", "destination"]).rename_axis("replicate")

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return self.coef.std().rename("se")

    def _table(
        self,
        values_at: PointPredictor,
        frame: Callable[[dict[str, np.ndarray]], pd.DataFrame],
        level: float,
        each: bool,
    ) -> pd.DataFrame:
        members = np.flatnonzero(self.converged)
        sets = np.vstack([self._process.internal, np.hstack([own.internal[members] for own in self._replicates])])
        values = values_at(sets, lambda k: self._resampler.weights(int(members[k - 1])) if k else None)
        warn_if_unsolved(values)
        if each:
            return each_table("replicate", frame, members, values[0], values[1:])
        lower, upper = limits(values[0], values[1:], level, None)
        return frame({"estimate": values[0], "se": spread(values[1:]), "lower": lower, "upper": upper})

    def predict(
        self,
        new: Frame | None = None,
        quantity: str = "occupancy",
        times: ArrayLike | None = None,
        *,
        start: Hashable = None,
        given: float = 0.0,
        entered: float | None = None,
        discount: float = 0.0,
        level: float = 0.95,
        each: bool = False,
    ) -> pd.DataFrame:
        """Predict as the model does from each replicate, and give the standard error and percentile limits.

        Args:
            new: As for the model's `predict`.
            quantity: Likewise.
            times: Likewise.
            start: Likewise.
            given: Likewise.
            entered: Likewise.
            discount: Likewise.
            level: The confidence level.
            each: Whether to give the value from each replicate, in place of their summary.

        Returns:
            A table laid out as the model's. With `each`, it has a first column `replicate`, and no errors or limits.
        """
        process = self._process
        question = process.question(quantity, times, start, given, entered, discount)
        subjects = process.subjects(new, question)
        return self._table(
            lambda sets, refits: process.point_values(subjects.rows, question, sets, refits),
            subjects.frame,
            level,
            each,
        )

    def standardise(
        self,
        data: Frame | Scan,
        quantity: str = "occupancy",
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        start: Hashable = None,
        given: float = 0.0,
        entered: float | None = None,
        discount: float = 0.0,
        level: float = 0.95,
        each: bool = False,
    ) -> pd.DataFrame:
        """Average over a cohort as the model does for each replicate, and summarise the averages.

        Args:
            data: As for the model's `standardise`.
            quantity: Likewise.
            times: Likewise.
            at: Likewise.
            contrast: Likewise.
            weights: Likewise.
            start: Likewise.
            given: Likewise.
            entered: Likewise.
            discount: Likewise.
            level: The confidence level.
            each: Whether to give the value from each replicate, in place of their summary.

        Returns:
            A table laid out as the model's. With `each`, it has a first column `replicate`, and no errors or limits.
        """
        question = self._process.question(quantity, times, start, given, entered, discount)
        cohort = StateStandardisation(
            self._process, CohortQuestion(data, quantity, times, at, contrast, weights), question
        )
        return self._table(cohort.estimates, cohort.frame, level, each)

    def _report(self) -> _report.Report:
        grid = [["coefficient", "bootstrap se"]]
        for (origin, destination, parameter, term), se in zip(self.se.index.tolist(), self.se, strict=True):
            grid.append([f"{origin} to {destination}: {term} (on {parameter})", _report.number(se)])
        sizes = f"{_report.count(len(self.converged), 'replicate')}, {self.n_failed:,} failed"
        return _report.Report(
            "Bootstrap of a multi-state model", [sizes], [grid], ["Coefficients are on the link scale."]
        )


def bootstrap_states(
    process: Process,
    n: int,
    seed: int,
    method: str,
    cluster: str | list[str] | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> MultiStateBootstrap:
    if method not in ("cases", "bayesian"):
        raise ValueError(f"method must be 'cases' or 'bayesian', got {method!r}")
    for model in process.models:
        check_replicates(model, n, seed)
    rows = [model.rows for model in process.models]
    resampler, ends, parts = (
        _JointResampler(process, seed, method, cluster),
        np.cumsum([own.size for own in rows])[:-1],
        [],
    )
    with double_precision(), Progress("Bootstrap", n, progress) as bar:
        refits = [model.refits(devices) for model in process.models]
        for first in range(0, n, size := min(own.batch_size() for own in refits)):
            weights = np.array([resampler.weights(k) for k in range(first, min(first + size, n))])
            parts.append(
                [own.with_weights(each) for own, each in zip(refits, np.split(weights, ends, axis=1), strict=True)]
            )
            bar.advance(len(weights))
    result = MultiStateBootstrap(process, resampler, jax.tree.map(lambda *values: np.concatenate(values), *parts))
    warn_of_failures(result.n_failed, n)
    return result
