"""The printed form of a regression fit."""

from typing import NamedTuple

import numpy as np

from ._clusters import LABEL
from ._coefficients import INTERCEPT, Coefficients
from ._fitted_model import FittedModel
from ._frailty import frailty_report
from ._ratio_units import ratio_unit, ratios_per, unit_text
from ._report import Grid, Report, count, limits_text, number, p_text
from ._statistics import weight_notes


class _Row(NamedTuple):
    parameter: str
    term: str
    held: bool
    link: str
    coef: float
    se: float
    lower: float
    upper: float
    z: float
    p: float
    natural: float
    natural_lower: float
    natural_upper: float


def _term_table(model: FittedModel, parameter: str, rows: list[_Row]) -> Grid:
    ratio = model.ratio_name(parameter)
    heading = "term" if parameter in ("ph", "aft", "po", "logit") else f"term on {parameter}"
    units = [ratio_unit(model, row.term, row.coef, row.se) if ratio else 1.0 for row in rows]
    rescaled = any(unit != 1 for unit in units)
    grid = [[heading, "coef", "se", "z", "p", *([ratio] if ratio else []), "95% interval", *["ratio per"] * rescaled]]
    for row, unit in zip(rows, units, strict=True):
        tested = (
            ["fixed" if row.se == 0 else "-", "-", "-"]
            if row.held
            else [number(row.se), "-" if np.isnan(row.z) else f"{row.z:.2f}", p_text(row.p)]
        )
        natural = row.natural, row.natural_lower, row.natural_upper
        estimate, *limits = natural if unit == 1 else ratios_per(unit, row.coef, row.lower, row.upper)
        shown = [*([number(estimate)] if ratio else []), "-" if row.held else limits_text(*limits)]
        grid.append([row.term, number(row.coef), *tested, *shown, *[unit_text(unit)] * rescaled])
    return grid


def _lasso_table(model: FittedModel, parameter: str, rows: list[_Row]) -> Grid:
    grid = _term_table(model, parameter, rows)
    kept = [k for k, name in enumerate(grid[0]) if name not in ("se", "z", "p", "95% interval")]
    return [[line[k] for k in kept] for line in grid]


def _lasso_notes(model: FittedModel) -> list[str]:
    slopes = model.coefficients.values[[term != INTERCEPT for _, term in model.coefficients.labels]]
    scale = " on standardised columns" * model.statistics.standardised
    kept = f"{np.count_nonzero(slopes):,} of {count(len(slopes), 'slope')}"
    return [
        f"A lasso of {model.statistics.lasso:.4g}{scale} keeps {kept}.",
        "There are no errors or tests, as the terms were chosen on these data. refit() fits them plainly.",
    ]


def _test_notes(model: FittedModel) -> list[str]:
    tests = model.null_tests()
    each = ", ".join(f"{name} {own.statistic:.2f} (p {p_text(own.p_value)})" for name, own in tests.items())
    return [f"No effects: {each}"] if tests else []


def _share_lines(found: Coefficients, name: str, positions: list[int]) -> Grid:
    held = all(found.held[position] for position in positions)
    return [
        [f"{name}{k}", number(share), *(["fixed", "-"] if held else [number(se), limits_text(lower, upper)])]
        for k, (share, se, lower, upper) in enumerate(found.shares(positions, 0.95).T)
    ]


def _parameter_table(model: FittedModel, rows: list[_Row], has_terms: bool) -> Grid:
    grid = [["parameter" + (" at covariates 0" if has_terms else ""), "estimate", "se", "95% interval"]]
    simplexes = model.coefficients.simplexes()
    for row in rows:
        name = model.parameter_name(row.parameter)
        if row.link == "simplex":
            if name[-1] == "0" and name[:-1] in simplexes:
                grid += _share_lines(model.coefficients, name[:-1], simplexes[name[:-1]])
        elif row.held:
            grid.append([name, number(row.natural), "fixed" if row.se == 0 else "-", "-"])
        elif row.link == "log" and abs(row.coef) > 700:
            grid.append([f"log({name})", number(row.coef), number(row.se), limits_text(row.lower, row.upper)])
        else:
            x = row.natural
            slope = {
                "log": x,
                "logit": x * (1 - min(x, 1)),
                "cloglog": np.exp(row.coef) * (1 - x) if row.link == "cloglog" else 0,
            }.get(row.link, 1.0)
            grid.append([name, number(x), number(slope * row.se), limits_text(row.natural_lower, row.natural_upper)])
    return grid


def fit_report(model: FittedModel) -> Report:
    statistics, found = model.statistics, model.coefficients
    rows = [
        _Row(*label, *values)
        for label, *values in zip(found.labels, found.held, found.links, *found.summary(0.95).values(), strict=True)
    ]
    terms: dict[str, list[_Row]] = {}
    for row in rows:
        if row.term != INTERCEPT and (row.coef or not statistics.lasso):
            terms.setdefault(row.parameter, []).append(row)
    tables = [
        (_lasso_table if statistics.lasso else _term_table)(model, parameter, own) for parameter, own in terms.items()
    ]
    if intercepts := [
        row for row in rows if row.term == INTERCEPT and not (model.frailty and row.parameter == LABEL[0])
    ]:
        tables.append(
            [line[: 2 if statistics.lasso else None] for line in _parameter_table(model, intercepts, bool(terms))]
        )

    sizes = f"{count(statistics.n_obs, 'row')}, {count(statistics.n_events, 'event')}"
    sizes += f"; {count(statistics.n_dropped, 'row')} dropped for missing values" if statistics.n_dropped else ""
    likelihood = model.likelihood_name
    notes = [
        f"{likelihood} {statistics.log_likelihood:.2f} on {count(statistics.df)} df; "
        f"AIC {model.aic:.2f}; BIC {model.bic:.2f}"
    ]
    notes += _lasso_notes(model) if statistics.lasso else _test_notes(model)
    notes += [f"Standard errors are {statistics.errors} (sandwich)."] * (statistics.errors != "model")
    notes += statistics.coding.notes if statistics.coding and statistics.cause else []
    notes += weight_notes(statistics.weights)
    notes += ["The model is of the excess over a background hazard."] * statistics.relative
    notes += [f"Ridge penalty {statistics.penalty:g}."] * bool(statistics.penalty)
    return Report(
        model.title(),
        [statistics.formula, sizes, *([f"NOT CONVERGED. {statistics.trouble}"] if statistics.trouble else [])],
        tables,
        notes,
        frailty_report(model),
    )
