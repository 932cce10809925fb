"""The seam between a kind of model and all that builds on it: its public result, resampling, saving and plots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import ClassVar, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd

from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._factors import Factor
from jaxsurv.inference._tests import Test
from jaxsurv.likelihood._surv import Surv

from ._clusters import FrailtyFacts
from ._coefficients import INTERCEPT, Coefficients
from ._fitted_rows import FittedRows, required
from ._query import Query, Question, SetWeights
from ._standardisation import CohortQuestion, Standardisation
from ._statistics import FitStatistics

# (value of a coefficient, start or None) → the best objective with it held there, and a start for the next value
Profile = Callable[[float, np.ndarray | None], tuple[float, np.ndarray]]
# (sets of internal coefficients, their weights) → predictions, as (sets, rows, values a row)
PointPredictor = Callable[[np.ndarray, SetWeights], np.ndarray]


class Selection(Protocol):
    def under(self, weights: np.ndarray) -> "FittedModel":
        """The lasso's choice for other weights of the rows, at a strength in proportion to their sum."""

    def refitted(self) -> "FittedModel":
        """The ordinary fit of the chosen terms."""


class LogRatios(NamedTuple):
    terms: list[str]
    values: np.ndarray
    jacobian: np.ndarray  # in the coefficients


class Replicates(NamedTuple):
    """One row for each refit."""

    internal: np.ndarray
    coef: np.ndarray
    converged: np.ndarray


class Refits(Protocol):
    """Fits the same model to the same design again, a batch at a time."""

    def batch_size(self) -> int: ...

    def with_weights(self, weights: np.ndarray) -> Replicates: ...


class OutcomeRefits(Protocol):
    """Gives the fitted law of each fitted row, and fits the model to other outcomes of those rows."""

    @property
    def origin(self) -> float: ...

    def log_survival_at(self, t: np.ndarray) -> np.ndarray: ...

    def time_at(self, log_survival: np.ndarray) -> np.ndarray: ...

    def batch_size(self) -> int: ...

    def with_outcomes(self, outcomes: list[Surv]) -> Replicates: ...


@lru_cache(maxsize=64)
def _index_of(labels: tuple[tuple[str, str], ...]) -> pd.MultiIndex:
    """Building one takes a tenth of the time of a small fit."""
    parts = [[label[k] for label in labels] for k in (0, 1)]
    levels = [{name: k for k, name in enumerate(dict.fromkeys(part))} for part in parts]
    codes = [[level[name] for name in part] for level, part in zip(levels, parts, strict=True)]
    return pd.MultiIndex([list(level) for level in levels], codes, names=["parameter", "term"], verify_integrity=False)


