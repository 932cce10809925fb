"""`score`: how well models predict the outcomes of some rows."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._concordance import tied_ranks
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._report import Printable
from jaxsurv.runtime._devices import in_threads

from ._measures import Judge, Measure
from ._outcomes import Scorable
from ._risks import read_trial

_MEASURES = ("brier", "auc", "concordance")


def _measured(judge: Judge, risks: np.ndarray, times: np.ndarray) -> tuple[list[list[Measure]], list[float]]:
    """At each time, the measures and Harrell's C. Under proportional hazards, all times share one count of pairs."""
    risks = risks[:, judge.order]
    first = tied_ranks(risks[0])
    shared = judge.pairs_as_first(first)

    def at(k: int) -> tuple[list[Measure], float]:
        pairs = shared if np.array_equal(ranks := tied_ranks(risks[k]), first) else judge.pairs_as_first(ranks)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = [judge.brier(risks[k], times[k]), judge.auc(ranks, times[k]), judge.uno(ranks, pairs, times[k])]
            return found, judge.harrell(pairs)

    measures, harrell = zip(*in_threads(at, range(len(times))), strict=True)
    return list(measures), list(harrell)


def score_table(judge: Judge, times: np.ndarray, models: dict[Hashable, np.ndarray], is_named: bool) -> pd.DataFrame:
    tables = []
    judge.check(times)
    incidence, reference = np.array([judge.incidence(time) for time in times]), None
    for name, risks in models.items():
        measures, harrell = _measured(judge, risks, times)
        reference, columns = reference or measures, {"time": times}
        for k, measure in enumerate(_MEASURES):
            columns[measure] = np.array([own[k].value for own in measures])
            columns[f"{measure}_se"] = np.array([judge.se(own[k].influence) for own in measures])
        brier = columns["brier"]
        with np.errstate(invalid="ignore", divide="ignore"):
            columns |= {"harrell": np.array(harrell), "brier_gain": 1 - brier / (incidence * (1 - incidence))}
        areas = np.cumsum((brier[1:] + brier[:-1]) / 2 * np.diff(times))
        columns["integrated_brier"] = np.append(brier[0], areas / (times[1:] - times[0]))
        for k, measure in enumerate(_MEASURES if len(models) > 1 else ()):
            pairs = [(own[k], first[k]) for own, first in zip(measures, reference, strict=True)]
            columns[f"{measure}_difference"] = np.array([own.value - first.value for own, first in pairs])
            columns[f"{measure}_difference_se"] = np.array(
                [judge.se(own.influence - first.influence) for own, first in pairs]
            )
        tables.append(pd.DataFrame(({"model": [name] * len(times)} if is_named else {}) | columns))
    return pd.concat(tables, ignore_index=True)


def score(
    model: Scorable | Mapping[Hashable, Scorable] | Sequence[Scorable],
    data: Frame | Surv,
    times: ArrayLike,
    *,
    outcome: str | Surv | None = None,
    cause: Hashable = None,
    censored: Hashable = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Score predicted risks on rows whose outcomes are known, with weights for censoring and delayed entry.

    Args:
        model: A fit or a curve; or the probabilities of failure by each time, as a matrix with a row for each outcome;
            or a dictionary or a list of several of those.
        data: The rows, with their covariates and outcomes. Matrices need only the outcomes, as a `Surv` or as
            scikit-survival's array.
        times: Increasing times, up to the end of follow-up.
        outcome: Such as 'Surv(time, event)', or a `Surv`. By default it is that of the fits.
        cause: With competing risks, the cause whose incidence is judged.
        censored: With competing risks, the value that means no event. By default it is that of the fits.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' or 'sampling'. By default weights are frequencies if all are whole.
        cluster: Labels of dependent rows, for the standard errors.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        A row for each `time`, with `brier`, `auc` and Uno's `concordance` up to it, and an error such as `auc_se` for
            each. `harrell` is Harrell's C over all follow-up, `brier_gain` the share of the Brier score that is saved
            over a model with no covariates, and `integrated_brier` the mean Brier score since the first time. With
            several models there is a column `model`, and paired differences from the first, such as `auc_difference`
            and `auc_difference_se`.

    Raises:
        DataError: If a time is past follow-up, or the outcomes are not right-censored.
    """
    is_list = isinstance(model, list | tuple) and any(isinstance(own, Printable) or np.ndim(own) == 2 for own in model)
    models = model if isinstance(model, Mapping) else dict(enumerate(model)) if is_list else {0: model}  # type: ignore[arg-type]
    if not models:
        raise ValueError("There are no models to score.")
    trial = read_trial(models, data, times, outcome, cause, censored, weights, weight_type, cluster, missing)  # type: ignore[arg-type]
    return score_table(Judge(trial.outcomes), trial.times, trial.risks, is_list or isinstance(model, Mapping))
