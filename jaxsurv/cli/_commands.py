"""What each command does."""

import sys
from argparse import Namespace
from typing import TypedDict

import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv._errors import DataError
from jaxsurv.models.cox._fine_gray import FineGrayFit, fine_gray
from jaxsurv.models.cox._fitting import cox
from jaxsurv.models.curves._kaplan_meier import kaplan_meier, step_curves_of
from jaxsurv.models.curves._logrank import logrank
from jaxsurv.models.parametric._compare import DEFAULT_FAMILIES, ranked_fits
from jaxsurv.models.parametric._fitting import fit
from jaxsurv.models.results._predictions import predicted
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.saving._load import load
from jaxsurv.models.scoring._outcomes import common_outcome
from jaxsurv.models.scoring._score import score
from jaxsurv.models.states._aalen_johansen import aalen_johansen, drawing_of
from jaxsurv.models.states._competing_risks import competing_risks
from jaxsurv.models.states._gray import gray_test
from jaxsurv.models.states._multistate import MultiState, process_of

from ._inputs import either, family_of, joined, open_data, read_data, wanted_by_formula, wanted_by_models
from ._output import Drawing, as_text, check_outputs, draw, emit


class _SharedOptions(TypedDict):
    weights: str | None
    weight_type: str | None
    robust: bool
    cluster: str | None
    offset: str | None
    penalty: float
    lasso: float
    frailty: str | None
    frailty_family: str


def _shared_options(a: Namespace) -> _SharedOptions:
    return {
        "weights": a.weights,
        "weight_type": a.weight_type,
        "robust": a.robust,
        "cluster": a.cluster,
        "offset": a.offset,
        "penalty": a.penalty,
        "lasso": a.lasso,
        "frailty": a.frailty,
        "frailty_family": a.frailty_family,
    }


def _finish(arguments: Namespace, result: RegressionFit, drawing: Drawing) -> int:
    statistics = model_of(result).statistics
    facts: dict[str, object] = {"formula": statistics.formula, "family": statistics.family}
    facts |= {
        name: getattr(result, name)
        for name in ("converged", "n_obs", "n_events", "n_dropped", "log_likelihood", "df", "aic", "bic")
    }
    facts["coefficients"] = result.summary().reset_index()
    texts: list[object] = [result]
    if frailty := result.frailty:
        facts["frailty"] = {
            "variance": frailty.variance,
            "limits": list(frailty.limits()),
            "test": frailty.test._asdict(),
        }
    if getattr(arguments, "bootstrap", None) is not None and result.converged:
        boot = result.bootstrap(arguments.bootstrap, arguments.seed)
        table = pd.concat([boot.se, boot.interval()], axis=1).reset_index()
        facts["bootstrap"] = {"replicates": arguments.bootstrap, "failed": boot.n_failed, "coefficients": table}
        texts.append(boot)
    if arguments.save:
        result.save(arguments.save)
    emit(arguments, facts, *texts)
    draw(arguments, drawing)
    return 0 if result.converged else 3


def _fit(arguments: Namespace) -> int:
    family = family_of(arguments.family)
    data = open_data(
        arguments, may_stream=not (arguments.bootstrap or arguments.plot or arguments.frailty or arguments.lasso)
    )
    result = fit(
        arguments.formula,
        data,
        family,
        effect=arguments.effect,
        ancillary=dict(arguments.ancillary),
        background_hazard=arguments.background_hazard,
        **_shared_options(arguments),
    )
    return _finish(arguments, result, result.plot)


def _cox(arguments: Namespace) -> int:
    data = read_data(arguments, wanted_by_formula(arguments))
    result = cox(arguments.formula, data, arguments.ties, strata=arguments.strata, **_shared_options(arguments))
    return _finish(
        arguments,
        result,
        lambda: (
            jaxsurv.plots.forest(result)
            if len(result.coef) > bool(result.frailty) and not arguments.lasso
            else result.plot()
        ),
    )


def _compare(arguments: Namespace) -> int:
    families = [family_of(name) for names in arguments.families or DEFAULT_FAMILIES for name in names.split(",")]
    data = open_data(arguments, may_stream=not arguments.plot)
    table, fits = ranked_fits(
        arguments.formula,
        data,
        families,
        {"weights": arguments.weights, "weight_type": arguments.weight_type},
        keep=bool(arguments.plot),
    )
    fixed = dict.fromkeys(
        ("log_likelihood", "aic", "bic", "delta_aic", "delta_bic"), lambda v: "-" if np.isnan(v) else f"{v:.2f}"
    )
    notes = [f"{family}: {note}" for family, note in zip(table["family"], table["note"], strict=True) if note]
    emit(
        arguments,
        table,
        as_text(table.drop(columns="note"), **fixed, df=lambda v: "-" if np.isnan(v) else f"{v:g}"),
        *notes,
    )
    draw(arguments, lambda: jaxsurv.plots.families([each for each in fits.values() if each.converged]))
    return 0


