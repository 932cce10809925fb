"""The bootstrap of a multi-state model, in which a patient's rows are drawn together for every transition."""

from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame
from jaxsurv.inference._solution import Replicates
from jaxsurv.models.results import _report
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.models.states._process import Process, StateStandardisation, warn_if_unsolved

from ._bootstrap import check_replicates, replicates_of
from ._ensemble import Members
from ._weights import Resampler


class MultiStateBootstrap(Members):
    """Replicates of a multi-state model, from its `bootstrap`. Summaries leave out those in which any fit failed."""

    _noun = "replicate"

    def __init__(self, process: Process, resampler: Resampler, replicates: list[Replicates]) -> None:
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

    def _estimate(self) -> np.ndarray:
        return self._process.internal

    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        members = np.flatnonzero(self.converged)
        return members, np.hstack([each.internal[members] for each in self._replicates])

    def _row_weights(self, member: int) -> np.ndarray:
        return self._resampler.weights(member)

    def _warn_of_undefined(self, estimate: np.ndarray, draws: np.ndarray, is_quantile: bool) -> None:
        warn_if_unsolved(np.append(estimate, draws))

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
    resampler = Resampler(process.joint_sample(cluster), seed, method)
    return MultiStateBootstrap(process, resampler, replicates_of(process.models, n, resampler, None, devices, progress))
