"""Printed and HTML forms of results: a title, lines of text and small tables."""

import html
import textwrap
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.estimation._sandwich import are_counts

from ._coefficients import INTERCEPT

Grid = list[list[str]]  # the first row is the header, and the first column is aligned left


class Report(NamedTuple):
    title: str
    lines: list[str]
    tables: list[Grid]
    notes: list[str]


def number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return "-"
    if value != 0 and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(float(f"{value:.{digits}g}"))))) if value else 0
    return f"{value:.{max(decimals, 0)}f}"


def count(value: float, noun: str = "") -> str:
    text = f"{value:,.0f}" if float(value).is_integer() else f"{value:,.1f}"
    return f"{text} {noun}{'' if value == 1 else 's'}" if noun else text


def p_text(p: float) -> str:
    return "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def limits_text(lower: float, upper: float) -> str:
    return "-" if np.isnan(lower) and np.isnan(upper) else f"{number(lower)} to {number(upper)}"


def _term_table(fit: Any, parameter: str, rows: list[Any]) -> Grid:
    ratio = fit._ratio_name(parameter)
    heading = "term" if parameter in ("ph", "aft", "po", "logit") else f"term on {parameter}"
    grid = [[heading, "coef", "se", "z", "p", *([ratio] if ratio else []), "95% interval"]]
    for row in rows:
        tested = ["fixed", "-", "-"] if row.held else [number(row.se), f"{row.z:.2f}", p_text(row.p)]
        limits = "-" if row.held else limits_text(row.natural_lower, row.natural_upper)
        grid.append([row.Index[1], number(row.coef), *tested, *([number(row.natural)] if ratio else []), limits])
    return grid


def _parameter_table(fit: Any, rows: list[Any], has_terms: bool) -> Grid:
    grid = [["parameter" + (" at covariates 0" if has_terms else ""), "estimate", "se", "95% interval"]]
    for row in rows:
        name = fit._parameter_name(row.Index[0])
        if row.held:
            grid.append([name, number(row.natural), "fixed" if np.isfinite(row.coef) else "-", "-"])
        elif row.link == "log" and abs(row.coef) > 700:
            grid.append([f"log({name})", number(row.coef), number(row.se), limits_text(row.lower, row.upper)])
        else:
            x = row.natural
            slope = {
                "log": x,
                "logit": x * (1 - x),
                "cloglog": np.exp(row.coef) * (1 - x) if row.link == "cloglog" else 0,
            }.get(row.link, 1.0)
            grid.append([name, number(x), number(slope * row.se), limits_text(row.natural_lower, row.natural_upper)])
    return grid


def of_fit(fit: Any) -> Report:
    facts, found = fit._facts, fit._coefficients
    rows = list(fit.summary().assign(held=found.held, link=found.links).itertuples())
    terms: dict[str, list[Any]] = {}
    for row in rows:
        if row.Index[1] != INTERCEPT:
            terms.setdefault(row.Index[0], []).append(row)
    tables = [_term_table(fit, parameter, own) for parameter, own in terms.items()]
    if intercepts := [row for row in rows if row.Index[1] == INTERCEPT]:
        tables.append(_parameter_table(fit, intercepts, bool(terms)))

    sizes = f"{count(facts.n_obs, 'row')}, {count(facts.n_events, 'event')}"
    sizes += f"; {count(facts.n_dropped, 'row')} dropped for missing values" if facts.n_dropped else ""
    likelihood = "Partial log-likelihood" if facts.family == "cox" else "Log-likelihood"
    notes = [f"{likelihood} {facts.log_likelihood:.2f} on {count(facts.df)} df; AIC {fit.aic:.2f}; BIC {fit.bic:.2f}"]
    notes += [f"Standard errors are {facts.errors} (sandwich)."] * (facts.errors != "model")
    if facts.errors == "model" and fit._kept and not are_counts(fit._kept.weight):
        notes += ["Weights are read as frequencies. If they are sampling weights, use robust=True."]
    notes += ["The model is of the excess over a background hazard."] * facts.relative
    notes += [f"Ridge penalty {facts.penalty:g}."] * bool(facts.penalty)
    return Report(
        fit._title(),
        [facts.formula, sizes, *([f"NOT CONVERGED. {facts.trouble}"] if facts.trouble else [])],
        tables,
        notes,
    )


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def grid_text(grid: Grid) -> str:
    grid = [[_printable(cell) for cell in row] for row in grid]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in grid)
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def as_text(report: Report) -> str:
    wrapped = lambda lines: "\n".join(textwrap.fill(_printable(line), 100, break_on_hyphens=False) for line in lines)
    parts = [wrapped([report.title, *report.lines]), *map(grid_text, report.tables), wrapped(report.notes)]
    return "\n\n".join(part for part in parts if part)


def as_html(report: Report) -> str:
    # A notebook would also read dollar signs as mathematics.
    text = lambda words: html.escape(words).replace("$", "<span>$</span>")

    def row(cells: list[str], tag: str) -> str:
        style = lambda k: f"text-align:{'right' if k else 'left'};padding:0.15em 0.7em"
        tagged = (f'<{tag} style="{style(k)}">{text(cell)}</{tag}>' for k, cell in enumerate(cells))
        return f"<tr>{''.join(tagged)}</tr>"

    def table(grid: Grid) -> str:
        body = "".join(row(cells, "td") for cells in grid[1:])
        return f'<table style="margin:0.6em 0"><thead>{row(grid[0], "th")}</thead><tbody>{body}</tbody></table>'

    tables = map(table, report.tables)
    head = "<br>".join([f"<strong>{text(report.title)}</strong>", *map(text, report.lines)])
    return f'<div class="jaxsurv"><p>{head}</p>{"".join(tables)}<p>{"<br>".join(map(text, report.notes))}</p></div>'
