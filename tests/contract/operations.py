"""What can be done with a model. Each gives numbers that do not depend on how the study was written down."""

import numpy as np
import pandas as pd

import jaxsurv as js

TIMES = np.array([1.5, 3.0])
NEW = pd.DataFrame({"x": [0.4, -1.0], "arm": [1, 0], "site": ["south", "north"], "known": [0.1, 0.0]})


def estimates_and_errors(table):
    has_errors = table["se"].notna().any()  # a lasso has none
    return table[["estimate", "se"] if has_errors else ["estimate"]]


def seen(study):
    """The rows that count. A row of weight 0 may have a level that the model cannot predict for."""
    return study.rows if study.weights != "w" else study.rows[study.rows["site"] != "west"]


def predictions(model, study, new=NEW):
    times = TIMES * study.unit
    if isinstance(model, js.AalenJohansen):
        return model.predict(times)
    return model.predict(study.frame(new), times=times)


def predict(model, kind, study):
    return estimates_and_errors(predictions(model, study))


def standardise(model, kind, study):
    cohort = study.frame(seen(study))
    table = model.standardise(cohort, times=TIMES * study.unit, at={"arm": [0, 1]}, weights=study.weights)
    return estimates_and_errors(table)


def residuals(model, kind, study):
    """Martingale residuals add up over a person's episodes and copies."""
    rows = study.fitted_rows(kind)
    weights = np.ones(len(rows)) if study.weights is None else rows[study.weights].to_numpy()
    is_used = weights > 0
    return np.bincount(rows["original"][is_used], weights[is_used] * model.residuals("martingale").to_numpy())


def concordance(model, kind, study):
    """Its error takes rows as independent, unless the fit has clusters, and so episodes would change it."""
    return model.concordance()[: 2 if kind.copies_clusters else 1]


def bootstrap(model, kind, study):
    """Clusters are drawn in the order of their labels, so the same are drawn from every form of the study."""
    replicates = model.bootstrap(3) if kind.copies_clusters else model.bootstrap(3, cluster="original")
    return replicates.predict(study.frame(NEW), times=TIMES * study.unit, each=True)["estimate"]


def judged(call, model, kind, study, times, **options):
    options |= {"cause": 1} if kind.status == "cause" else {}
    rows = study.fitted_rows(kind) if study.cuts else seen(study)
    return call(model, study.frame(rows), times * study.unit, weights=study.weights, **options).drop(columns="time")


def score(model, kind, study):
    return judged(js.score, model, kind, study, TIMES)


def calibration(model, kind, study):
    return judged(js.calibration, model, kind, study, TIMES[0], groups=2)


def cross_validation(model, kind, study):
    """The loss out of folds is free of the unit of time."""
    is_of_states = isinstance(model, js.MultiState)
    validation = js.cross_validate(model, "fold", TIMES * study.unit, cause=1 if is_of_states else None)
    fitted = sum(fit.log_likelihood for fit in model.fits.values()) if is_of_states else model.log_likelihood
    return [fitted - validation.log_likelihood, *validation.scores.drop(columns="time").to_numpy().ravel()]


OPERATIONS = {
    operation.__name__: operation
    for operation in (predict, standardise, residuals, concordance, bootstrap, score, calibration, cross_validation)
}
