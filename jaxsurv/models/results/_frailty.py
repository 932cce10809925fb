"""The public account of a fit's frailty."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from jaxsurv.inference._intervals import critical_value
from jaxsurv.inference._profile import limit_of
from jaxsurv.inference._tests import Test, boundary_test
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE

from ._clusters import LABEL, FrailtyFacts
from ._fitted_model import FittedModel
from ._report import Printable, Report, count, limits_text, number, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def held_log_variance(model: FittedModel) -> float | None:
    """That which the caller gave with fixed=. One that was estimated as 0 is held too, but at −∞."""
    if not model.frailty:
        return None
    coefficients = model.coefficients
    position = coefficients.labels.index(LABEL)
    value = float(coefficients.values[position])
    return value if coefficients.held[position] and np.isfinite(value) else None


class Frailty(Printable):
    """The frailty of a fit, from `fit.frailty`."""

    def __init__(self, model: FittedModel, facts: FrailtyFacts) -> None:
        self._model, self._facts, self._position = model, facts, model.coefficients.labels.index(LABEL)
        self._is_fixed = held_log_variance(model) is not None

    @property
    def family(self) -> str:
        """'gamma' or 'lognormal'."""
        return self._facts.family

    @property
    def variance(self) -> float:
        """That of a gamma frailty with mean 1, or of the log of a log-normal one. It may be 0."""
        return float(np.exp(self._model.coefficients.values[self._position]))

    @property
    def kendalls_tau(self) -> float:
        """Kendall's τ between two lifetimes of one cluster under a gamma frailty; NaN under a log-normal one."""
        return self.variance / (self.variance + 2) if self.family == "gamma" else np.nan

    @property
    def test(self) -> Test:
        """The likelihood-ratio test of no frailty, with its p-value halved because 0 is a boundary.

        It is NaN if the variance was fixed, or under robust errors or a penalty.
        """
        statistics = self._model.statistics
        if self._is_fixed or statistics.errors != "model" or statistics.penalty:
            return Test(np.nan, 1, np.nan)
        return boundary_test(2 * (statistics.log_likelihood - self._facts.plain_log_likelihood), 1)

    def _profile_limits(self, z: float) -> tuple[float, float]:
        found, profile = self._model.coefficients, self._model.solution.profile(self._position)
        estimate, se = found.values[self._position], found.se[self._position]
        peak, at_zero = profile(max(estimate, LEAST_LOG_VARIANCE), None)[0], profile(LEAST_LOG_VARIANCE, None)[0]
        in_variance = lambda variance, start: profile(np.log(variance), start)
        step = z * np.fmax(self.variance * se, np.sqrt(self._facts.count) / self._model.statistics.n_events)
        lower = 0.0 if 2 * (peak - at_zero) <= z**2 else np.exp(limit_of(profile, estimate, peak, -z * se, z))
        return float(lower), float(limit_of(in_variance, self.variance, peak, step, z))

    def limits(self, level: float = 0.95) -> tuple[float, float]:
        """Give limits for the variance from the profile likelihood, or Wald's for its log under robust errors.

        Args:
            level: The confidence level. A saved model has only 0.95.

        Returns:
            The lower and the upper limit.
        """
        z, model, facts = critical_value(level), self._model, self._facts
        if level == 0.95 and facts.limits is not None:
            return facts.limits
        if self._is_fixed or model.statistics.errors != "model" or not model.converged:
            factor = float(np.exp(min(z * model.coefficients.se[self._position], 700)))
            return self.variance / factor, self.variance * factor
        with double_precision():
            found = self._profile_limits(z)
        facts.limits = found if level == 0.95 else facts.limits
        return found

    def clusters(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each cluster's posterior frailty, taking the coefficients as known.

        Args:
            level: The probability within the limits. They are those of the law, in the frailty's family, that has the
                posterior's mean and variance. That is exact for a gamma frailty without interval censoring.

        Returns:
            A row for each cluster, with its label, `rows`, `events`, and the frailty's `estimate` (its mean), `se`,
                `lower` and `upper`.
        """
        z, found = critical_value(level), self._facts.clusters
        relative = np.maximum(found.variance / found.mean**2, 1e-300)
        if self.family == "gamma" and self.variance:
            ends = [scipy.special.gammaincinv(1 / relative, (1 + side * level) / 2) * relative for side in (-1, 1)]
        else:
            ends = [np.exp(side * z * np.sqrt(np.log1p(relative)) - np.log1p(relative) / 2) for side in (-1, 1)]
        columns = {"rows": found.rows, "events": found.events, "estimate": found.mean, "se": np.sqrt(found.variance)}
        columns |= {"lower": found.mean * ends[0], "upper": found.mean * ends[1]}
        return pd.concat([found.labels, pd.DataFrame(columns)], axis=1)

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw a caterpillar plot: the clusters' frailties in order, with their limits.

        Args:
            level: The probability within the limits.
            ax: The axes to draw on; by default, those of a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.plots._caterpillar import caterpillar

        return caterpillar(self.clusters(level), level, ax)

    def _report(self) -> Report:
        is_gamma, limits, test = self.family == "gamma", self.limits(), self.test
        kind = "profile " * (self._model.statistics.errors == "model" and self._model.converged)
        grid = [["frailty", "estimate", f"95% {kind}interval"]]
        shown = lambda ends: "fixed" if self._is_fixed else limits_text(*ends)
        grid.append(["variance" if is_gamma else "variance of its log", number(self.variance), shown(limits)])
        grid += [["Kendall's tau", number(self.kendalls_tau), shown(1 - 2 / (2 + np.array(limits)))]] * is_gamma
        notes = ["The variance is estimated as 0, so the other estimates are those of the model without a frailty."] * (
            not self.variance
        )
        if not np.isnan(test.statistic):
            notes.append(
                f"Test of no frailty: chi-squared {test.statistic:.2f}; boundary-corrected p {p_text(test.p_value)}"
            )
        notes += ["The frailty's law is that at time 0, before selection by survival to entry."] * self._facts.truncated
        notes.append(
            "Ratios are conditional on the frailty. Predictions are marginal over it, unless you ask otherwise."
        )
        title = f"{'Gamma' if is_gamma else 'Log-normal'} frailty in {count(self._facts.count, 'cluster')}"
        return Report(title, [], [grid], notes)


def frailty_report(model: FittedModel) -> tuple[Report, ...]:
    return (Frailty(model, model.frailty)._report(),) if model.frailty else ()  # noqa: SLF001
