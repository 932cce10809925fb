"""Predictions averaged over a cohort, a block of rows at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._limits import require_at_most
from jaxsurv.frames._columns import as_numbers
from jaxsurv.frames._scan import Scan, files_of
from jaxsurv.frames._table import Table
from jaxsurv.likelihood._surv import refuse
from jaxsurv.models.results._fitted_model import CohortQuestion
from jaxsurv.models.results._intervals import (
    critical_value,
    log_limits,
    plain_limits,
    restricted_mean_limits,
    survival_columns,
)
from jaxsurv.models.results._query import check_quantity, numbers

from ._equation import Equation
from ._evaluator import Evaluator

_ROWS_A_SLICE = 2**18


def _as_survival(found: np.ndarray) -> np.ndarray:
    """From cumulative hazards and their derivatives, as (sets, 1 + slots, rows, times)."""
    survival = np.exp(-found[:, :1])
    return np.concatenate([survival, np.where(survival > 0, -survival * found[:, 1:], 0)], axis=1)


class Standardisation:
    """The standardised curves, and their contrasts, as a function of the internal coefficients."""

    def __init__(self, equation: Equation, question: CohortQuestion) -> None:
        data, quantity, times, chosen, contrast, weights = question
        check_quantity(quantity, ("survival", "restricted_mean", "hazard"))
        if times is None or np.ndim(times) > 1:
            raise TypeError("standardise needs a list of times=.")
        at = {
            name: list(values) if isinstance(values, Iterable) and np.ndim(values) else [values]
            for name, values in (chosen or {}).items()
        }
        if unused := [name for name in at if name not in equation.encoder.columns]:
            raise DataError(
                f"{unused[0]!r} is not a variable of the model, whose variables are {equation.encoder.columns}."
            )
        require_at_most(math.prod(map(len, at.values())), 100_000, "at= gives {} combinations")
        self.settings = [dict(zip(at, values, strict=True)) for values in itertools.product(*at.values())]
        if contrast not in (None, "difference", "ratio") or (contrast and len(self.settings) < 2):
            raise ValueError("contrast must be 'difference' or 'ratio', with at least two settings in at=.")
        self.equation, self.data, self.quantity, self.contrast, self.weights = (
            equation,
            data,
            quantity,
            contrast,
            weights,
        )
        self.times = np.atleast_2d(numbers(times, "times"))

    def _tables(self) -> Iterator[Table]:
        needed = [name for name in self.equation.encoder.columns if name not in self.settings[0]]
        needed += [self.weights] if self.weights else []
        if isinstance(self.data, Scan):
            return (table for _, table in files_of(self.data).tables(needed or self.data.columns[:1]))
        return Table(self.data).slices(needed, _ROWS_A_SLICE)

    def _totals(self, zs: np.ndarray, derivatives: bool) -> np.ndarray:
        """Weighted means of shape (coefficient sets, settings, parts, value and derivatives in z, times)."""
        equation, parts = self.equation, ("density", "survival") if self.quantity == "hazard" else (self.quantity,)
        totals = np.zeros((len(zs), len(self.settings), len(parts), 1 + derivatives * zs.shape[1], self.times.shape[1]))
        weight_sums = np.zeros(len(self.settings))
        for table, (k, setting) in ((table, each) for table in self._tables() for each in enumerate(self.settings)):
            new = equation.encoder.new_rows(
                table, (self.weights,) if self.weights else (), setting, "are left out of the mean" if k == 0 else None
            )
            weight = as_numbers(new.columns[self.weights], self.weights) if self.weights else np.ones(new.count)
            refuse(
                ~np.isfinite(weight) | (weight < 0),
                f"{self.weights!r} is negative or infinite in {{rows}}.",
                new.complete,
            )
            weight_sums[k] += weight.sum()
            for j, part in enumerate(parts):
                evaluator = Evaluator(equation, part, self.times, new.count, derivatives, sets=len(zs))
                for rows, designs, offset in equation.blocks(new, evaluator.rows_a_block):
                    for sets, found in evaluator.in_batches(zs, designs, offset, self.times):
                        found = (_as_survival(found) if part == "survival" else found) * weight[rows, None]
                        totals[sets, k, j, 0] += found[:, 0].sum(axis=1)
                        if derivatives:
                            totals[sets, k, j, 1:] += [equation.summed_gradient(own[1:], designs) for own in found]
        if not weight_sums.all():
            raise DataError("There are no complete rows to average over.")
        return totals / weight_sums[:, None, None, None]

    def estimates(self, internal: np.ndarray) -> np.ndarray:
        return self._curves(internal, False)[:, :, 0]

    def _curves(self, zs: np.ndarray, derivatives: bool) -> np.ndarray:
        """Of shape (coefficient sets, curves, value and derivatives in z, times)."""

        def quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            value = top[..., :1, :] / bottom[..., :1, :]
            return np.concatenate([value, (top[..., 1:, :] - value * bottom[..., 1:, :]) / bottom[..., :1, :]], axis=-2)

        totals = self._totals(zs, derivatives)
        with np.errstate(all="ignore"):
            curves = quotient(totals[:, :, 0], totals[:, :, 1]) if self.quantity == "hazard" else totals[:, :, 0]
            if self.contrast == "ratio":
                return quotient(curves[:, 1:], curves[:, :1])
        return curves[:, 1:] - curves[:, :1] if self.contrast else curves

    def frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        settings = self.settings[1:] if self.contrast else self.settings
        labels = pd.DataFrame([setting for setting in settings for _ in self.times[0]])
        values = {"time": np.tile(self.times[0], len(settings))} | {name: v.reshape(-1) for name, v in columns.items()}
        return pd.concat([labels, pd.DataFrame(values)], axis=1)

    def table(self, level: float | None) -> pd.DataFrame:
        z = None if level is None else critical_value(level)
        equation, quantity, contrast = self.equation, self.quantity, self.contrast
        found = self._curves(equation.z[None], z is not None)[0]
        value = found[:, 0]
        if z is None:
            return self.frame({"estimate": value})
        with np.errstate(all="ignore"):
            se = np.sqrt(np.maximum(np.einsum("kit,ij,kjt->kt", found[:, 1:], equation.covariance, found[:, 1:]), 0))
            if contrast == "difference" or (
                not contrast and quantity == "restricted_mean" and equation.parametrisation.family._origin
            ):
                limits = plain_limits(value, se, z)
            elif contrast or quantity == "hazard":
                limits = log_limits(value, se, z)
            elif quantity == "survival":
                limits = survival_columns(-np.log(np.minimum(value, 1)), np.where(se > 0, se / value, 0), z)[2:]
            else:
                limits = restricted_mean_limits(value, se, z, 0.0, self.times)
        return self.frame({"estimate": value, "se": se, "lower": limits[0], "upper": limits[1]})