class FittedModel(ABC):
    """The state behind a public result. A new kind of regression model subclasses it."""

    kind: ClassVar[str]  # as a saved model names it
    name: ClassVar[str] = "parametric"  # as a message does
    likelihood_name: ClassVar[str] = "Log-likelihood"
    standardises: ClassVar[bool] = False
    predicts_from_coefficients: ClassVar[bool] = False  # alone, without a baseline estimated beside them
    default_quantity: ClassVar[str] = "survival"
    trusted = True  # if not, it came from a file, and its outcome must pass the gate before it is evaluated
    frailty: FrailtyFacts | None = None
    selection: "Selection | None" = None  # what a lasso chose from

    def __init__(
        self,
        coefficients: Coefficients,
        statistics: FitStatistics,
        encoder: Encoder,
        internal: np.ndarray,
        internal_covariance: np.ndarray,
        rows: FittedRows | None,
    ) -> None:
        """`internal` holds the coefficients in the form that predictions use."""
        self.coefficients, self.statistics, self.encoder, self.kept_rows = coefficients, statistics, encoder, rows
        self.internal, self.internal_covariance = internal, internal_covariance

    def __getstate__(self) -> dict[str, object]:
        rows = self.kept_rows and self.kept_rows.detached(self.columns)
        return vars(self) | {"selection": None, "kept_rows": rows}

    @property
    def rows(self) -> FittedRows:
        return required(self.kept_rows)

    @property
    def index(self) -> pd.Index:
        return _index_of(tuple(self.coefficients.labels)).view()

    @property
    def converged(self) -> bool:
        return self.statistics.trouble is None

    @property
    def aic(self) -> float:
        return 2 * self.statistics.df - 2 * self.statistics.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.sample_size)) * self.statistics.df - 2 * self.statistics.log_likelihood

    @property
    def sample_size(self) -> float:
        """The n of the BIC."""
        return self.statistics.n_obs

    @property
    def strata_factors(self) -> list[Factor]:
        return []

    @property
    def columns(self) -> list[str]:
        """Those that a row needs for a prediction."""
        strata = (name for factor in self.strata_factors for name in factor.expression.columns)
        return list(dict.fromkeys([*self.encoder.columns, *strata]))

    @property
    def required_columns(self) -> set[str]:
        return self.encoder.required_columns | (set(self.columns) - set(self.encoder.columns))

    def slope_positions(self, parameter: str) -> list[int]:
        return [k for k, (name, term) in enumerate(self.coefficients.labels) if name == parameter and term != INTERCEPT]

    def parameter_name(self, parameter: str) -> str:
        """As a printed table gives it."""
        return parameter

    def require_errors(self, what: str) -> None:
        if self.statistics.lasso:
            raise ValueError(f"A lasso fit has no {what}, as its terms were chosen on the same data. See fit.refit().")

    def null_tests(self) -> dict[str, Test]:
        """That every coefficient is 0, by the names of the tests, where the model has them."""
        return {}

    def last_time(self) -> float | None:
        """The time past which the model says nothing new, if there is one."""
        return None

    def outcome_refits(self, devices: Sequence[jax.Device] | None) -> OutcomeRefits:
        raise ValueError(f"A {self.name} model has no parametric baseline to draw from. Use 'cases' or 'bayesian'.")

    def cohort_curves(self, question: CohortQuestion) -> Standardisation:
        raise ValueError(f"A {self.name} model has no standardised curves.")

    def internal_of(self, coef: np.ndarray) -> np.ndarray:
        """For each draw of the reported coefficients. Only a model that `predicts_from_coefficients` is asked."""
        raise NotImplementedError

    def internal_influence(self) -> np.ndarray:
        """As `influence`, on the internal coefficients. Only a model that `predicts_from_coefficients` is asked."""
        raise NotImplementedError

    @property
    @abstractmethod
    def main_parameter(self) -> str:
        """That on which the formula's covariates act."""

    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def likelihood_kind(self) -> str:
        """In words. Likelihoods of different kinds differ by more than their fit."""

    @abstractmethod
    def ratio_name(self, parameter: str) -> str:
        """What exp(coef) is called for terms on this parameter; empty if it means nothing."""

    @abstractmethod
    def log_ratios(self, kind: str) -> LogRatios:
        """Of hazards ('ph') or times ('aft')."""

    @abstractmethod
    def step_times(self) -> np.ndarray | None:
        """Where survival steps down; None if it is continuous."""

    @abstractmethod
    def predict(self, question: Question, level: float | None) -> pd.DataFrame: ...

    @abstractmethod
    def point_predictor(self, question: Question) -> tuple[Query, PointPredictor]: ...

    @abstractmethod
    def profile(self, position: int) -> Profile: ...

    @abstractmethod
    def refits(self, devices: Sequence[jax.Device] | None) -> Refits: ...

    @abstractmethod
    def influence(self) -> np.ndarray:
        """Each row's unweighted influence on each coefficient."""

    @abstractmethod
    def cumulative_hazard_outcome(self) -> Surv:
        """The fitted rows on the scale of their own cumulative hazard since entry, where they are unit exponentials."""
