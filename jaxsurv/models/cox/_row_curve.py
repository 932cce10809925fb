"""One row's curve in a Cox model, and the derivatives of the quantities that are read from it.

Let Aₖ be the row's cumulative hazard after step k of the baseline, and M(A) its average over any frailty. If the row is
known to have survived p steps, level k of its curve is exp(−Hₖ), with Hₖ = M(Aₖ) − M(Aₚ). To first order every quantity
is a sum Σ cₖ·Hₖ. A step raises each later Hₖ by the row's risk times M′(Aₖ). Under a frailty, a step that was survived
raises it too, by the risk times M′(Aₖ) − M′(Aₚ).
"""

from collections.abc import Iterator

import numpy as np

from jaxsurv.models.results._query import Query
from jaxsurv.models.results._steps import areas_after, step_quantile, steps_taken
from jaxsurv.numerics._either import totals_before

from ._averaging import averaged_hazard
from ._equation import Baseline, CoxEquation
from ._errors import Derivatives


class RowCurve:
    def __init__(
        self, equation: CoxEquation, baseline: Baseline, points: slice, passed: int, x: np.ndarray, log_risk: float
    ) -> None:
        """Of a row that has survived the first `passed` of its stratum's steps, which are the `points`."""
        if not equation.frailty:
            points = slice(points.start + passed, points.stop)
            passed = 0
        self._equation = equation
        self._points = points
        self._passed = passed
        self._x = x
        hazard = baseline.hazard[points]
        scale = np.zeros(len(hazard)) if baseline.scale is None else baseline.scale[points]
        with np.errstate(over="ignore", invalid="ignore"):
            self._risk = np.exp(log_risk - scale)
            self._steps = np.where(hazard == 0, 0.0, self._risk * hazard)
        marginal = averaged_hazard(equation, totals_before(self._steps)[passed:])
        self._slope = marginal[1, 1:]
        cumulative_hazard, self._slope_change, self._in_log_variance = marginal[:, 1:] - marginal[:, :1]
        self.time = baseline.time[points][passed:]
        self.survival = np.exp(-cumulative_hazard)

    def restricted_means(self, start: float, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and the area from each step to each horizon as (steps, horizons)."""
        each = [areas_after(self.time, self.survival, start, stop) for stop in stops]
        means = np.array([mean for mean, _ in each])
        areas = np.reshape([after for _, after in each], (len(stops), len(self.time))).T
        return means, areas

    def has_stepped_by(self, times: np.ndarray) -> np.ndarray:
        """1 for the steps that are taken by each time, as (steps, times)."""
        return 1.0 * (np.arange(len(self.time))[:, None] < steps_taken(self.time, times))

    def derivatives(self, onward: np.ndarray) -> Derivatives:
        """Of sums Σ cₖ·Hₖ. `onward` has the totals of the cₖ from each step on, as (steps, sums)."""
        equation = self._equation
        on_steps = onward
        if equation.frailty:
            coefficients = -np.diff(onward, axis=0, append=0)
            on_passed = np.tile(self._slope_change @ coefficients, (self._passed, 1))
            on_later = np.cumsum((self._slope[:, None] * coefficients)[::-1], axis=0)[::-1]
            on_steps = np.vstack([on_passed, on_later])
        matters = on_steps.any(axis=1)  # elsewhere a step or a risk may be infinite
        in_coefficients = self._x[:, None] * (np.where(matters, self._steps, 0.0) @ on_steps)
        if equation.frailty:
            in_coefficients[len(equation.beta)] += self._in_log_variance @ coefficients
        in_steps = np.where(matters, self._risk, 0.0)[:, None] * on_steps
        return Derivatives(in_coefficients, in_steps, self._points)


def prediction_gradients(
    equation: CoxEquation, baseline: Baseline, query: Query, quantity: str
) -> Iterator[np.ndarray]:
    """For each complete row, as `Derivatives.stacked`. Each column is right up to a positive factor.

    A quantile of a step curve has no derivative. That of the curve which it estimates moves as survival does there.
    """
    rows = equation.covariates(query.new)
    log_risk = rows.log_risk(equation.beta)
    arguments = np.broadcast_to(query.complete_arguments, (len(log_risk), query.arguments.shape[1]))
    given = query.complete_given
    sign = 1 if quantity == "cumulative_hazard" else -1
    for row, stratum in enumerate(rows.stratum):
        points = baseline.points(stratum)
        start = 0.0 if given is None else given[row]
        passed = 0 if given is None else int(steps_taken(baseline.time[points], given[[row]])[0])
        curve = RowCurve(equation, baseline, points, passed, rows.x[:, row], log_risk[row])
        if quantity == "restricted_mean":
            onward = curve.restricted_means(start, arguments[row])[1]
        elif quantity in ("quantile", "median"):
            quantiles = step_quantile(curve.time, curve.survival, arguments[row], baseline.last_time[stratum])
            onward = curve.has_stepped_by(quantiles)
        else:
            onward = curve.has_stepped_by(arguments[row])
        yield sign * curve.derivatives(onward).stacked(baseline)
