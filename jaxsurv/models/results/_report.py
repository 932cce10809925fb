"""Printed and HTML forms of results: a title, lines of text and small tables."""

import html
import textwrap
from typing import NamedTuple, SupportsFloat

import numpy as np

Grid = list[list[str]]  # the first row is the header, and the first column is aligned left


class Report(NamedTuple):
    title: str
    lines: list[str]
    tables: list[Grid]
    notes: list[str]
    parts: tuple["Report", ...] = ()  # that follow it


def number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return "-"
    if value != 0 and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(float(f"{value:.{digits}g}"))))) if value else 0
    return f"{value:.{max(decimals, 0)}f}"


def count(value: SupportsFloat, noun: str = "") -> str:
    value = float(value)
    text = f"{value:,.0f}" if value.is_integer() else f"{value:,.1f}"
    return f"{text} {noun}{'' if value == 1 else 's'}" if noun else text


def p_text(p: float) -> str:
    return "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def limits_text(lower: float, upper: float) -> str:
    return "-" if np.isnan(lower) and np.isnan(upper) else f"{number(lower)} to {number(upper)}"


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def grid_text(grid: Grid) -> str:
    grid = [[_printable(cell) for cell in row] for row in grid]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in grid)
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def as_text(report: Report) -> str:
    wrapped = lambda lines: "\n".join(textwrap.fill(_printable(line), 100, break_on_hyphens=False) for line in lines)
    parts = [
        wrapped([report.title, *report.lines]),
        *map(grid_text, report.tables),
        wrapped(report.notes),
        *map(as_text, report.parts),
    ]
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

    tables, parts = map(table, report.tables), "".join(map(as_html, report.parts))
    head = "<br>".join([f"<strong>{text(report.title)}</strong>", *map(text, report.lines)])
    return (
        f'<div class="jaxsurv"><p>{head}</p>{"".join(tables)}<p>{"<br>".join(map(text, report.notes))}</p>{parts}</div>'
    )


class Printable:
    """Prints as its report, in a terminal or a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())
