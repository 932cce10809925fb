"""The seam between a kind of model and all that builds on it: its public result, resampling, saving and plots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._factors import Factor
from jaxsurv.frames._sample import Sample
from jaxsurv.inference._solution import Replicates, SingleRefits, Solution
from jaxsurv.inference._tests import Test
from jaxsurv.likelihood._surv import Surv

from ._clusters import FrailtyFacts
from ._coefficients import INTERCEPT, Coefficients
from ._query import Query, Question, SetWeights
from ._refusals import Trait, require_compatible, traits_among
from ._standardisation import CohortQuestion, Standardisation
from ._statistics import FitStatistics

# (sets of internal coefficients, their weights) → predictions, as (sets, rows, values a row)
PointPredictor = Callable[[np.ndarray, SetWeights], np.ndarray]
# The gradients of some quantities, a column each → each fitted row's unweighted influence, as (rows, quantities).
# A gradient is in the internal coefficients, and then in the steps of any baseline.
InfluenceFunction = Callable[[np.ndarray], np.ndarray]


class Selection(Protocol):
    @property
    def columns(self) -> list[str]:
        """Those of the data that the lasso chose from."""

    def under(self, weights: np.ndarray) -> "FittedModel":
        """The lasso's choice for other weights of the rows, at a strength in proportion to their sum."""

    def refitted(self) -> "FittedModel":
        """The ordinary fit of the chosen terms."""


class LogRatios(NamedTuple):
    terms: list[str]
    values: np.ndarray
    jacobian: np.ndarray  # in the coefficients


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


_Kept = TypeVar("_Kept")


def required(kept: _Kept | None) -> _Kept:
    if kept is None:
        raise ValueError(
            "This needs the rows that were fitted, which a saved model or a fit to a js.scan does not hold."
        )
    return kept


class FittedModel(ABC):
    """The state behind a public result. A new kind of regression model subclasses it."""

    kind: ClassVar[str]  # as a saved model names it
    name: ClassVar[str] = "parametric"  # as a message does
    likelihood_name: ClassVar[str] = "Log-likelihood"
    standardises: ClassVar[bool] = False
    traits_of_kind: ClassVar[set[Trait]] = set()
    predicts_from_coefficients: ClassVar[bool] = False  # alone, without a baseline estimated beside them
    default_quantity: ClassVar[str] = "survival"
    trusted = True  # if not, it came from a file, and its outcome must pass the gate before it is evaluated
    frailty: FrailtyFacts | None = None
    selection: "Selection | None" = None  # what a lasso chose from
    # A saved model, or a fit to a scan, has neither of these.
    kept_sample: Sample | None = None
    kept_solution: Solution | None = None

    def __init__(
        self,
        coefficients: Coefficients,
        statistics: FitStatistics,
        encoder: Encoder,
        internal: np.ndarray,
        internal_covariance: np.ndarray,
    ) -> None:
        """`internal` holds the coefficients in the form that predictions use."""
        self.coefficients = coefficients
        self.statistics = statistics
        self.encoder = encoder
        self.internal = internal
        self.internal_covariance = internal_covariance

    def __getstate__(self) -> dict[str, object]:
        sample = self.kept_sample and self.kept_sample.detached(self.columns)
        return vars(self) | {"selection": None, "kept_sample": sample}

    @property
    def sample(self) -> Sample:
        return required(self.kept_sample)

    @property
    def solution(self) -> Solution:
        return required(self.kept_solution)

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
    def columns_of_refits(self) -> list[str]:
        """Those that a refit may need. Under other weights, a lasso chooses other terms."""
        return list(dict.fromkeys([*self.columns, *(self.selection.columns if self.selection else [])]))

    @property
    def required_columns(self) -> set[str]:
        return self.encoder.required_columns | (set(self.columns) - set(self.encoder.columns))

    def slope_positions(self, parameter: str) -> list[int]:
        return [k for k, (name, term) in enumerate(self.coefficients.labels) if name == parameter and term != INTERCEPT]

    def parameter_name(self, parameter: str) -> str:
        """As a printed table gives it."""
        return parameter

    @property
    def traits(self) -> set[Trait]:
        """Those by which something may be refused."""
        statistics = self.statistics
        sample = self.kept_sample
        weight = sample and sample.units.weight
        return self.traits_of_kind | traits_among(
            {
                Trait.FRAILTY: self.frailty,
                Trait.LASSO: statistics.lasso,
                Trait.PENALTY: statistics.penalty,
                Trait.ROBUST: statistics.errors != "model",
                Trait.BACKGROUND: statistics.relative,
                Trait.WEIGHTS: weight is not None and np.any(weight != 1),
                Trait.RIGHT_TRUNCATION: sample and sample.y.right_truncation is not None,
                Trait.EDGE: self.kept_solution and self.kept_solution.objective.on_edge,
            }
        )

    def require(self, *asked: Trait, what: str = "") -> None:
        """Raises the refusal that the table has for this model and what is asked of it, if there is one."""
        require_compatible({*self.traits, *asked}, what, self.name)

    def require_errors(self, what: str) -> None:
        self.require(Trait.ERRORS, what=what)

    def null_tests(self) -> dict[str, Test]:
        """That every coefficient is 0, by the names of the tests, where the model has them."""
        return {}

    def last_time(self) -> float | None:
        """The time past which the model says nothing new, if there is one."""
        return None

    def refits(self, devices: Sequence[jax.Device] | None) -> Refits:
        self.require(Trait.REFITS, *traits_among({Trait.DEVICES: devices is not None}))
        return self.batched_refits(devices) or SingleRefits(self.solution)

    def batched_refits(self, devices: Sequence[jax.Device] | None) -> Refits | None:
        """If this kind of model can refit a whole batch at once."""
        return None

    def outcome_refits(self, devices: Sequence[jax.Device] | None) -> OutcomeRefits:
        """Only a model that `predicts_from_coefficients` is asked."""
        raise NotImplementedError

    @abstractmethod
    def cohort_curves(self, question: CohortQuestion) -> Standardisation: ...

    def standardised(self, question: CohortQuestion, level: float | None) -> pd.DataFrame:
        return self.cohort_curves(question).table(level)

    def influence_function(self) -> InfluenceFunction:
        on_internal = self.solution.internal_influence().T
        return lambda gradients: on_internal @ gradients

    def prediction_gradients(self, query: Query, quantity: str) -> Iterator[np.ndarray]:
        """Of each row's values, up to positive factors. A model that `predicts_from_coefficients` is not asked."""
        raise NotImplementedError

    def internal_of(self, coef: np.ndarray) -> np.ndarray:
        """For each draw of the reported coefficients. Only a model that `predicts_from_coefficients` is asked."""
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
    def cumulative_hazard_outcome(self) -> Surv:
        """The fitted rows on the scale of their own cumulative hazard since entry, where they are unit exponentials."""
