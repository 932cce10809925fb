"""`cross_validate`, and its public result."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, DataError, DataWarning, Topic, handling, rows_text, warn
from jaxsurv.frames._joint_sample import JointSample, positions_of
from jaxsurv.frames._sample import Sample
from jaxsurv.frames._spells import subjects_of
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.results._report import Printable, Report, count, number
from jaxsurv.models.states._multistate import MultiState, process_of
from jaxsurv.numerics._settings import double_precision

from ._folds import folds_of, is_count
from ._measures import Judge, row_counts
from ._risks import checked_times
from ._score import score_table
from ._trial import Trial, with_episodes_joined
from ._validated import Refit, Scored, Validated, ValidatedRegression, ValidatedStates, refits_without


class CrossValidation(Printable):
    """How a model does on rows that it was not fitted to, from `js.cross_validate`.

    Attributes:
        log_likelihood: The out-of-fold log-likelihood, summed over the folds. Higher is better.
        folds: A row for each fold, with its `rows`, its `log_likelihood`, and whether its fit `converged`.
        fold: Each row's fold, indexed as the data were. For a multi-state model they are the rows of its first fit.
        risks: Each row's out-of-fold probability of failure, with a column for each time; None without times. It is NaN
            for a row whose whole stratum is in its fold.
        scores: The table of `js.score` for those risks, with the folds pooled; None without times.
    """

    def __init__(
        self,
        model: Validated,
        folds: pd.DataFrame,
        fold: pd.Series,
        risks: pd.DataFrame | None,
        scores: pd.DataFrame | None,
    ) -> None:
        self._title = model.title
        self._formulas = model.formulas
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
        return Report(f"Cross-validation: {self._title}", [*self._formulas, sizes], grids, notes)


def _with_spells_whole(joint: JointSample, scored: Scored) -> JointSample:
    """Scores need one risk for the episodes of a spell, so those are dealt as one unit."""
    y = scored.outcomes.y
    if y.entry is None or joint.units.cluster is not None:
        return joint
    covariates = [pd.factorize(values)[0] for _, values in scored.covariates.items()]
    spell = joint.units.size + subjects_of(y, [*covariates, scored.outcomes.units.weights])
    unit = np.arange(joint.units.size)
    unit[joint.source[scored.rows]] = spell
    return joint._replace(units=joint.units.joining(np.unique(unit, return_inverse=True)[1]))


def _pooled_scores(scored: Scored, times: np.ndarray, risks: np.ndarray, sample: Sample) -> pd.DataFrame:
    is_unknown = np.isnan(risks).any(axis=0)
    cause = "as happens when a fold holds a whole stratum, whose baseline no refit can then know"
    if is_unknown.all():
        raise DataError(f"No row has an out-of-fold risk, {cause}. Use other folds, or leave out times=.")
    if is_unknown.any():
        positions = positions_of(sample)[scored.rows[is_unknown]]
        warn(f"The scores leave out {rows_text(positions)}, with no out-of-fold risk, {cause}.", DataWarning)
    known = np.flatnonzero(~is_unknown)
    trial = with_episodes_joined(Trial(scored.outcomes.take(known), times, {0: risks[:, known]}))
    return score_table(Judge(trial.outcomes), times, trial.risks, False)


def _held_out_log_likelihood(refit: Refit) -> float:
    solution = refit.model.solution
    of_all_rows = solution.log_likelihood(refit.internal, refit.model.sample.weights)
    return of_all_rows - solution.log_likelihood(refit.internal, refit.weights)


def _validated(fit: RegressionFit | MultiState, cluster: LabelColumns | None, cause: Hashable) -> Validated:
    if not isinstance(fit, RegressionFit | MultiState):
        raise TypeError(
            "Cross-validation takes a parametric, Cox or Fine–Gray fit, or a multi-state model, "
            f"not a {type(fit).__name__}."
        )
    validated = (
        ValidatedStates(process_of(fit), cluster, cause)
        if isinstance(fit, MultiState)
        else ValidatedRegression(model_of(fit), cluster, cause)
    )
    for model in validated.models:
        if not model.converged:
            raise ValueError(f"A fit that has not converged cannot be cross-validated. {model.statistics.trouble}")
    return validated


def cross_validate(
    fit: RegressionFit | MultiState,
    folds: int | LabelColumns = 10,
    times: ArrayLike | None = None,
    seed: int = 0,
    *,
    cluster: LabelColumns | None = None,
    cause: Hashable = None,
) -> CrossValidation:
    """Fit a model again without each fold of its rows, and judge it on that fold.

    A fold is left out by giving it weight 0. So whatever the design learns, such as a spline's knots, is learnt from
    all the rows. A Cox model's log-likelihood is Verweij and van Houwelingen's: that of all the rows, less that of the
    rows that were fitted. That of a multi-state model is the sum over its fits.

    Args:
        fit: A parametric, Cox or Fine–Gray fit, or a multi-state model, that has its rows.
        folds: The number of folds, which share the events evenly; or each row's fold, as a column or one label a row.
        times: The times at which to score the predictions. Without them there is only the log-likelihood.
        seed: The seed that deals the folds.
        cluster: Labels of rows that must stay in one fold; by default, the fit's clusters.
        cause: With competing risks, the cause whose incidence is scored.

    Returns:
        The out-of-fold log-likelihood, risks and scores.
    """
    validated = _validated(fit, cluster, cause)
    joint = validated.joint
    at = None if times is None else checked_times(times)
    if at is not None:
        for model in validated.models:
            model.require(Trait.SCORES)
        scored = validated.scored()
        scored.outcomes.require_entry_before(at)
        Judge(scored.outcomes).check_follow_up(at)
        risks = np.empty((len(at), len(scored.rows)))
        joint = _with_spells_whole(joint, scored) if is_count(folds) else joint

    of_every_row = folds_of(joint, folds, seed, validated.with_other_causes)
    fold_count = of_every_row.max() + 1
    each_fold = joint.apart(of_every_row)
    fold = each_fold[0]
    results = []
    with double_precision(), handling(Topic.BEYOND_FOLLOW_UP):
        each_refits = map(refits_without, validated.models, each_fold, [fold_count] * len(each_fold))
        for k, refits in enumerate(zip(*each_refits, strict=True)):
            results.append((sum(map(_held_out_log_likelihood, refits)), all(refit.converged for refit in refits)))
            if at is None:
                continue
            is_out = fold[scored.rows] == k
            if is_out.any():
                risks[:, is_out] = validated.risks(refits, scored.covariates[is_out], at, scored.outcomes.start)

    sample = joint.samples[0]
    table = pd.DataFrame(results, columns=["log_likelihood", "converged"]).rename_axis("fold")
    sizes = row_counts(fold, sample.units)
    table.insert(0, "rows", np.pad(sizes, (0, fold_count - len(sizes))))
    failed = np.count_nonzero(~table["converged"])
    if failed:
        warn(
            f"{failed} of {len(table)} folds' fits did not converge, as when a rare level is left out.",
            ConvergenceWarning,
        )
    labels = pd.Series(fold, sample.index, name="fold")
    if at is None:
        return CrossValidation(validated, table, labels, None, None)
    risk_table = pd.DataFrame(risks.T, sample.index[scored.rows], pd.Index(at, name="time"))
    return CrossValidation(validated, table, labels, risk_table, _pooled_scores(scored, at, risks, sample))
