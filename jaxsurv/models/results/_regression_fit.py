"""What parametric and Cox fits have in common."""

import importlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsurv.distributions._links import Link
from jaxsurv.models.resampling._bootstrap import Bootstrap, run_bootstrap

from . import _report
from ._coefficients import INTERCEPT, Coefficients, find_label
from ._intervals import critical_value, p_values, plain_limits
from ._profile import profile_limits


class Test(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    p_value: float


def chi_squared_test(statistic: float, df: int) -> Test:
    return Test(float(statistic), int(df), float(chdtrc(df, statistic)))


def plots() -> Any:
    # Plots lie above this layer and need matplotlib, so they are looked up only when asked for.
    return importlib.import_module("jaxsurv.plots")


@dataclass
class FitStatistics:
    """What a fit says of itself, apart from its coefficients."""

    formula: str
    family: str
    log_likelihood: float
    df: float
    n_obs: float
    n_events: float
    n_dropped: int
    total_time: float
    steps: int
    errors: str  # 'model', 'robust' or 'clustered'
    penalty: float
    trouble: str | None  # why it did not converge
    relative: bool = False  # whether there is a background hazard


def _count(value: float) -> Any:
    return int(value) if float(value).is_integer() else value


class RegressionFit:
    """Attributes are on the link scale and indexed by (parameter, term)."""

    def __init__(self, coefficients: Coefficients, facts: FitStatistics, training: Any) -> None:
        self._coefficients, self._facts, self._kept = coefficients, facts, training

    @cached_property
    def _shared_index(self) -> pd.MultiIndex:
        parts = [[label[k] for label in self._coefficients.labels] for k in (0, 1)]
        levels = [list(dict.fromkeys(part)) for part in parts]
        codes = [[level.index(name) for name in part] for level, part in zip(levels, parts, strict=True)]
        return pd.MultiIndex(levels, codes, names=["parameter", "term"], verify_integrity=False)

    @property
    def _index(self) -> pd.MultiIndex:
        return self._shared_index.view()

    @property
    def _training(self) -> Any:
        if self._kept is None:
            raise ValueError(
                "This needs the rows that were fitted, which a saved model or a fit to a js.scan does not hold."
            )
        return self._kept

    @property
    def _se(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(
                np.isfinite(self._coefficients.values), np.sqrt(np.diag(self._coefficients.covariance)), np.nan
            )

    @property
    def coef(self) -> pd.Series:
        """The estimates, on the link scale, indexed by (parameter, term)."""
        return pd.Series(self._coefficients.values, self._index, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors; 0 for a coefficient that was held fixed."""
        return pd.Series(self._se, self._index, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._coefficients.covariance, self._index, self._index, copy=True)

    @property
    def log_likelihood(self) -> float:
        """At the estimates, without any penalty."""
        return self._facts.log_likelihood

    @property
    def df(self) -> float:
        """The number of estimated coefficients; under a penalty, their effective number."""
        return _count(self._facts.df)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.df - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with n = `n_obs`, or `n_events` for a Cox model."""
        size = self.n_events if self._facts.family == "cox" else self.n_obs
        return float(np.log(size)) * self.df - 2 * self.log_likelihood

    @property
    def n_obs(self) -> float:
        """The number of rows used, each counted by its weight."""
        return _count(self._facts.n_obs)

    @property
    def n_events(self) -> float:
        """The number of rows known to have failed, each counted by its weight."""
        return _count(self._facts.n_events)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._facts.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a proper maximum."""
        return self._facts.trouble is None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, with Wald limits and tests.

        The `natural` columns undo the link: they hold the parameter for an intercept, and the ratio for a term.
        """
        found, se = self._coefficients, self._se
        lower, upper = plain_limits(found.values, se, critical_value(level))
        with np.errstate(all="ignore"):
            z = np.where(found.held, np.nan, found.values / se)
        columns = {"coef": found.values, "se": se, "lower": lower, "upper": upper, "z": z, "p": p_values(z)}
        for name, values in (("natural", found.values), ("natural_lower", lower), ("natural_upper", upper)):
            columns[name] = np.array(
                [Link(link).invert(value) for link, value in zip(found.links, values, strict=True)], float
            )
        return pd.DataFrame(columns, self._index)

    def confidence_intervals(self, level: float = 0.95, method: str = "wald", terms: Any = None) -> pd.DataFrame:
        """`lower` and `upper` limits on the link scale, by 'wald' or 'profile' likelihood.

        `terms` picks coefficients: each a (parameter, term), a parameter's name or a term's name.
        """
        labels, z = self._coefficients.labels, critical_value(level)
        wanted = (
            range(len(labels))
            if terms is None
            else [find_label(key, labels) for key in (terms if isinstance(terms, list) else [terms])]
        )
        if method == "wald":
            return self.summary(level)[["lower", "upper"]].iloc[list(wanted)]
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', got {method!r}")
        self._require_plain_likelihood("A profile interval", allow_penalty=True)
        limits = [profile_limits(self, position, z) for position in wanted]
        return pd.DataFrame(limits, self._index[list(wanted)], ["lower", "upper"])

    def _require_plain_likelihood(self, what: str, allow_penalty: bool = False) -> None:
        if self._facts.errors != "model":
            raise ValueError(
                f"{what} assumes the model and independent rows, so it cannot go with robust errors. Use Wald's."
            )
        if self._facts.penalty and not allow_penalty:
            raise ValueError(f"{what} needs fits without a penalty.")

    def likelihood_ratio_test(self, other: "RegressionFit") -> Test:
        """Test the smaller of two nested fits against the larger: `.statistic`, `.df` and `.p_value`."""
        small, large = sorted((self, other), key=lambda fit: fit.df)
        for fit in (small, large):
            fit._require_plain_likelihood("A likelihood-ratio test")
        totals = [(fit._facts.n_events, fit._facts.total_time) for fit in (small, large)]
        if len(kinds := dict.fromkeys(fit._likelihood_kind() for fit in (small, large))) > 1:
            raise ValueError(f"The likelihoods do not compare: one is {', and the other is '.join(kinds)}.")
        if not np.allclose(totals[0], totals[1], rtol=1e-10, atol=0):
            raise ValueError(
                "The fits must be to the same rows and the same outcome."
                if small.n_obs == large.n_obs
                else f"The fits must be to the same rows; they have {small.n_obs:,} and {large.n_obs:,}. "
                "Were different rows dropped for missing values?"
            )
        statistic = 2 * (large.log_likelihood - small.log_likelihood)
        if small.df == large.df or statistic < -1e-4:
            raise ValueError(
                "The fits are not nested: the larger must have more coefficients and fit at least as well."
            )
        return chi_squared_test(max(statistic, 0.0), int(large.df - small.df))

    def _log_ratios(self, kind: str) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The terms, their log ratios of this kind, and the Jacobian of those in the coefficients."""
        raise NotImplementedError

    def _ratio_table(self, kind: str, level: float) -> pd.DataFrame:
        terms, values, jacobian = self._log_ratios(kind)
        with np.errstate(all="ignore"):
            se = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, self._coefficients.covariance, jacobian))
            lower, upper = np.exp(plain_limits(values, se, critical_value(level)))
            columns = {"estimate": np.exp(values), "se": np.exp(values) * se, "lower": lower, "upper": upper}
            return pd.DataFrame(
                columns | {"p": p_values(np.where(se > 0, values / se, np.nan))}, pd.Index(terms, name="term")
            )

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which a unit of each term multiplies the hazard, if hazards are proportional.

        It is NaN for a term whose variable also acts on an ancillary parameter.
        """
        return self._ratio_table("ph", level)

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which a unit of each term multiplies the lifetime, in an accelerated-failure-time model."""
        return self._ratio_table("aft", level)

    def bootstrap(
        self,
        n: int = 1000,
        seed: int = 0,
        method: str = "cases",
        *,
        cluster: Any = None,
        strata: Any = None,
        batch_size: int | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit to `n` resamples, and return a `Bootstrap`.

        Args:
            method: 'cases' draws rows with replacement; 'bayesian' draws Dirichlet weights; 'parametric' draws
                new outcomes from the fit, censored as the data were.
            cluster: a column, or one label a row: whole clusters are drawn. By default, the fit's own.
            strata: likewise: draws are made within each stratum.
            batch_size: replicates held at once. It limits memory and does not change the result.
        """
        return run_bootstrap(self, n, seed, method, cluster, strata, batch_size, devices, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without the rows that were fitted, as JSON that `js.load` reads."""
        from jaxsurv.models.saving._files import save

        save(self, path)

    def _likelihood_kind(self) -> str:
        """In words. Likelihoods of different kinds differ by more than their fit."""
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _ratio_name(self, parameter: str) -> str:
        """What exp(coef) is called for terms on this parameter."""
        raise NotImplementedError

    def _parameter_name(self, parameter: str) -> str:
        return parameter

    def _slope_positions(self, parameter: str) -> list[int]:
        return [
            k for k, label in enumerate(self._coefficients.labels) if label[0] == parameter and label[1] != INTERCEPT
        ]

    def __repr__(self) -> str:
        return _report.as_text(_report.of_fit(self))

    def _repr_html_(self) -> str:
        return _report.as_html(_report.of_fit(self))
