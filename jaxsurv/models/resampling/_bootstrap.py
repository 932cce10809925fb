"""The bootstrap of any fit, and its result."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv._limits import MOST_REPLICATES, require_at_most
from jaxsurv.frames._joint_sample import JointSample
from jaxsurv.frames._types import LabelColumns
from jaxsurv.inference._solution import Replicates, joined_replicates
from jaxsurv.models.results import _report
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._coefficients import describe
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._refusals import Trait, traits_among
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._progress import Progress

from ._ensemble import Acceleration, Ensemble
from ._limits import is_bca, limits, spread
from ._redrawing import Redrawer
from ._weights import Resampler

_INFLUENCES_AT_ONCE = 2**22


class Bootstrap(Ensemble):
    """Replicates of a fit, from `fit.bootstrap`. Summaries leave out the replicates that failed."""

    _noun = "replicate"

    def __init__(self, model: FittedModel, resampler: Resampler, replicates: Replicates) -> None:
        self._model, self._resampler, self._replicates = model, resampler, replicates

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each replicate and a column for each coefficient. It is NaN where the replicate failed."""
        values = np.where(self.converged[:, None], self._replicates.coef, np.nan)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), self._model.index)

    @property
    def converged(self) -> np.ndarray:
        """Whether each replicate reached a proper maximum."""
        return self._replicates.converged.copy()

    @property
    def n_failed(self) -> int:
        """The number of replicates that did not reach a proper maximum."""
        return int(np.count_nonzero(~self.converged))

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return pd.Series(spread(self._replicates.coef[self.converged]), self._model.index, name="se")

    def weights(self, replicate: int) -> np.ndarray:
        """Give the weights of one replicate. A plain fit with these weights reproduces it.

        Args:
            replicate: Its number, from 0.

        Returns:
            One weight for each row that was fitted.
        """
        if self._resampler.method == "parametric":
            raise ValueError("The parametric bootstrap draws outcomes, not weights.")
        return self._resampler.weights(range(len(self.converged))[replicate]).copy()

    def interval(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Give confidence limits for the coefficients.

        Args:
            level: The confidence level.
            method: 'percentile', or 'bca' for bias-corrected and accelerated limits.

        Returns:
            A row for each coefficient, with `lower` and `upper` on the link scale.
        """
        with double_precision():
            acceleration = self._resampler.acceleration(self._model.solution.influence().T) if is_bca(method) else None
        draws = self._replicates.coef[self.converged]
        lower, upper = limits(self._model.coefficients.values, draws, level, acceleration)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._model.index)

    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(self.converged), self._replicates.internal[self.converged]

    def _row_weights(self, member: int) -> np.ndarray:
        return self.weights(member)

    def _acceleration(self) -> Acceleration:
        with double_precision():
            influence_on = self._model.influence_function()
        step = max(_INFLUENCES_AT_ONCE // self._model.sample.size, 1)

        def accelerate(gradient: np.ndarray) -> np.ndarray:
            parts = (gradient[:, first : first + step] for first in range(0, gradient.shape[1], step))
            return np.concatenate([self._resampler.acceleration(influence_on(part)) for part in parts])

        return accelerate

    def _report(self) -> _report.Report:
        found, bounds = self._model.coefficients, self.interval().to_numpy()
        grid = [["coefficient", "coef", "bootstrap se", "95% percentile interval"]]
        for label, value, se, (lower, upper) in zip(found.labels, found.values, self.se, bounds, strict=True):
            name = describe(label) + (" (intercept)" if label[1] == "Intercept" else "")
            grid.append([name, _report.number(value), _report.number(se), _report.limits_text(lower, upper)])
        sizes = (
            f"{_report.count(len(self.converged), 'replicate')} ({self._resampler.method}), {self.n_failed:,} failed"
        )
        return _report.Report(
            f"Bootstrap: {self._model.title()}", [sizes], [grid], ["Coefficients are on the link scale."]
        )


def _batches(
    models: Sequence[FittedModel], n: int, resampler: Resampler, size: int | None, devices: Sequence[jax.Device] | None
) -> Iterator[list[Replicates]]:
    """Each has the same replicates of every model."""
    ranges = lambda step: (range(first, min(first + step, n)) for first in range(0, n, step))
    if resampler.method == "parametric":
        (model,) = models
        law = model.outcome_refits(devices)
        redrawer = Redrawer(model.sample, law, resampler.seed)
        for members in ranges(size or law.batch_size()):
            yield [law.with_outcomes(redrawer.outcomes(members))]
        return
    refits = [model.refits(devices) for model in models]

    def refitted(members: range) -> list[Replicates]:
        """Its weights are freed on return, before those of the next batch are drawn."""
        weights = resampler.joint.apart(np.array([resampler.weights(k) for k in members]))
        return [each.with_weights(its_weights) for each, its_weights in zip(refits, weights, strict=True)]

    yield from map(refitted, ranges(size or min(each.batch_size() for each in refits)))


def check_replicates(model: FittedModel, n: int, seed: int) -> None:
    model.require_errors("bootstrap")
    check_whole_number("n", n, 1)
    require_at_most(n, MOST_REPLICATES, "The bootstrap is asked for {} replicates")
    check_whole_number("seed", seed, 0)
    if not model.converged:
        raise ValueError(f"A fit that has not converged cannot be bootstrapped. {model.statistics.trouble}")


def replicates_of(
    models: Sequence[FittedModel],
    n: int,
    resampler: Resampler,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> list[Replicates]:
    """Of each model, under the same resamples. Warns if some failed."""
    batches = []
    with double_precision(), Progress("Bootstrap", n, progress) as bar:
        for batch in _batches(models, n, resampler, batch_size, devices):
            batches.append(batch)
            bar.advance(len(batch[0].converged))
    replicates = [joined_replicates(list(parts)) for parts in zip(*batches, strict=True)]
    failed = np.count_nonzero(~np.all([each.converged for each in replicates], axis=0))
    if failed:
        warn(
            f"{failed:,} of {n:,} replicates did not converge, as happens when a resample leaves a group "
            "without events. They are flagged in .converged and left out of summaries, which may then be too narrow.",
            ConvergenceWarning,
        )
    return replicates


def run_bootstrap(
    model: FittedModel,
    n: int,
    seed: int,
    method: str,
    cluster: LabelColumns | None,
    strata: LabelColumns | None,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> Bootstrap:
    if method not in ("cases", "bayesian", "parametric"):
        raise ValueError(f"method must be 'cases', 'bayesian' or 'parametric', got {method!r}")
    check_replicates(model, n, seed)
    check_whole_number("batch_size", 1 if batch_size is None else batch_size, 1)
    sample = model.sample
    joint = JointSample.of_one(sample, cluster)
    asked = {
        Trait.PARAMETRIC_BOOTSTRAP: method == "parametric",
        Trait.CLUSTERS: joint.units.cluster is not None or strata is not None,
        Trait.OTHER_CLUSTERS: cluster is not None,
    }
    model.require(*traits_among(asked))
    resampler = Resampler(joint, seed, method, None if strata is None else sample.codes(strata, "strata"))
    (replicates,) = replicates_of([model], n, resampler, batch_size, devices, progress)
    return Bootstrap(model, resampler, replicates)
