"""A graph of fitted transitions: what every way of solving it has in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, listed, warn
from jaxsurv._limits import require_memory
from jaxsurv.frames._causes import CauseCoding
from jaxsurv.frames._encoder import complete_table, first_equal_rows
from jaxsurv.frames._factors import Encoded
from jaxsurv.frames._joint_sample import JointSample
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.inference._intervals import INTERVAL_COLUMNS, Limits, critical_value, named_columns
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._query import SetWeights, check_quantity, numbers
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation
from jaxsurv.processes._graph import Graph, position_of

from ._joint_errors import UnitInfluence, joint_variance, unit_influences
from ._pairing import Exits, pairing_of, warn_if_unpaired
from ._question import QUANTITIES, StateQuestion, state_columns, state_keys


class NewSubjects(NamedTuple):
    """Rows to predict for, and the layout of their table."""

    rows: Table  # the complete ones
    size: int
    complete: np.ndarray | None
    keys: dict[str, np.ndarray]

    def frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """From arrays of shape (complete rows, states, times)."""
        width = len(self.keys["time"])
        table = {"row": np.repeat(np.arange(self.size), width)} | {
            name: np.tile(own, self.size) for name, own in self.keys.items()
        }
        for name, values in columns.items():
            whole = np.full((self.size, width), np.nan)
            whole[slice(None) if self.complete is None else self.complete] = values.reshape(-1, width)
            table[name] = whole.reshape(-1)
        return pd.DataFrame(table | {"state": pd.Series(table["state"], dtype=object)}, copy=False)


class Process(ABC):
    """A fit may serve several transitions. Separate fits are independent, unless they share units."""

    shares_frame = False  # whether all the fits are known to be of one frame, so that positions pair their rows

    def __init__(self, states: list[Hashable], graph: Graph, clock: str, models: Sequence[FittedModel]) -> None:
        self.states, self.graph, self.clock = states, graph, clock
        self.models = list({id(model): model for model in models}.values())
        self.model_of = [self.models.index(model) for model in models]  # for each transition
        self.columns = list(dict.fromkeys(name for model in models for name in model.columns))
        self.required_columns = {name for model in models for name in model.required_columns}
        self.internal = np.concatenate([model.internal for model in self.models])

    @property
    def coding(self) -> CauseCoding | None:
        """That of the causes, if one call of `competing_risks` could have made all the fits."""
        codings = {model.statistics.coding for model in self.models}
        return codings.pop() if len(codings) == 1 else None

    @property
    def title(self) -> str:
        return "Competing risks model" if self.is_competing else f"Multi-state model, {self.clock} clock"

    @property
    def is_competing(self) -> bool:
        return len(set(self.graph.sources)) == 1

    @property
    def has_errors(self) -> bool:
        return not any(model.statistics.lasso for model in self.models)

    @property
    def _exits(self) -> Exits:
        positions = [{self.model_of[k] for k in self.graph.exits(state)} for state in range(self.graph.size)]
        return [[self.models[k] for k in sorted(of_state)] for of_state in positions]

    @cached_property
    def unit_influences(self) -> list[UnitInfluence | None] | None:
        pairing = pairing_of(self.models, self._exits, self.shares_frame) if self.has_errors else {}
        return unit_influences(self.models, pairing)

    def warn_if_unpaired(self) -> None:
        if self.has_errors:
            warn_if_unpaired(self.models, self._exits, self.shares_frame)

    def joint_sample(self, cluster: LabelColumns | None) -> JointSample:
        return JointSample.of([model.sample for model in self.models], self.shares_frame, cluster)

    def with_models(self, models: Sequence[FittedModel]) -> Self:
        """The same graph, with another fit in the place of each."""
        return type(self)(self.states, self.graph, self.clock, [models[k] for k in self.model_of])

    def variance_of(self, derivatives: Sequence[np.ndarray]) -> np.ndarray:
        """Of each quantity, from the derivatives of each fit as (entries, quantities)."""
        return joint_variance(self.models, self.unit_influences, derivatives)

    @property
    def derivative_sizes(self) -> list[int]:
        """For each fit, how many coefficients and steps a quantity has derivatives in."""
        steps = [len(model.baseline.time) if isinstance(model, CoxModel) else 0 for model in self.models]
        return [len(model.internal) + count for model, count in zip(self.models, steps, strict=True)]

    def _distinct(self, rows: Table) -> tuple[Table, np.ndarray]:
        """One of each set of rows that no fit can tell apart, and each row's position among those.

        Each block of rows is solved on a mesh of its own. Equal rows in two blocks would differ by its error.
        """
        if rows.size < 2:
            return rows, np.arange(rows.size)
        columns: list[Encoded] = []
        for model in self.models:
            strata_columns = tuple(name for factor in model.strata_factors for name in factor.expression.columns)
            new = model.encoder.new_rows(rows, strata_columns)
            columns += new.numbers
            columns += [factor.values(new.columns, new.count, None) for factor in model.strata_factors]
        first, position = np.unique(first_equal_rows(columns, rows.size), return_inverse=True)
        return rows.take(first), position

    def apart(self, sets: np.ndarray) -> list[np.ndarray]:
        """Each model's own part of some sets of all the internal coefficients."""
        return np.split(sets, np.cumsum([len(model.internal) for model in self.models])[:-1], axis=-1)

    @abstractmethod
    def with_variances(self, rows: Table, question: StateQuestion) -> tuple[np.ndarray, np.ndarray]:
        """Each as (rows, states, times)."""

    @abstractmethod
    def estimates(
        self, rows: Table, question: StateQuestion, sets: np.ndarray, refits: SetWeights
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """In parts, as (sets, rows, states, times). `refits` gives all the models' weights, joined."""

    @abstractmethod
    def sums(self, rows: Table, weight: np.ndarray, question: StateQuestion) -> np.ndarray:
        """Over the rows, as (value and derivatives, states, times)."""

    @abstractmethod
    def next_moves(
        self, rows: Table, members: np.ndarray, state: int, clock: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows in a state at these times on its clock: draws of when they leave it, and by which transition."""

    def question(
        self,
        quantity: str,
        times: ArrayLike | None,
        start: Hashable,
        given: float,
        entered: float | None,
        discount: float,
    ) -> StateQuestion:
        check_quantity(quantity, QUANTITIES)
        first = 0 if start is None else position_of(start, self.states)
        if times is None or np.ndim(times) > 1 or isinstance(times, str) or np.ndim(given) or isinstance(given, str):
            raise TypeError("A multi-state model needs times=, a list for all rows, and takes one number as given=.")
        at, given = numbers(np.atleast_1d(times), "times"), float(numbers(given, "given"))
        if entered is not None and self.clock != "reset":
            raise ValueError("entered= is for a reset clock.")
        is_fresh = self.clock == "reset" and first in self.graph.targets
        entered = given * is_fresh if entered is None else float(numbers(entered, "entered"))
        if not (len(at) and 0 <= entered <= given <= at.min() and at.max() < np.inf):
            raise ValueError("Times must be finite, and in the order 0 ≤ entered ≤ given ≤ times.")
        if not 0 <= discount < np.inf or (discount and quantity != "time_in_state"):
            raise ValueError("discount= is a rate that is not negative, and is for 'time_in_state'.")
        if quantity == "incidence" and self.graph.has_later_exits(first):
            raise ValueError("A state that is entered can be left again, so ask for 'occupancy' and not 'incidence'.")
        shown = (
            [self.graph.targets[k] for k in self.graph.exits(first)]
            if quantity == "incidence"
            else range(len(self.states))
        )
        return StateQuestion(
            at, first, given, entered, float(discount) if quantity == "time_in_state" else None, list(shown)
        )

    def subjects(self, new: Frame | None, question: StateQuestion, incomplete: str = "give NaN") -> NewSubjects:
        if new is None and self.columns:
            raise TypeError(f"Give the rows to predict for, with the columns {listed(self.columns, 12)}.")
        table = Table({} if new is None else new)
        require_memory(8 * table.size * len(self.states) * len(question.times), f"A prediction for {table.size:,} rows")
        rows, complete = complete_table(table, self.columns, self.required_columns, {}, incomplete)
        return NewSubjects(
            rows, table.size, complete, state_keys([self.states[k] for k in question.shown], question.times)
        )

    def point_values(self, rows: Table, question: StateQuestion, sets: np.ndarray, refits: SetWeights) -> np.ndarray:
        rows, position = self._distinct(rows)
        found = np.empty((len(sets), rows.size, len(question.shown), len(question.times)))
        for members, own, values in self.estimates(rows, question, sets, refits) if rows.size else ():
            found[members, own] = values[:, :, question.shown]
        return np.clip(found, 0, 1 if question.most is None else question.most)[:, position]

    def predict(self, new: Frame | None, question: StateQuestion, level: float | None) -> pd.DataFrame:
        z, subjects = critical_value(0.95 if level is None else level), self.subjects(new, question)
        if level is None or not subjects.rows.size or not self.has_errors:
            estimate = self.point_values(subjects.rows, question, self.internal[None], lambda _: None)[0]
            variance = 0 * estimate
        else:
            rows, position = self._distinct(subjects.rows)
            estimate, variance = (own[:, question.shown][position] for own in self.with_variances(rows, question))
        warn_if_unsolved(estimate)
        columns = state_columns(estimate, np.sqrt(np.maximum(variance, 0)), z, question.most)
        return self._unless_lasso(subjects.frame(named_columns(columns, level)), level)

    def standardised(self, cohort: CohortQuestion, question: StateQuestion, level: float | None) -> pd.DataFrame:
        table = StateStandardisation(self, cohort, question).table(level if self.has_errors else None)
        return self._unless_lasso(table, level)

    def _unless_lasso(self, table: pd.DataFrame, level: float | None) -> pd.DataFrame:
        if self.has_errors or level is None:
            return table
        return table.assign(**dict.fromkeys(INTERVAL_COLUMNS[1:], np.nan))


def warn_if_unsolved(estimate: np.ndarray) -> None:
    if np.isnan(estimate).any():
        warn(
            "Some occupancies could not be solved to their tolerance, and are NaN. A hazard may be negative or "
            "undefined, or, on a reset clock, a cycle may be far quicker than the times asked for. "
            "model.simulate can draw histories. In the bootstrap of Cox transitions, a resample may have no row of a "
            "stratum, and so no baseline for it.",
            DataWarning,
        )


class StateStandardisation(Standardisation):
    def __init__(self, process: Process, cohort: CohortQuestion, question: StateQuestion) -> None:
        super().__init__(cohort, process.columns, process.required_columns, process.internal)
        self.process, self.question = process, question

    def sums(
        self, rows: Table, weight: np.ndarray, sets: np.ndarray, refits: SetWeights, derivatives: bool
    ) -> np.ndarray:
        question = self.question
        if derivatives:
            totals = self.process.sums(rows, weight, question)[None]
        else:
            totals = np.zeros((len(sets), 1, len(self.process.states), len(question.times)))
            for members, own, values in self.process.estimates(rows, question, sets, refits):
                totals[members, 0] += np.einsum("krst,r->kst", values, weight[own])
        warn_if_unsolved(totals[:, 0])
        return totals[:, :, question.shown].reshape(*totals.shape[:2], -1)

    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        return self.process.variance_of(np.split(derivatives, np.cumsum(self.process.derivative_sizes)[:-1]))

    def keys(self) -> dict[str, np.ndarray]:
        return state_keys([self.process.states[k] for k in self.question.shown], self.question.times)

    def limits(self, value: np.ndarray, se: np.ndarray, z: float) -> Limits:
        most = self.question.most
        return state_columns(value, se, z, None if most is None else np.tile(most, len(self.question.shown)))[2:]
