"""Outcomes in groups, as the nonparametric estimators take them: the formula's right side names the groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn
from jaxsurv.frames._encoder import NewRows
from jaxsurv.frames._factors import Factor, category_values, in_declared_order, sorted_levels
from jaxsurv.frames._levels import ColumnType, column_types
from jaxsurv.frames._request import Complete, Request, label_codes, read
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.frames.formula._categories import Categories
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._surv import Surv, refuse
from jaxsurv.models.results._statistics import reading_of_weights, weight_notes


class Grouped(NamedTuple):
    formula: str
    y: Surv
    weight: np.ndarray | None
    codes: np.ndarray | None
    labels: pd.DataFrame  # a row for each group
    factors: list[Factor]
    complete: Complete
    cluster: np.ndarray | None
    sampled: bool
    types: dict[str, ColumnType]

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weight is None else self.weight

    @property
    def group(self) -> np.ndarray:
        return np.zeros(len(self.y), np.intp) if self.codes is None else self.codes

    @property
    def is_robust(self) -> bool:
        """Whether errors come from each row's influence."""
        return self.sampled or self.cluster is not None

    @property
    def notes(self) -> list[str]:
        weights = weight_notes(reading_of_weights(self.weight is not None, self.sampled, "robust"))
        return ["Standard errors are clustered (infinitesimal jackknife)."] * (self.cluster is not None) + weights


def _group_values(expression: Expression, complete: Complete) -> tuple[pd.Series, Factor]:
    factor = Factor(expression)
    value = expression.evaluate(complete.columns, factor.state)
    values = category_values(value)
    if not expression.is_column:
        refuse(values.isna().to_numpy(), f"{expression.name!r} is undefined in {{rows}}.", complete.positions)
    if isinstance(value, Categories) and value.reference is not None:
        values = pd.Series(pd.Categorical(values, in_declared_order(value, sorted_levels(values)[1], expression.name)))
    return values, factor


def _warn_of_groups_in_one_cluster(group: np.ndarray, cluster: np.ndarray, labels: pd.DataFrame) -> None:
    """Each curve is estimated apart, so its errors need several clusters of its own."""
    one_cluster_of_group = np.zeros(len(labels), cluster.dtype)
    one_cluster_of_group[group] = cluster
    rows_in_others = np.bincount(group[cluster != one_cluster_of_group[group]], minlength=len(labels))
    lone = labels[rows_in_others == 0]
    if len(lone):
        names = [", ".join(f"{name}={value}" for name, value in row.items()) for row in lone.to_dict("records")]
        warn(
            f"These groups each lie in one cluster, so their standard errors are 0 and mean nothing: {listed(names)}.",
            DataWarning,
        )


def grouped(request: Request, complete: Complete, weight_type: str | None, strata_are_groups: bool) -> Grouped:
    strata = request.options.get("strata") if strata_are_groups else None
    found = [
        _group_values(e, complete)
        for e in dict.fromkeys([*request.factors, *(strata if isinstance(strata, list) else [])])
    ]
    codes, labels = None, pd.DataFrame(index=range(1))
    if found:
        codes, labels = label_codes(pd.DataFrame({factor.expression.name: values for values, factor in found}))
    factors = [replace(factor, levels=sorted_levels(labels[factor.expression.name])[1]) for _, factor in found]
    weight, types = complete.options.get("weights"), column_types(request.expressions, complete.columns)
    cluster = complete.codes("cluster")
    if codes is not None and cluster is not None and cluster.any():  # reading has warned of one cluster in all
        _warn_of_groups_in_one_cluster(codes, cluster, labels)
    return Grouped(
        request.text,
        complete.y,
        weight,
        codes,
        labels,
        factors,
        complete,
        cluster,
        Units.of(complete.size, weight, weight_type, None).sampled,
        types,
    )


def read_groups(
    formula: str | Surv,
    data: Frame | None,
    missing: str,
    weight_type: str | None = None,
    **options: LabelColumns | None,
) -> Grouped:
    """Unless `strata` is among the options, a term strata(...) names groups, as in R's survfit."""
    request, complete, _ = read(formula, data, missing, True, (), **{"strata": None} | options)
    return grouped(request, complete, weight_type, "strata" not in options)


def groups_of(new: NewRows, factors: list[Factor], labels: pd.DataFrame) -> np.ndarray:
    """The position among the `labels` of each complete new row."""
    if not (factors and new.count):
        return np.zeros(new.count, np.intp)
    asked = [factor.values(new.columns, new.count, new.complete) for factor in factors]
    known = [factor.encode(labels[factor.expression.name], len(labels), None) for factor in factors]
    groups = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(asked))
    refuse(groups < 0, "There is no curve for the combination of groups in {rows}.", new.complete)
    return groups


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
