"""Outcomes in groups, as the nonparametric estimators take them: the formula's right side names the groups."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.frames._factors import Factor, category_values, sorted_levels
from jaxsurv.frames._request import Complete, label_codes, read
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._surv import Surv, refuse


class Grouped(NamedTuple):
    formula: str
    y: Surv
    weight: np.ndarray | None
    codes: np.ndarray | None
    labels: pd.DataFrame  # a row for each group
    factors: list[Factor]
    complete: Complete

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weight is None else self.weight

    @property
    def group(self) -> np.ndarray:
        return np.zeros(len(self.y), np.intp) if self.codes is None else self.codes


def read_groups(
    formula: str | Surv,
    data: Frame | None,
    missing: str,
    weights: NumberColumn | None,
    strata: LabelColumns | None = None,
) -> Grouped:
    request, complete, _ = read(formula, data, missing, strata=strata, weights=weights)
    values = pd.DataFrame({e.name: category_values(e.evaluate(complete.columns, {})) for e in request.factors})
    codes, labels = None, pd.DataFrame(index=range(1))
    if request.factors:
        for e in request.factors:
            if not e.is_column:
                refuse(values[e.name].isna().to_numpy(), f"{e.name!r} is undefined in {{rows}}.", complete.positions)
        codes, labels = label_codes(values)
    factors = [Factor(e, sorted_levels(labels[e.name])[1]) for e in request.factors]
    return Grouped(request.text, complete.y, complete.options.get("weights"), codes, labels, factors, complete)


def with_labels(labels: pd.DataFrame, group: np.ndarray, columns: Mapping[str, np.ndarray | pd.Series]) -> pd.DataFrame:
    """A table whose first columns name each row's group."""
    if clash := set(labels.columns) & set(columns):
        raise DataError(
            f"A grouping column cannot be called {clash.pop()!r}, which is a column of the result. Rename it."
        )
    return pd.DataFrame({name: labels[name].array.take(group) for name in labels.columns} | dict(columns), copy=False)


def group_names(labels: pd.DataFrame) -> list[str]:
    return [
        ", ".join(f"{name} = {labels[name].iloc[k]}" for name in labels.columns) or "all" for k in range(len(labels))
    ]
