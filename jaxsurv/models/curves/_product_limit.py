"""The arithmetic of one group's Kaplan–Meier or Nelson–Aalen curve."""

from typing import NamedTuple

import numpy as np

from jaxsurv.estimation._sandwich import are_counts
from jaxsurv.likelihood._timeline import Spans, Timeline
from jaxsurv.models.results._intervals import Interval, log_limits

CONF_TYPES = ("log-log", "log", "plain")


class Steps(NamedTuple):
    """At each distinct exit time."""

    time: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    censored: np.ndarray
    hazard: np.ndarray  # the step of −log S
    variance: np.ndarray  # the step of the variance of log S

    @property
    def greenwood(self) -> np.ndarray:
        return np.divide(
            self.events,
            self.at_risk * (self.at_risk - self.events),
            out=np.zeros(len(self.time)),
            where=self.at_risk > self.events,
        )

    def after(self, first: int) -> "Steps":
        return Steps(*(values[first:] for values in self))


def _jackknife_steps(
    line: Timeline, weight: np.ndarray, events: np.ndarray, at_risk: np.ndarray, divisor: np.ndarray
) -> np.ndarray:
    """Steps of Σ (w·influence)², the variance under sampling weights. Influence is an event's jump less a drift."""
    first = np.zeros_like(line.point) if line.spans.first is None else line.spans.first
    jump = np.divide(1, divisor, out=np.zeros_like(divisor), where=divisor > 0)
    drift = np.concatenate([[0], np.cumsum(events * jump / np.where(at_risk > 0, at_risk, 1))])
    staying, square, entered = Spans(first, np.maximum(line.point, first), len(events)), weight**2, drift[first]
    now = drift[1:]
    present = (
        now**2 * staying.at_points(square)
        - 2 * now * staying.at_points(square * entered)
        + staying.at_points(square * entered**2)
    )
    gone = line.at_exits(square * (line.event * jump[line.point] - (drift[line.point + 1] - entered)) ** 2)
    before = np.concatenate([[0], present[:-1]])
    before[line.bounds[:-1]] = 0
    return np.where(divisor > 0, gone + present - before, np.inf)


def steps_by_group(line: Timeline, weight: np.ndarray | None, product_limit: bool) -> list[Steps]:
    weight = None if weight is None else weight[line.order]
    events = line.at_exits(line.event if weight is None else line.event * weight)
    at_risk, counts = line.spans.at_points(weight, exact=not are_counts(weight)), are_counts(weight)
    if line.spans.first is None or np.all(line.spans.first <= line.point):
        censored = line.at_exits(weight) - events if counts else line.at_exits(~line.event * weight)
    else:
        # A row that leaves as it enters was never at risk, and is not counted as censored.
        censored = line.at_exits((~line.event & (line.spans.first <= line.point)) * (1.0 if weight is None else weight))
    divisor = at_risk - events if product_limit else at_risk
    if not counts:
        divisor = np.where(divisor > 1e-12 * at_risk, divisor, 0.0)
    with np.errstate(all="ignore"):
        hazard = np.log1p(events / divisor) if product_limit else events / at_risk
        variance = (
            events / (at_risk * divisor)
            if weight is None or counts
            else _jackknife_steps(line, weight, events, at_risk, divisor)
        )
    whole = Steps(line.time, at_risk, events, censored, hazard, variance)
    groups = [Steps(*(values[a:b] for values in whole)) for a, b in zip(line.bounds[:-1], line.bounds[1:], strict=True)]
    return groups if at_risk.min() > 0 else [Steps(*(values[g.at_risk > 0] for values in g)) for g in groups]


def curve_columns(cumulative: np.ndarray, variance: np.ndarray, quantity: str, conf_type: str, z: float) -> Interval:
    """Estimate, standard error and limits. As in R, the last three are NaN once survival is 0."""
    with np.errstate(all="ignore"):
        se = np.sqrt(np.where(cumulative == np.inf, np.nan, np.maximum(variance, 0)))
        if quantity == "cumulative_hazard":
            return cumulative, se, *log_limits(cumulative, se, z)
        survival = np.exp(-cumulative)
        if conf_type == "log-log":
            upper, lower = (np.exp(-limit) for limit in log_limits(cumulative, se, z))
        elif conf_type == "log":
            lower, upper = np.exp(-cumulative - z * se), np.minimum(np.exp(z * se - cumulative), 1)
        else:
            lower, upper = np.maximum(survival * (1 - z * se), 0), np.minimum(survival * (1 + z * se), 1)
        return survival, survival * se, lower, upper