def _km(arguments: Namespace) -> int:
    data = read_data(arguments, wanted_by_formula(arguments))
    curves = kaplan_meier(
        arguments.formula,
        data,
        arguments.conf_type,
        weights=arguments.weights,
        weight_type=arguments.weight_type,
        cluster=arguments.cluster,
    )
    medians, texts = curves.median(), [repr(curves)]
    facts: dict[str, object] = {"median": medians, "table": curves.table}
    if arguments.times:
        facts["survival"] = survival = curves.predict(times=joined(arguments.times)).drop(columns="row")
        texts.append(as_text(survival, time="{:g}".format))
    if len(medians) > 1 and step_curves_of(curves).is_robust:
        texts.append("No log-rank test, because it needs independent rows and whole frequencies. Use jaxsurv cox.")
    elif len(medians) > 1:
        try:
            test = logrank(arguments.formula, data, weights=arguments.weights)
            facts["logrank"] = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
            texts.append(repr(test))
        except DataError as error:
            texts.append(f"No log-rank test. {error}")
    emit(arguments, facts, *texts)
    draw(arguments, curves.plot)
    return 0


def _incidence_curves(arguments: Namespace, data: pd.DataFrame) -> int:
    if arguments.save:
        raise ValueError("--save needs a model, from --family or --fine-gray.")
    formula, censored, weights = arguments.formula, arguments.censored, arguments.weights
    curves = aalen_johansen(
        formula, data, censored=censored, weights=weights, weight_type=arguments.weight_type, cluster=arguments.cluster
    )
    (groups, _, causes), texts = drawing_of(curves), [repr(curves)]
    facts: dict[str, object] = {"table": curves.table}
    if arguments.times:
        facts["incidence"] = table = curves.predict(joined(arguments.times) or [], "incidence")
        texts.append(as_text(table, time="{:g}".format))
    if len(groups) > 1 and (arguments.cluster or arguments.weight_type == "sampling"):
        texts.append("No Gray's test, because it needs independent rows and whole frequencies. Use --fine-gray.")
    elif len(groups) > 1:
        try:
            tests = {cause: gray_test(formula, data, cause, censored=censored, weights=weights) for cause in causes}
            facts["gray"] = [
                {"cause": cause, "statistic": own.statistic, "df": own.df, "p_value": own.p_value}
                for cause, own in tests.items()
            ]
            texts += map(repr, tests.values())
        except DataError as error:
            texts.append(f"No Gray's test. {error}")
    emit(arguments, facts, *texts)
    draw(arguments, curves.plot)
    return 0


def _incidence(arguments: Namespace) -> int:
    data = read_data(arguments, wanted_by_formula(arguments))
    options = {name: getattr(arguments, name) for name in ("censored", "weights", "weight_type", "cluster")}
    if arguments.fine_gray is not None:
        result = fine_gray(arguments.formula, data, arguments.fine_gray, **options)
        return _finish(arguments, result, result.plot)
    if arguments.family is None:
        return _incidence_curves(arguments, data)
    model = competing_risks(arguments.formula, data, family_of(arguments.family), **options)
    if arguments.save:
        model.save(arguments.save)
    emit(arguments, {"converged": model.converged, "coefficients": model.summary().reset_index()}, model)
    draw(arguments, model.plot)
    return 0 if model.converged else 3


def _predictions(arguments: Namespace) -> pd.DataFrame:
    model, times = load(arguments.model, trusted=arguments.trusted), joined(arguments.times)
    if isinstance(model, MultiState):
        if arguments.p:
            raise ValueError("A multi-state model has no quantiles, so it takes no --p.")
        data, given = read_data(arguments, wanted_by_models(process_of(model).models)), arguments.given or 0.0
        quantity = arguments.quantity or "occupancy"
        return model.predict(data, quantity, times, start=arguments.start, given=given, level=arguments.level)
    if arguments.start is not None:
        raise ValueError("--start is for a multi-state model.")
    data = read_data(arguments, wanted_by_models([model_of(model)]))
    quantity = arguments.quantity or ("incidence" if isinstance(model, FineGrayFit) else "survival")
    question = Question(data, quantity, times, given=arguments.given, p=joined(arguments.p))
    return predicted(model_of(model), question, arguments.level)


def _predict(arguments: Namespace) -> int:
    table = _predictions(arguments)
    if arguments.json:
        emit(arguments, table)
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    return 0


def _score(arguments: Namespace) -> int:
    fits = {path: load(path, trusted=arguments.trusted) for path in arguments.models}
    models = [
        own
        for each in fits.values()
        for own in (process_of(each).models if isinstance(each, MultiState) else [model_of(each)])
    ]
    arguments.formula = arguments.outcome or common_outcome(fits.values()).text
    data = read_data(arguments, either(wanted_by_formula(arguments), wanted_by_models(models)))
    options = {name: getattr(arguments, name) for name in ("outcome", "cause", "censored", "weights", "cluster")}
    table = score(fits if len(fits) > 1 else fits[arguments.models[0]], data, joined(arguments.times) or [], **options)
    emit(arguments, table, as_text(table, time="{:g}".format))
    return 0


def run(arguments: Namespace) -> int:
    check_outputs(arguments)
    commands = {
        "fit": _fit,
        "compare": _compare,
        "km": _km,
        "cox": _cox,
        "incidence": _incidence,
        "predict": _predict,
        "score": _score,
    }
    return commands[arguments.command](arguments)
