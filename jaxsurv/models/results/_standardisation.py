"""Predictions averaged over a cohort, a block of rows at a time, and contrasts of those averages."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError, Topic, handling
from jaxsurv._limits import require_at_most
from jaxsurv.frames._columns import as_numbers
from jaxsurv.frames._encoder import complete_table
from jaxsurv.frames._scan import Scan, files_of
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame
from jaxsurv.inference._intervals import (
    Limits,
    critical_value,
    log_limits,
    plain_limits,
    probability_columns,
    restricted_mean_limits,
)
from jaxsurv.likelihood._surv import refuse

from ._query import SetWeights, numbers

_ROWS_A_SLICE = 2**18


class CohortQuestion(NamedTuple):
    """The arguments of `standardise`."""

    data: Frame | Scan
    quantity: str
    times: ArrayLike | None
    at: Mapping[str, ArrayLike] | None = None
    contrast: str | None = None
    weights: str | None = None


def quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Of values and their derivatives, which lie along the last axis but one."""
    value = top[..., :1, :] / bottom[..., :1, :]
    return np.concatenate([value, (top[..., 1:, :] - value * bottom[..., 1:, :]) / bottom[..., :1, :]], axis=-2)


class Standardisation(ABC):
    """The standardised curves, and their contrasts, as a function of a model's internal coefficients."""

    def __init__(self, question: CohortQuestion, columns: list[str], required: set[str], internal: np.ndarray) -> None:
        """A row needs the `columns`, and is left out if one of those that are `required` is missing."""
        data, self.quantity, times, chosen, self.contrast, self.weights = question
        if times is None or np.ndim(times) > 1:
            raise TypeError("standardise needs a list of times=.")
        at = {
            name: list(values) if isinstance(values, Iterable) and np.ndim(values) else [values]
            for name, values in (chosen or {}).items()
        }
        if unused := [name for name in at if name not in columns]:
            raise DataError(f"{unused[0]!r} is not a variable of the model, whose variables are {columns}.")
        require_at_most(math.prod(map(len, at.values())), 100_000, "at= gives {} combinations")
        self.settings = [dict(zip(at, values, strict=True)) for values in itertools.product(*at.values())]
        if self.contrast not in (None, "difference", "ratio") or (self.contrast and len(self.settings) < 2):
            raise ValueError("contrast must be 'difference' or 'ratio', with at least two settings in at=.")
        self.data, self.times, self._internal = collected(data), np.atleast_2d(numbers(times, "times")), internal
        extra = [self.weights] if self.weights else []
        self._columns, self._required = list(dict.fromkeys([*columns, *extra])), {*required, *extra}

    @abstractmethod
    def sums(
        self, rows: Table, weight: np.ndarray, sets: np.ndarray, refits: SetWeights, derivatives: bool
    ) -> np.ndarray:
        """Weighted sums over complete rows, as (sets of coefficients, ..., value and derivatives, values)."""

    @abstractmethod
    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        """Of each value of one curve."""

    def from_means(self, means: np.ndarray) -> np.ndarray:
        return means

    def keys(self) -> dict[str, np.ndarray]:
        """The columns that name a curve's values."""
        return {"time": self.times[0]}

    def limits(self, value: np.ndarray, se: np.ndarray, z: float) -> Limits:
        if self.quantity == "restricted_mean":
            return restricted_mean_limits(value, se, z, 0.0, self.times)
        return log_limits(value, se, z) if self.quantity == "hazard" else probability_columns(value, se, z)[2:]

    def _tables(self) -> Iterator[Table]:
        needed = [name for name in self._columns if name not in self.settings[0]]
        if isinstance(self.data, Scan):
            return (table for _, table in files_of(self.data).tables(needed or self.data.columns[:1]))
        return Table(self.data).slices(needed, _ROWS_A_SLICE)

    def _curves(self, sets: np.ndarray, refits: SetWeights, derivatives: bool) -> np.ndarray:
        """Of shape (sets of coefficients, curves, value and derivatives, values)."""
        totals: dict[int, np.ndarray] = {}
        weight_sums = np.zeros(len(self.settings))
        for table, (k, setting) in ((table, each) for table in self._tables() for each in enumerate(self.settings)):
            rows, positions = complete_table(
                table, self._columns, self._required, setting, "are left out of the mean" if k == 0 else None
            )
            weight = as_numbers(rows.column(self.weights), self.weights) if self.weights else np.ones(rows.size)
            refuse(
                ~np.isfinite(weight) | (weight < 0), f"{self.weights!r} is negative or infinite in {{rows}}.", positions
            )
            if rows.size:
                weight_sums[k] += weight.sum()
                totals[k] = totals.get(k, 0) + self.sums(rows, weight, sets, refits, derivatives)
        if not weight_sums.all():
            raise DataError("There are no complete rows to average over.")
        with np.errstate(all="ignore"):
            curves = np.stack([self.from_means(totals[k] / total) for k, total in enumerate(weight_sums)], axis=1)
            if self.contrast == "ratio":
                return quotient(curves[:, 1:], curves[:, :1])
        return curves[:, 1:] - curves[:, :1] if self.contrast else curves

    def estimates(self, internal: np.ndarray, refits: SetWeights) -> np.ndarray:
        """For each row of internal coefficients, as (sets, curves, values)."""
        return self._curves(internal, refits, False)[:, :, 0]

    def gradients(self) -> np.ndarray:
        """At the model's own coefficients, as (curves, derivatives, values)."""
        with handling(Topic.INCOMPLETE_NEW_ROWS):  # the estimates have said which rows are left out
            curves = self._curves(self._internal[None], lambda _: None, True)[0]
        return curves[:, 1:]

    def frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        settings, keys = self.settings[1:] if self.contrast else self.settings, self.keys()
        labels = pd.DataFrame([setting for setting in settings for _ in keys["time"]])
        values = {name: np.tile(own, len(settings)) for name, own in keys.items()}
        return pd.concat([labels, pd.DataFrame(values | {name: v.reshape(-1) for name, v in columns.items()})], axis=1)

    def table(self, level: float | None) -> pd.DataFrame:
        """At the model's own coefficients, with delta-method limits."""
        z = None if level is None else critical_value(level)
        found = self._curves(self._internal[None], lambda _: None, z is not None)[0]
        value = found[:, 0]
        if z is None:
            return self.frame({"estimate": value})
        with np.errstate(all="ignore"):
            se = np.sqrt(np.maximum([self.variance(curve[1:]) for curve in found], 0))
            limits = {"difference": plain_limits, "ratio": log_limits}.get(self.contrast or "", self.limits)(
                value, se, z
            )
        return self.frame({"estimate": value, "se": se, "lower": limits[0], "upper": limits[1]})
