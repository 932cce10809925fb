"""The sample of a regression: its rows and their units. It is made once from the frame, and travels with the fit."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._limits import MOST_COLUMNS, MOST_LASSO_COLUMNS
from jaxsurv.engine._rows import Rows
from jaxsurv.frames._columns import Columns, as_column
from jaxsurv.frames._request import Complete, label_codes, warn_if_one_cluster
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._surv import Surv, refuse

from ._causes import Causes, OneCause, read_causes
from ._encoder import Encoder
from ._request import Request, read
from ._table import snapshot


class Reading(NamedTuple):
    """What a regression has read from a frame in memory."""

    request: Request
    complete: Complete
    labels: pd.Index  # of the complete rows
    data: Frame | None
    causes: Causes | None = None  # if the outcome has them. Its events are then those of one cause.
    encoder: Encoder | None = None  # if these rows are part of a frame, from all of which it was learnt

    def encoded(self, for_lasso: bool = False) -> tuple[Encoder, Rows]:
        if self.encoder is None:
            return Encoder.learn(self.request, self.complete, MOST_LASSO_COLUMNS if for_lasso else MOST_COLUMNS)
        return self.encoder, self.encoder.arrays(self.complete)

    def with_outcome(self, y: Surv) -> "Reading":
        return self._replace(complete=self.complete._replace(y=y))

    def part(self, rows: np.ndarray, encoder: Encoder) -> "Reading":
        return Reading(self.request, self.complete.take(rows), self.labels[rows], None, encoder=encoder)


def read_regression(
    formula: str | Surv | OneCause,
    data: Frame | None,
    missing: str,
    lifetimes: bool = True,
    ancillary: Iterable[str] = (),
    **options: LabelColumns | None,
) -> Reading:
    if not isinstance(formula, OneCause):
        return Reading(*read(formula, data, missing, lifetimes, ancillary, **options), data)
    request, complete, index, causes = read_causes(
        formula.formula, data, missing, formula.censored, ancillary, **options
    )
    position = causes.position(formula.cause)
    complete = complete._replace(y=complete.y._replace(event=causes.codes == position))
    return Reading(replace(request, text=formula.title or request.text), complete, index, data, causes)


def _cluster_labels(reading: Reading) -> pd.DataFrame | None:
    """Fits are paired by the names of these columns, so a series keeps its own."""
    options = reading.complete.options
    labels = options.get("cluster", options.get("frailty"))
    if labels is None:
        return None
    labels = labels.copy()
    given = reading.request.options.get("cluster")
    if isinstance(given, pd.Series) and given.name:
        labels.columns = pd.Index([given.name])
    return labels


@dataclass
class Sample:
    """Each array has one value for each row that was used."""

    y: Surv
    units: Units
    index: pd.Index
    positions: np.ndarray | None  # of the rows in the caller's data; None if all were used
    data: Frame | None  # that data, for columns that the fit did not use; not pickled
    strata: np.ndarray | None = None
    background: np.ndarray | None = None
    other_causes: np.ndarray | None = None  # which rows failed from a competing cause, if the outcome has causes
    cluster_labels: pd.DataFrame | None = None  # by which the units of separate fits are paired
    # Columns for predictions that `data` cannot give: options that were given as values, and all after pickling.
    kept_columns: Columns = field(default_factory=dict)
    kept_frame_size: int | None = None  # of `data`, once pickling has left it behind

    @classmethod
    def of(cls, reading: Reading, weight_type: str | None) -> Self:
        """Whatever might be a view of the caller's data is copied."""
        complete = reading.complete
        units = complete.units(weight_type)
        given_as_values = [role for role in ("offset", "strata") if f"{role}=" in complete.columns]
        return cls(
            y=jax.tree.map(np.array, complete.y),
            units=units,
            index=reading.labels,
            positions=complete.positions,
            data=snapshot(reading.data),
            strata=complete.codes("strata"),
            background=complete.options.get("background_hazard"),
            other_causes=None if reading.causes is None else (reading.causes.codes >= 0) & ~complete.y.event,
            cluster_labels=_cluster_labels(reading),
            kept_columns={role: complete.columns[f"{role}="].copy() for role in given_as_values},
        )

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> np.ndarray:
        return self.units.weights

    @property
    def of_any_cause(self) -> Surv:
        """The outcome, with failures from competing causes as events too."""
        return self.y if self.other_causes is None else self.y._replace(event=self.y.event | self.other_causes)

    def units_by(self, cluster: LabelColumns | None) -> Units:
        """With these clusters in place of the fit's own."""
        if cluster is None:
            return self.units
        labels = self.labels(cluster, "cluster")
        warn_if_one_cluster(labels)
        return replace(self.units, cluster=label_codes(labels)[0], copies_clusters=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"data": None, "kept_frame_size": self._frame_size()}

    def _frame_size(self) -> int | None:
        if self.data is None:
            return self.kept_frame_size
        table = Table(self.data)
        return table.size if table.names else None

    def _used(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Of a frame as long as the caller's. One of any other length is left for the caller to refuse."""
        if self.positions is None or len(frame) <= self.positions[-1] or len(frame) == self.size:
            return frame
        if self._frame_size() not in (None, len(frame)):
            return frame
        return frame.iloc[self.positions].reset_index(drop=True)

    def columns(self, names: list[str]) -> pd.DataFrame:
        """Of the caller's frame, in the rows used."""
        if self.data is None:
            raise ValueError(f"This fit no longer has its frame. In place of {names}, give one value a row.")
        table = Table(self.data)
        return self._used(pd.DataFrame({name: table.column(name) for name in names}))

    def covariates(self, names: list[str]) -> pd.DataFrame:
        """The rows used, as a prediction reads them."""
        from_frame = [name for name in names if name not in self.kept_columns]
        frame = self.columns(from_frame) if from_frame else pd.DataFrame()
        columns = {name: frame[name] for name in from_frame} | self.kept_columns
        return pd.DataFrame({name: columns[name].array for name in names}, pd.RangeIndex(self.size))

    def as_new_rows(self, names: list[str]) -> Frame:
        """The caller's frame if it has these columns, and otherwise the rows used, beside its other columns."""
        if self.data is not None and not self.kept_columns:
            return self.data
        others = [] if self.data is None else Table(self.data).names
        return self.covariates(list(dict.fromkeys([*names, *others]))).set_axis(self.index)

    def detached(self, names: list[str]) -> Self:
        """Without the caller's frame, but for these columns."""
        detached = copy.copy(self)  # which goes through __getstate__
        if self.data is not None:
            covariates = self.covariates(names)
            detached.kept_columns = {name: covariates[name] for name in names}
        return detached

    def labels(self, value: LabelColumns, role: str) -> pd.DataFrame:
        """For the rows used, from column names or from one label a row."""
        if isinstance(value, str) or (
            isinstance(value, list) and len(value) < self.size and all(isinstance(v, str) for v in value)
        ):
            frame = self.columns([value] if isinstance(value, str) else list(map(str, value)))
        else:
            whole = None if self.data is None else Table(self.data).labels
            common_labels({"the data": whole, f"{role}=": row_labels(value)})
            common_labels(
                {
                    "the fitted rows": None if whole is None and self.data is not None else self.index,
                    f"{role}=": row_labels(value),
                }
            )
            frame = self._used(pd.DataFrame({role: as_column(value)}))
        if len(frame) != self.size:
            raise DataError(f"{role}= has {len(frame):,} labels for {self._frame_size() or self.size:,} rows.")
        refuse(frame.isna().any(axis=1).to_numpy(), f"{role}= is missing in {{rows}}.", self.positions)
        return frame

    def codes(self, value: LabelColumns, role: str) -> np.ndarray:
        return label_codes(self.labels(value, role))[0]
