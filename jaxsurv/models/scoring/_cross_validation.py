"""`cross_validate`, and its public result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, DataError, DataWarning, Topic, handling, rows_text, warn
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._fitted_rows import FittedRows
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.results._report import Printable, Report, count, number
from jaxsurv.numerics._settings import double_precision

from ._folds import folds_of
from ._measures import Judge, Outcomes, row_counts
from ._risks import checked_times, require_all_causes, scorable
from ._score import score_table


class CrossValidation(Printable):
    """How a model does on rows that it was not fitted to, from `js.cross_validate`.

    Attributes:
        log_likelihood: The out-of-fold log-likelihood, summed over the folds. Higher is better.
        folds: A row for each fold, with its `rows`, its `log_likelihood`, and whether its fit `converged`.
        fold: Each row's fold, indexed as the data were.
        risks: Each row's out-of-fold probability of failure, with a column for each time; None without times. It is NaN
            for a row whose whole stratum is in its fold.
        scores: The table of `js.score` for those risks, with the folds pooled; None without times.
    """

    def __init__(
        self,
        model: FittedModel,
        folds: pd.DataFrame,
        fold: pd.Series,
        risks: pd.DataFrame | None,
        scores: pd.DataFrame | None,
    ) -> None:
        self._title, self._formula = model.title(), model.statistics.formula
        self.log_likelihood = float(folds["log_likelihood"].sum(skipna=False))
        self.folds, self.fold, self.risks, self.scores = folds, fold, risks, scores

    def _report(self) -> Report:
        shown = ["time", "brier", "brier_gain", "auc", "concordance"]
        grids = (
            []
            if self.scores is None
            else [[shown, *([f"{row[0]:g}", *map(number, row[1:])] for row in self.scores[shown].to_numpy())]]
        )
        sizes = f"{count(len(self.folds), 'fold')}, {np.count_nonzero(~self.folds['converged'])} not converged"
        notes = [
            f"Out-of-fold log-likelihood {self.log_likelihood:.2f}",
            "Knots, levels and the scales of terms were learnt from all the rows.",
        ]
        return Report(f"Cross-validation: {self._title}", [self._formula, sizes], grids, notes)


def _refitted(model: FittedModel, fold: np.ndarray) -> Iterator[tuple[FittedModel, np.ndarray, np.ndarray, bool]]:
    """For each fold: a model, its internal coefficients, the weights without the fold, and whether it converged."""
    without, count = lambda k: model.rows.weights * (fold != k), fold.max() + 1
    if model.selection:
        for weights in map(without, range(count)):
            yield (own := model.selection.under(weights)), own.internal, weights, own.converged
        return
    if model.statistics.lasso:
        raise ValueError("A lasso fit that was pickled no longer has the columns that it chose from.")
    refits = model.refits(None)
    for first in range(0, count, size := refits.batch_size()):
        weights = np.array([without(k) for k in range(first, min(first + size, count))])
        found = refits.with_weights(weights)
        yield from zip([model] * len(weights), found.internal, weights, found.converged, strict=True)


def _outcomes_of(rows: FittedRows, units: np.ndarray | None) -> Outcomes:
    y = scorable(rows.y)
    of_any_cause = y if rows.other_causes is None else y._replace(event=y.event | rows.other_causes)
    return Outcomes(of_any_cause, y.event, rows.weight, units, rows.sampled, rows.copies_clusters)


def _held_out_risks(
    model: FittedModel, internal: np.ndarray, weights: np.ndarray, is_out: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """From the refit with these coefficients and weights, as (times, rows that it left out)."""
    new = model.rows.covariates(model.columns)[is_out]
    predictor = model.point_predictor(Question(new, "cumulative_hazard", times))[1]
    hazard = predictor(internal[None], lambda _: weights)[0]
    return -np.expm1(-hazard.T)


def _pooled_scores(outcomes: Outcomes, times: np.ndarray, risks: np.ndarray, rows: FittedRows) -> pd.DataFrame:
    is_unknown = np.isnan(risks).any(axis=0)
    cause = "as happens when a fold holds a whole stratum, whose baseline no refit can then know"
    if is_unknown.all():
        raise DataError(f"No row has an out-of-fold risk, {cause}. Use other folds, or leave out times=.")
    if is_unknown.any():
        positions = np.flatnonzero(is_unknown) if rows.positions is None else rows.positions[is_unknown]
        warn(f"The scores leave out {rows_text(positions)}, with no out-of-fold risk, {cause}.", DataWarning)
    return score_table(Judge(outcomes.take(~is_unknown)), times, {0: risks[:, ~is_unknown]}, False)


def cross_validate(
    fit: RegressionFit,
    folds: int | LabelColumns = 10,
    times: ArrayLike | None = None,
    seed: int = 0,
    *,
    cluster: LabelColumns | None = None,
) -> CrossValidation:
    """Fit a model again without each fold of its rows, and judge it on that fold.

    A fold is left out by giving it weight 0. So whatever the design learns, such as a spline's knots, is learnt from
    all the rows. A Cox model's log-likelihood is Verweij and van Houwelingen's: that of all the rows, less that of the
    rows that were fitted.

    Args:
        fit: A parametric, Cox or Fine–Gray fit that has its rows.
        folds: The number of folds, which share the events evenly; or each row's fold, as a column or one label a row.
        times: The times at which to score the predictions. Without them there is only the log-likelihood.
        seed: The seed that deals the folds.
        cluster: Labels of rows that must stay in one fold; by default, the fit's clusters.

    Returns:
        The out-of-fold log-likelihood, risks and scores.
    """
    if not isinstance(fit, RegressionFit):
        raise TypeError(f"Cross-validation takes a parametric, Cox or Fine–Gray fit, not a {type(fit).__name__}.")
    model, at = model_of(fit), None if times is None else checked_times(times)
    rows = model.rows
    if not model.converged:
        raise ValueError(f"A fit that has not converged cannot be cross-validated. {model.statistics.trouble}")
    if model.frailty and cluster is not None:
        raise ValueError("The folds of a frailty model keep its own clusters whole, so it takes no cluster=.")
    units = rows.cluster if cluster is None else rows.codes(cluster, "cluster")
    fold, found = folds_of(rows, folds, seed, units), []
    if at is not None:
        require_all_causes(model)
        outcomes = _outcomes_of(rows, units)
        Judge(outcomes).check_follow_up(at)
        risks = np.empty((len(at), rows.size))
    with double_precision(), handling(Topic.BEYOND_FOLLOW_UP):
        for k, (own, internal, weights, converged) in enumerate(_refitted(model, fold)):
            whole, fitted = (own.rows.log_likelihood(internal, each) for each in (rows.weights, weights))
            found.append((whole - fitted, bool(converged)))
            if at is not None:
                risks[:, fold == k] = _held_out_risks(own, internal, weights, fold == k, at)
    table = pd.DataFrame(found, columns=["log_likelihood", "converged"]).rename_axis("fold")
    table.insert(0, "rows", row_counts(fold, rows.weight, rows.sampled))
    if failed := np.count_nonzero(~table["converged"]):
        warn(
            f"{failed} of {len(table)} folds' fits did not converge, as when a rare level is left out.",
            ConvergenceWarning,
        )
    labels = pd.Series(fold, rows.index, name="fold")
    if at is None:
        return CrossValidation(model, table, labels, None, None)
    scores = _pooled_scores(outcomes, at, risks, rows)
    return CrossValidation(model, table, labels, pd.DataFrame(risks.T, rows.index, pd.Index(at, name="time")), scores)
