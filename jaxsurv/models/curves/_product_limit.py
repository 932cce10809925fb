"""The arithmetic of one group's Kaplan–Meier or Nelson–Aalen curve."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxsurv.engine._rows import are_counts
from jaxsurv.inference._influence import Influence
from jaxsurv.inference._intervals import Interval, log_limits
from jaxsurv.likelihood._spans import ExactSpans, Spans
from jaxsurv.likelihood._timeline import Timeline

from ._grouped import Grouped

CONF_TYPES = ("log-log", "log", "plain")


class Steps(NamedTuple):
    """At each distinct exit time at which a row is at risk."""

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


class Counts(NamedTuple):
    """The weighted rows at each point of a timeline at which any is at risk."""

    kept: np.ndarray | slice  # those points
    bounds: np.ndarray  # of the groups among them
    spans: Spans
    at_risk: np.ndarray
    events: np.ndarray
    censored: np.ndarray

    @classmethod
    def of(cls, line: Timeline, weight: np.ndarray | None) -> "Counts":
        """`weight` is in the timeline's order."""
        spans, counts, kept, bounds = line.spans, are_counts(weight), slice(None), line.bounds
        events = line.at_exits(line.event if weight is None else line.event * weight)
        at_risk = spans.at_points(weight) if counts or spans.first is None else ExactSpans(spans).at_points(weight)  # type: ignore[arg-type]
        if spans.first is None or np.all(spans.first <= line.point):
            censored = line.at_exits(weight) - events if counts else line.at_exits(~line.event * weight)
            return cls(kept, bounds, spans, at_risk, events, censored)
        # A row that leaves as it enters was never at risk, and is not counted as censored.
        censored = line.at_exits((~line.event & (spans.first <= line.point)) * (1.0 if weight is None else weight))
        used = np.flatnonzero(at_risk > 0)
        return cls(
            used, np.searchsorted(used, bounds), line.only_at(at_risk > 0), at_risk[used], events[used], censored[used]
        )


def steps_by_group(line: Timeline, data: Grouped, product_limit: bool) -> tuple[list[Steps], list[Influence] | None]:
    """With each group's influences, if its errors come from them."""
    weight = None if data.weight is None else data.weight[line.order]
    kept, bounds, spans, at_risk, events, censored = Counts.of(line, weight)
    divisor = at_risk - events if product_limit else at_risk
    if weight is not None:
        divisor = np.where(divisor > 1e-12 * at_risk, divisor, 0.0)
    with np.errstate(all="ignore"):
        hazard = np.log1p(events / divisor) if product_limit else events / at_risk
        whole = Steps(line.time[kept], at_risk, events, censored, hazard, events / (at_risk * divisor))
    ranges = list(pairwise(bounds.tolist()))
    groups = [Steps(*(values[a:b] for values in whole)) for a, b in ranges]
    if not data.is_robust:
        return groups, None
    inverse, weight = np.divide(1, divisor, out=np.zeros_like(divisor), where=divisor > 0), data.weights[line.order]
    influence = Influence(
        np.zeros_like(spans.stop) if spans.first is None else spans.first,
        spans.stop,
        weight * line.event * np.append(0.0, inverse)[spans.stop],
        np.log(weight),
        None if data.cluster is None else data.cluster[line.order],
        events * inverse / at_risk,
    )
    influences = [influence.part(a, b) for a, b in ranges]
    running = (own.variance_after(np.arange(len(own.drift) + 1)) for own in influences)
    return [steps._replace(variance=np.diff(own)) for steps, own in zip(groups, running, strict=True)], influences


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
