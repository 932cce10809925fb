"""Sums of risks over risk sets. A term is exp(its row's linear predictor − its point's scale)."""

import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.likelihood._spans import ExactSpans
from jaxsurv.numerics._either import added, module_of, pick, replaced

from ._risk_sets import SortedRows


class Risks:
    """By running sums, with a scale of 0. Values may have leading axes that broadcast against those of `eta`."""

    scale: np.ndarray | None = None

    def __init__(self, rows: SortedRows, eta: EitherArray) -> None:
        self._rows, self._risk = rows, module_of(eta).exp(eta)
        if len(rows.idle) and rows.lingering is None:
            self._risk = replaced(self._risk, rows.idle, 0.0)

    def at_exit(self, rows: EitherArray) -> EitherArray:
        """The terms of these rows at their last points."""
        return pick(self._risk, rows)

    def at_points(self, values: EitherArray, axes: int = 0) -> EitherArray:
        """Of each row's term times its value, which is 1 for None. Values have `axes` of their own before the last."""
        risk, late = self._risk[(..., *[None] * axes, slice(None))], self._rows.lingering
        terms = risk if values is None else risk * values
        kept = (
            None if late is None else late.point_factor * late.spans.at_points(pick(terms, late.rows) * late.row_factor)
        )
        sums = self._rows.spans.at_points(terms, spare=values is not None)
        return sums if kept is None else sums + kept

    def for_rows(self, values: EitherArray) -> EitherArray:
        sums, late = self._rows.spans.for_rows(values), self._rows.lingering
        if late is not None:
            sums = added(sums, late.rows, late.row_factor * late.spans.for_rows(values * late.point_factor))
        sums *= self._risk
        return sums

    def doubtful(self, totals: EitherArray) -> EitherArray:
        """For each point, whether its total is out of range or has lost its digits."""
        return ~((totals > 1e-100) & (totals < 1e100)) | self._rows.spans.cancels(totals)


class ExactRisks(Risks):
    """For one set of coefficients, on the host. Each point's scale is the greatest predictor in its risk set."""

    def __init__(self, rows: SortedRows, eta: np.ndarray, weight: np.ndarray | None) -> None:
        self._rows, self._eta = rows, eta if weight is None else np.where(weight > 0, eta, -np.inf)
        scale, late = rows.spans.greatest(self._eta), rows.lingering
        if late is not None:
            scale = np.maximum(scale, late.spans.greatest(self._eta[late.rows]))
        self.scale = self._scale = np.where(scale == -np.inf, 0.0, scale)
        self._spans = ExactSpans(rows.spans, self._eta, self._scale)
        self._late = (
            None
            if late is None
            else ExactSpans(late.spans, self._eta[late.rows] + np.log(late.row_factor), self._scale)
        )

    def at_exit(self, rows: np.ndarray) -> np.ndarray:
        return np.exp(self._eta[rows] - self._scale[self._rows.spans.stop[rows] - 1])

    def at_points(self, values: np.ndarray | None, axes: int = 0) -> np.ndarray:
        values, late = np.ones(len(self._eta)) if values is None else values, self._rows.lingering
        sums = self._spans.at_points(values)
        return sums + late.point_factor * self._late.at_points(values[..., late.rows]) if late and self._late else sums

    def for_rows(self, values: np.ndarray) -> np.ndarray:
        sums, late = self._spans.for_rows(values), self._rows.lingering
        return added(sums, late.rows, self._late.for_rows(values * late.point_factor)) if late and self._late else sums

    def doubtful(self, totals: np.ndarray) -> np.ndarray:
        return np.zeros(totals.shape, bool)
