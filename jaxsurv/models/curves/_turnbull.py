"""Turnbull's nonparametric maximum likelihood estimate for interval-censored data."""

from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv._limits import MOST_REPLICATES, require_at_most
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.inference._intervals import critical_value
from jaxsurv.likelihood._spans import Spans
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import is_new_time
from jaxsurv.models.results import _report
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._plot_options import CurvePlotOptions
from jaxsurv.models.results._query import numbers
from jaxsurv.models.results._steps import steps_taken

from ._grouped import Grouped, group_names, read_groups, with_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE, _MAX_STEPS = 1e-10, 5000


class Masses(NamedTuple):
    """The intervals (start, stop] that hold one group's probability, and the survival past each."""

    start: np.ndarray
    stop: np.ndarray
    probability: np.ndarray
    survival: np.ndarray

    def bounds(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that survival can be."""
        passed, levels = steps_taken(self.stop, times), np.append(1.0, self.survival)
        return levels[np.maximum(np.searchsorted(self.start, times), passed)], levels[passed]


class IntervalCurves(NamedTuple):
    labels: pd.DataFrame
    masses: list[Masses]


def _innermost(y: Surv) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ends of the intervals that can hold probability, and the range of them that each row covers."""
    upper = np.where(y.event, y.time, np.inf if y.upper is None else y.upper)
    values, rank = np.unique(np.concatenate([np.maximum(y.time, 0), upper]), return_inverse=True)
    is_new = np.append(True, is_new_time(np, values[np.isfinite(values)]))
    is_new = np.append(is_new, np.ones(len(values) - len(is_new), bool))
    values, (low, high) = values[is_new], np.split((np.cumsum(is_new) - 1)[rank], 2)
    # At one time, the opening of an exact value comes before the closings, and the openings of (l, u] after them.
    opens, closes = 3 * low + np.where((low == high) | (y.time == -np.inf), 0, 2), 3 * high + 1
    ends = np.unique(np.concatenate([opens, closes]))
    inner = np.flatnonzero((ends[:-1] % 3 != 1) & (ends[1:] % 3 == 1))
    return (
        values[ends[inner] // 3],
        values[ends[inner + 1] // 3],
        np.searchsorted(ends[inner], opens),
        np.searchsorted(ends[inner + 1], closes, "right"),
    )


def _maximise(spans: Spans, weight: np.ndarray) -> tuple[np.ndarray, bool]:
    """Alternates EM with the iterative convex minorant (Wellner and Zhan 1997), since EM alone barely converges."""
    from scipy.optimize import isotonic_regression

    count, share = spans.points, weight / weight.sum()
    mass = np.full(count, 1 / count)
    by_end = lambda ends, values: np.bincount(ends, values, count + 1)[1:-1]
    at_ends = lambda values, sign: by_end(spans.stop, values) + sign * by_end(spans.first, values)
    for _ in range(_MAX_STEPS):
        gradient = spans.at_points(share / spans.for_rows(mass))
        if gradient.max() < 1 + _TOLERANCE * max(1, count / 100):
            return mass, True
        mass = mass * gradient
        held = spans.for_rows(mass)
        slope, curvature = at_ends(share / held, -1), at_ends(share / held**2, 1)
        target = np.clip(isotonic_regression(np.cumsum(mass)[:-1] + slope / curvature, weights=curvature).x, 0, 1)
        move = np.diff(np.concatenate([[0], target, [1]])) - mass
        change = spans.for_rows(move) / held
        for fraction in 0.5 ** np.arange(12):
            if change.min() * fraction > -0.999 and share @ np.log1p(fraction * change) >= 0:
                mass = np.maximum(mass + fraction * move, 0)
                break
    return mass, False


def _estimate(y: Surv, weights: np.ndarray) -> tuple[Masses, float, bool]:
    """With its log-likelihood, and whether it settled."""
    start, stop, first, last = _innermost(y)
    patterns, pattern = np.unique(first * (len(start) + 1) + last, return_inverse=True)
    spans, weight = Spans(*np.divmod(patterns, len(start) + 1), len(start)), np.bincount(pattern, weights)
    mass, converged = _maximise(spans, weight)
    kept = mass > 1e-9 / weight.sum() * weight.min() + 1e-14
    masses = Masses(start[kept], stop[kept], mass[kept], np.append(np.cumsum(mass[kept][::-1])[-2::-1], 0.0))
    return masses, float(weight @ np.log(spans.for_rows(mass))), converged


class Turnbull(_report.Printable):
    """The nonparametric estimate from censored times of any kind, from `js.turnbull`.

    Attributes:
        table: The grouping columns, then each interval (`start`, `stop`] that holds `probability`, and the `survival`
            past it. Equal ends are an exact time. Where within an interval the probability lies is not determined.
        log_likelihood: The maximised log-likelihood, summed over the groups.
        converged: Whether every group's estimate settled.
    """

    def __init__(self, data: Grouped) -> None:
        y = data.y
        for kind, truncated in (
            ("delayed entry", y.entry is not None and y.entry.any()),
            ("right truncation", y.right_truncation is not None),
        ):
            if truncated:
                raise DataError(f"Turnbull's estimator here cannot take {kind}. Use js.fit.")
        self._formula, self._labels, self._sizes = data.formula, data.labels, np.bincount(data.group, data.weight)
        self._rows = [(y[data.group == g], data.weights[data.group == g]) for g in range(len(data.labels))]
        self._sampled, found = data.sampled, [_estimate(*own) for own in self._rows]
        self._parts = [masses for masses, _, _ in found]
        self.log_likelihood, self.converged = sum(own[1] for own in found), all(own[2] for own in found)
        joined = map(np.concatenate, zip(*self._parts, strict=True))
        columns = dict(zip(Masses._fields, joined, strict=True))
        self.table = with_labels(
            self._labels, np.repeat(np.arange(len(self._parts)), [len(part[0]) for part in self._parts]), columns
        )
        if not self.converged:
            warn(f"Turnbull's estimate had not settled after {_MAX_STEPS:,} steps.", ConvergenceWarning)

    def predict(self, times: ArrayLike) -> pd.DataFrame:
        """Read each group's survival.

        Args:
            times: The times at which to read it.

        Returns:
            The grouping columns, `row`, `time`, `estimate`, `least` and `most`. Inside an interval of the table the
                estimate is NaN, and the last two columns bound it.
        """
        times = numbers(np.atleast_1d(times), "times")
        bounds = [own.bounds(times) for own in self._parts]
        least, most = np.concatenate(bounds, axis=1)
        groups = np.repeat(np.arange(len(bounds)), len(times))
        columns = {
            "row": groups,
            "time": np.tile(times, len(bounds)),
            "estimate": np.where(least == most, most, np.nan),
            "least": least,
            "most": most,
        }
        return with_labels(self._labels, groups, columns)

    def bootstrap(self, times: ArrayLike, n: int = 200, seed: int = 0, level: float = 0.95) -> pd.DataFrame:
        """Read each group's survival with percentile limits, from resamples of that group's rows.

        Args:
            times: The times at which to read it.
            n: The number of resamples.
            seed: The seed of the draws.
            level: The confidence level.

        Returns:
            The table of `predict`, with `lower` from the resamples' `least`, and `upper` from their `most`.
        """
        check_whole_number("n", n, 2)
        require_at_most(n, MOST_REPLICATES, "The bootstrap is asked for {} replicates")
        critical_value(level)
        at, random, limits = numbers(np.atleast_1d(times), "times"), np.random.default_rng(seed), []
        for y, weight in self._rows:
            copies, found = np.ones(len(y)) if self._sampled else weight, np.empty((n, 2, len(at)))
            for own in found:
                drawn = random.multinomial(int(copies.sum()), copies / copies.sum()) * weight / copies
                own[:] = _estimate(y[drawn > 0], drawn[drawn > 0])[0].bounds(at)
            limits.append([np.quantile(found[:, k], (1 + side * level) / 2, axis=0) for k, side in enumerate((-1, 1))])
        lower, upper = np.concatenate(limits, axis=1)
        return self.predict(at).assign(lower=lower, upper=upper)

    def plot(self, **options: Unpack[CurvePlotOptions]) -> "Axes":
        """Draw the curves, with a box where they are not determined.

        Args:
            **options: Those of `js.plots.curves`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import curves

        return curves(self, **options)

    def _report(self) -> _report.Report:
        grid = [["group", "rows", "intervals", "median"]]
        for name, size, (start, stop, _, survival) in zip(
            group_names(self._labels), self._sizes, self._parts, strict=True
        ):
            k = int(np.argmax(survival <= 0.5 + 1e-9))
            median = _report.number(stop[k]) if start[k] == stop[k] else _report.limits_text(start[k], stop[k])
            grid.append([name, _report.count(size), str(len(start)), median])
        return _report.Report(
            "Turnbull estimate", [self._formula], [grid], [f"Log-likelihood {self.log_likelihood:.2f}"]
        )


def interval_curves_of(estimate: Turnbull) -> IntervalCurves:
    """The one way in which other packages reach behind a public estimate."""
    return IntervalCurves(estimate._labels, estimate._parts)  # noqa: SLF001


def turnbull(
    formula: str | Surv, data: Frame | None = None, *, weights: NumberColumn | None = None, missing: str = "drop"
) -> Turnbull:
    """Estimate each group's survival from any mix of exact and censored times, without a model.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        weights: Frequencies, as a column or one value a row.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The estimate, with a `table` of the intervals that hold probability.
    """
    return Turnbull(read_groups(formula, data, missing, weights=weights))
