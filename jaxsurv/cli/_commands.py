"""What each command does."""

import importlib
import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd

import jaxsurv
from jaxsurv._errors import DataError
from jaxsurv.models.cox._fitting import cox
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.curves._kaplan_meier import kaplan_meier, step_curves_of
from jaxsurv.models.curves._logrank import logrank
from jaxsurv.models.parametric._compare import DEFAULT_FAMILIES, ranked_fits
from jaxsurv.models.parametric._fitting import fit
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results import _report
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.saving._load import load

from ._inputs import family_of, open_data, read_data, wanted_by_formula, wanted_by_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Drawing = Callable[[], "Axes"]


def _json_value(value: object) -> object:
    """Strict JSON has no NaN or infinity: they become null and text."""
    if isinstance(value, pd.DataFrame):
        return _json_value(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    return (None if np.isnan(value) else str(value)) if isinstance(value, float) and not np.isfinite(value) else value


def _emit(arguments: Namespace, facts: object, *texts: object) -> None:
    print(json.dumps(_json_value(facts), indent=1, default=str) if arguments.json else "\n\n".join(map(str, texts)))


def _as_text(table: pd.DataFrame, **formats: Callable[[float], str]) -> str:
    cell = lambda name, value: (
        formats[name](value) if name in formats else _report.number(value) if isinstance(value, float) else str(value)
    )
    return _report.grid_text(
        [list(table.columns), *([cell(*pair) for pair in row.items()] for row in table.to_dict("records"))]
    )


def _joined(lists: list[list[float]] | None) -> list[float] | None:
    return None if lists is None else [value for values in lists for value in values]


def _check_outputs(arguments: Namespace) -> None:
    """Before the work, not after it."""
    for target in filter(None, (getattr(arguments, name, None) for name in ("plot", "save"))):
        if not Path(target).resolve().parent.is_dir() or Path(target).is_dir():
            raise FileNotFoundError(f"Cannot write {target}: it is a folder, or its folder does not exist.")
        if Path(target).resolve() == Path(arguments.file).resolve():
            raise ValueError(f"Writing {target} would overwrite the data.")
    if getattr(arguments, "plot", None):
        importlib.import_module("jaxsurv.plots")
        if Path(arguments.plot).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
            raise ValueError("--plot takes a file name that ends in .png, .svg or .pdf.")


def _draw(arguments: Namespace, draw: _Drawing) -> None:
    if arguments.plot:
        import matplotlib
        from matplotlib.figure import Figure

        matplotlib.use("agg")
        if isinstance(figure := draw().figure, Figure):
            figure.savefig(arguments.plot, dpi=200)


class _SharedOptions(TypedDict):
    weights: str | None
    weight_type: str | None
    robust: bool
    cluster: str | None
    offset: str | None
    penalty: float


def _shared_options(a: Namespace) -> _SharedOptions:
    return {
        "weights": a.weights,
        "weight_type": a.weight_type,
        "robust": a.robust,
        "cluster": a.cluster,
        "offset": a.offset,
        "penalty": a.penalty,
    }


def _finish(arguments: Namespace, result: Fit | CoxFit, draw: _Drawing) -> int:
    statistics = model_of(result).statistics
    facts: dict[str, object] = {"formula": statistics.formula, "family": statistics.family}
    facts |= {
        name: getattr(result, name)
        for name in ("converged", "n_obs", "n_events", "n_dropped", "log_likelihood", "df", "aic", "bic")
    }
    facts["coefficients"] = result.summary().reset_index()
    texts: list[object] = [result]
    if arguments.bootstrap is not None and result.converged:
        boot = result.bootstrap(arguments.bootstrap, arguments.seed)
        table = pd.concat([boot.se, boot.interval()], axis=1).reset_index()
        facts["bootstrap"] = {"replicates": arguments.bootstrap, "failed": boot.n_failed, "coefficients": table}
        texts.append(boot)
    if arguments.save:
        result.save(arguments.save)
    _emit(arguments, facts, *texts)
    _draw(arguments, draw)
    return 0 if result.converged else 3


def _fit(arguments: Namespace) -> int:
    family = family_of(arguments.family)
    data = open_data(arguments, may_stream=not (arguments.bootstrap or arguments.plot))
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
    return _finish(arguments, result, lambda: jaxsurv.plots.forest(result) if len(result.coef) else result.plot())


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
    _emit(
        arguments,
        table,
        _as_text(table.drop(columns="note"), **fixed, df=lambda v: "-" if np.isnan(v) else f"{v:g}"),
        *notes,
    )
    _draw(arguments, lambda: jaxsurv.plots.families([each for each in fits.values() if each.converged]))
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
        facts["survival"] = survival = curves.predict(times=_joined(arguments.times)).drop(columns="row")
        texts.append(_as_text(survival, time="{:g}".format))
    if len(medians) > 1 and step_curves_of(curves).is_robust:
        texts.append("No log-rank test, because it needs independent rows and whole frequencies. Use jaxsurv cox.")
    elif len(medians) > 1:
        try:
            test = logrank(arguments.formula, data, weights=arguments.weights)
            facts["logrank"] = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
            texts.append(repr(test))
        except DataError as error:
            texts.append(f"No log-rank test. {error}")
    _emit(arguments, facts, *texts)
    _draw(arguments, curves.plot)
    return 0


def _predict(arguments: Namespace) -> int:
    model = load(arguments.model, trusted=arguments.trusted)
    data = read_data(arguments, wanted_by_model(model_of(model)))
    table = model.predict(
        data, arguments.quantity, _joined(arguments.times), arguments.given, arguments.level, p=_joined(arguments.p)
    )
    if arguments.json:
        _emit(arguments, table)
    else:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    return 0


def run(arguments: Namespace) -> int:
    _check_outputs(arguments)
    return {"fit": _fit, "compare": _compare, "km": _km, "cox": _cox, "predict": _predict}[arguments.command](arguments)
