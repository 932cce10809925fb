"""The public face that parametric and Cox fits have in common."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.inference._intervals import INTERVAL_COLUMNS, critical_value, p_values, plain_limits
from jaxsurv.inference._tests import Test, boundary_test, chi_squared, wald_statistic

from ._clusters import LABEL
from ._coefficients import Label, find_label
from ._fit_report import fit_report
from ._fitted_model import FittedModel
from ._frailty import Frailty, held_log_variance
from ._profile import profile_limits
from ._refusals import Trait
from ._report import Printable, Report
from ._standardisation import CohortQuestion

if TYPE_CHECKING:
    from jaxsurv.models.resampling._bootstrap import Bootstrap
    from jaxsurv.models.resampling._draws import Draws


def _count(value: float) -> float:
    return int(value) if float(value).is_integer() else value


def _require_plain_likelihood(model: FittedModel, use: Trait) -> None:
    model.require(Trait.ERRORS, use, what="profile limits or likelihood-ratio tests")


class RegressionFit(Printable):
    """Coefficients are on the link scale, and are indexed by (parameter, term)."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model

    @property
    def coef(self) -> pd.Series:
        """The estimates, on the link scale, indexed by (parameter, term)."""
        return pd.Series(self._model.coefficients.values, self._model.index, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`. A coefficient that was held fixed has 0."""
        return pd.Series(self._model.coefficients.se, self._model.index, name="se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        self._model.require_errors("covariance")
        return pd.DataFrame(self._model.coefficients.covariance, self._model.index, self._model.index, copy=True)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, without any penalty."""
        return self._model.statistics.log_likelihood

    @property
    def df(self) -> float:
        """The number of estimated coefficients or, under a penalty, their effective number."""
        return _count(self._model.statistics.df)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Its n is `n_obs`, or `n_events` for a Cox model."""
        return self._model.bic

    @property
    def n_obs(self) -> float:
        """The number of rows used, each counted by its weight."""
        return _count(self._model.statistics.n_obs)

    @property
    def n_events(self) -> float:
        """The number of rows known to have failed, each counted by its weight."""
        return _count(self._model.statistics.n_events)

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._model.statistics.n_dropped

    @property
    def converged(self) -> bool:
        """Whether the estimates are at a proper maximum."""
        return self._model.converged

    @property
    def frailty(self) -> Frailty | None:
        """The frailty's variance, its test and each cluster's frailty; None if the model has none."""
        return Frailty(self._model, self._model.frailty) if self._model.frailty else None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients, with Wald limits and tests.

        Args:
            level: The confidence level of the limits.

        Returns:
            A row for each coefficient, with `coef`, `se`, `lower`, `upper`, `z` and `p` on the link scale. The columns
                `natural`, `natural_lower` and `natural_upper` undo the link: they hold the parameter for an
                intercept, and the ratio for a term.
        """
        return pd.DataFrame(self._model.coefficients.summary(level), self._model.index)

    def confidence_intervals(
        self, level: float = 0.95, method: str = "wald", terms: str | Label | list[str | Label] | None = None
    ) -> pd.DataFrame:
        """Give confidence limits for the coefficients.

        Args:
            level: The confidence level.
            method: 'wald', or 'profile' for limits from the profile likelihood.
            terms: The coefficients wanted, by default all. Each is a (parameter, term), a parameter's name or a
                term's name.

        Returns:
            A row for each coefficient, with `lower` and `upper` on the link scale.
        """
        model, z = self._model, critical_value(level)
        model.require_errors("confidence limits")
        labels = model.coefficients.labels
        keys = None if terms is None else terms if isinstance(terms, list) else [terms]
        wanted = list(range(len(labels))) if keys is None else [find_label(key, labels) for key in keys]
        if method == "wald":
            return self.summary(level)[["lower", "upper"]].iloc[wanted]
        if method != "profile":
            raise ValueError(f"method must be 'wald' or 'profile', got {method!r}")
        _require_plain_likelihood(model, Trait.PROFILE)
        with np.errstate(divide="ignore"):
            frailty = self.frailty
            found = [
                np.log(frailty.limits(level)) if frailty and labels[k] == LABEL else profile_limits(model, k, z)
                for k in wanted
            ]
        return pd.DataFrame(found, model.index[wanted], ["lower", "upper"])

    def likelihood_ratio_test(self, other: "RegressionFit") -> Test:
        """Test the smaller of two nested fits against the larger.

        Args:
            other: A fit to the same rows. Either fit may be the larger.

        Returns:
            A named tuple of the `statistic`, its `df` and the `p_value`.
        """
        small, large = sorted((self, other), key=lambda fit: fit.df)
        models = model_of(small), model_of(large)
        for model in models:
            _require_plain_likelihood(model, Trait.RATIO_TEST)
        totals = [(model.statistics.n_events, model.statistics.total_time) for model in models]
        if len(kinds := dict.fromkeys(model.likelihood_kind() for model in models)) > 1:
            raise ValueError(f"The likelihoods do not compare: one is {', and the other is '.join(kinds)}.")
        if not np.allclose(totals[0], totals[1], rtol=1e-10, atol=0):
            raise ValueError(
                "The fits must be to the same rows and the same outcome."
                if small.n_obs == large.n_obs
                else f"The fits must be to the same rows; they have {small.n_obs:,} and {large.n_obs:,}. "
                "Were different rows dropped for missing values?"
            )
        statistic, df = 2 * (large.log_likelihood - small.log_likelihood), int(large.df - small.df)
        if small.df == large.df or statistic < -1e-4:
            raise ValueError(
                "The fits are not nested: the larger must have more coefficients and fit at least as well."
            )
        laws = [model.frailty and (model.frailty.family, model.frailty.count) for model in models]
        if laws[0] not in (None, laws[1]):
            raise ValueError("The fits are not nested: the larger must have the frailty of the smaller.")
        held_in_small, held_in_large = map(held_log_variance, models)
        if held_in_large not in (None, held_in_small):
            raise ValueError(
                "The fits are not nested: the larger holds a frailty's variance that the smaller does not."
            )
        return (chi_squared if laws[0] == laws[1] else boundary_test)(statistic, df)

    def term_tests(self) -> pd.DataFrame:
        """Give a Wald test of each whole term, such as a factor or a spline, with the others kept.

        Returns:
            The `statistic`, `df` and `p_value`, indexed by (parameter, term).
        """
        self._model.require_errors("tests")
        found, designs = self._model.coefficients, self._model.encoder.designs
        term_of = {name: term for own in designs for name, term in zip(own.names, own.terms, strict=True)}
        positions: dict[Label, list[int]] = {}
        for k, (parameter, name) in enumerate(found.labels):
            if name in term_of and not found.held[k]:
                positions.setdefault((parameter, term_of[name]), []).append(k)
        tests = [
            chi_squared(wald_statistic(found.values[own], found.covariance[np.ix_(own, own)]), len(own))
            for own in positions.values()
        ]
        return pd.DataFrame(
            tests, pd.MultiIndex.from_tuples(list(positions), names=["parameter", "term"]), Test._fields
        )

    def refit(self) -> Self:
        """Fit the terms that a lasso chose again, whole and without any penalty.

        Returns:
            An ordinary fit. Its errors and p-values ignore that the terms were chosen on the same data.
        """
        if self._model.selection is None:
            raise ValueError("refit is for a fit with lasso=, and needs the rows that were fitted.")
        return type(self)(self._model.selection.refitted())

    def _unless_lasso(self, table: pd.DataFrame) -> pd.DataFrame:
        errors = [name for name in INTERVAL_COLUMNS[1:] if name in table and self._model.statistics.lasso]
        return table.assign(**dict.fromkeys(errors, np.nan))

    def _ratio_table(self, kind: str, level: float) -> pd.DataFrame:
        if self._model.statistics.lasso:
            if self._model.ratio_name(self._model.main_parameter) != {"ph": "hazard ratio", "aft": "time ratio"}[kind]:
                raise ValueError(f"The slopes of this lasso fit are not those log ratios. Use effect={kind!r}.")
            ratios = np.exp(self.coef[self._model.main_parameter].drop("Intercept", errors="ignore"))
            return pd.DataFrame({"estimate": ratios} | dict.fromkeys([*INTERVAL_COLUMNS[1:], "p"], np.nan))
        terms, values, jacobian = self._model.log_ratios(kind)
        used = jacobian.any(axis=0)  # a threshold that has no error must not take away those of the ratios
        covariance = self._model.coefficients.covariance[np.ix_(used, used)]
        with np.errstate(all="ignore"):
            se = np.sqrt(np.einsum("ij,jk,ik->i", jacobian[:, used], covariance, jacobian[:, used]))
            lower, upper = np.exp(plain_limits(values, se, critical_value(level)))
            columns = {"estimate": np.exp(values), "se": np.exp(values) * se, "lower": lower, "upper": upper}
            columns["p"] = p_values(np.where(se > 0, values / se, np.nan))
        return pd.DataFrame(columns, pd.Index(terms, name="term"))

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Give the factor by which a unit of each term multiplies the hazard, if hazards are proportional.

        Args:
            level: The confidence level of the limits.

        Returns:
            A row for each term, with `estimate`, `se`, `lower`, `upper` and `p`. It is NaN for a term whose variable
                also acts on an ancillary parameter.
        """
        return self._ratio_table("ph", level)

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Give the factor by which a unit of each term multiplies the lifetime, in an accelerated-failure-time model.

        Args:
            level: The confidence level of the limits.

        Returns:
            A table laid out as that of `hazard_ratios`.
        """
        return self._ratio_table("aft", level)

    def standardise(
        self,
        data: Frame | Scan,
        quantity: str | None = None,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """Average the predictions over a cohort.

        Args:
            data: The cohort, as a frame or a `scan`. The limits treat its covariates as fixed.
            quantity: The mean 'survival', which is the default, the mean 'restricted_mean', or a parametric fit's
                marginal 'hazard'. A Fine–Gray model has the mean 'incidence'.
            times: The times at which to give it.
            at: Values to give every row in turn, as in {'hormon': [0, 1]}. Several columns give every combination.
            contrast: 'difference' or 'ratio' compares each later setting of `at` with the first.
            weights: A column by which to weight the mean.
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A long table with the columns of `at`, then `time`, `estimate`, `se`, `lower` and `upper`.
        """
        asked = self._model.default_quantity if quantity is None else quantity
        question = CohortQuestion(data, asked, times, at, contrast, weights)
        return self._unless_lasso(self._model.standardised(question, level))

    def bootstrap(
        self,
        n: int = 1000,
        seed: int = 0,
        method: str = "cases",
        *,
        cluster: LabelColumns | None = None,
        strata: LabelColumns | None = None,
        batch_size: int | None = None,
        devices: Sequence[jax.Device] | None = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Fit the model again to many resamples.

        Args:
            n: The number of replicates.
            seed: The seed of the draws. Replicate i depends only on the seed and i.
            method: 'cases' draws rows with replacement, 'bayesian' draws Dirichlet weights, and 'parametric' draws
                new outcomes from the fit, censored as the data were.
            cluster: A column, or one label a row. Whole clusters are drawn; by default, those of the fit.
            strata: A column, or one label a row. Draws are made within each stratum.
            batch_size: How many replicates are held at once. It limits memory and does not change the result.
            devices: The JAX devices among which replicates are shared. By default, the local accelerators.
            progress: Whether to show a progress bar. By default it shows for long work on a terminal.

        Returns:
            The replicates, which give standard errors, limits and predictions.
        """
        from jaxsurv.models.resampling._bootstrap import run_bootstrap

        return run_bootstrap(self._model, n, seed, method, cluster, strata, batch_size, devices, progress)

    def draws(self, n: int = 1000, seed: int = 0) -> "Draws":
        """Draw coefficients from the normal distribution with mean `coef` and covariance `vcov`.

        It needs a parametric fit, but not its rows. Fixed and infinite coefficients keep their values.

        Args:
            n: The number of draws.
            seed: The seed of the draws. Draw i depends only on the seed and i.

        Returns:
            The draws, which give predictions as a bootstrap does.
        """
        from jaxsurv.models.resampling._draws import draw_coefficients

        return draw_coefficients(self._model, n, seed)

    def save(self, path: str | os.PathLike[str], *, clusters: bool = False) -> None:
        """Write the model, without the rows that were fitted, as JSON that `js.load` reads.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.
            clusters: With a frailty, whether to keep each cluster's label and frailty.
        """
        from jaxsurv.models.saving._save import save

        save(self._model, path, clusters)

    def _report(self) -> Report:
        return fit_report(self._model)


def model_of(fit: RegressionFit) -> FittedModel:
    """The one way in which other packages reach behind a public result."""
    if not isinstance(fit, RegressionFit):
        raise TypeError(f"Give a fit from js.fit or js.cox, not {type(fit).__name__}.")
    return fit._model  # noqa: SLF001
