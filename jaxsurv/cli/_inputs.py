"""The data and the family that a command names."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxsurv import datasets
from jaxsurv._errors import DataError
from jaxsurv.frames._files import is_parquet, read_file, scan_for
from jaxsurv.frames._reading import Dialect
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._wanted import Wanted
from jaxsurv.models.parametric import _composed, _flexible
from jaxsurv.models.parametric._families import FamilyLike
from jaxsurv.models.results._fitted_model import FittedModel

_ROWS_IN_MEMORY = 5_000_000
_QUOTED = r"(?<!Q\()('[^']*'|\"[^\"]*\")"


def _spellings(text: str, name: str) -> set[str]:
    """Of the columns in a formula, without its functions, keywords and quoted values."""
    text = re.sub(_QUOTED, "''", text)
    pattern = rf"(?<![\w.]){re.escape(name)}(?!\w|\(|\s*=[^=])"
    return (
        set(re.findall(pattern, text) or re.findall(pattern + r"(?!\.\w+(?![\w.]*\())", text, re.IGNORECASE))
        if name
        else set()
    )


def _could_use_dates(code: str) -> bool:
    """Whether it takes a difference, compares an order, or takes a part such as `.dt.year`."""
    return bool(re.search(r"[-<>]|\.dt\b", re.sub(_QUOTED, "''", code)))


def _calls(formula: str) -> list[str]:
    """The outermost calls and braces. In other brackets, as in (a + b - 1), a minus sign only removes a term."""
    unquoted = re.sub(rf"`[^`]*`|{_QUOTED}", lambda quoted: "_" * len(quoted[0]), formula)
    calls = []
    start = 0
    depth = 0
    for bracket in re.finditer(r"(?:\w\s*)?\(|[{})]", unquoted):
        if bracket[0] not in ")}":
            if depth == 0:
                start = bracket.end() - 1
            if depth > 0 or bracket[0] != "(":
                depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                calls.append(formula[start : bracket.end()])
    return calls


def _is_subtracted(code: str, name: str) -> bool:
    column = rf"`?{re.escape(name)}`?"
    return bool(re.search(rf"(?<![\w.]){column}\s*-|-\s*{column}(?![\w.(\[])", re.sub(_QUOTED, "''", code)))


def _check_quoted_dates(calls: list[str], is_calculated: Callable[[str], bool]) -> None:
    """pandas would compare dates with '01.02.2020' as if its month came first, whatever the file's order."""
    for call in calls:
        date = re.search(r"""['"](\d\d?[-/. ]+\d\d?[-/. ]+\d{2,4}\b[^'"]*)['"]""", call)
        names = re.findall(r"`[^`]*`|[^\W\d][\w.]*", re.sub(_QUOTED, "''", call))
        if date and any(is_calculated(name.strip("`")) for name in names):
            raise DataError(f"In a formula, write the date {date[1]} as year-month-day, such as '2019-03-14'.")


def wanted_by_formula(arguments: Namespace) -> Wanted:
    roles = ("weights", "cluster", "offset", "background_hazard", "frailty")
    options = [getattr(arguments, name, None) or "" for name in roles]
    sides = [terms for _, terms in getattr(arguments, "ancillary", [])]
    text = " ; ".join([arguments.formula, *options, *sides, *(getattr(arguments, "strata", None) or [])])
    outcome = arguments.formula.partition("~")[0]
    calls = _calls(text)
    calculations = " ; ".join([outcome, *filter(_could_use_dates, calls)])
    is_calculated = lambda name: bool(_spellings(calculations, name))
    _check_quoted_dates(calls, is_calculated)
    followed_by = lambda name, pattern: bool(re.search(rf"(?<![\w.]){re.escape(name)}`?\s*{pattern}", text))
    compared = r"(?:[=!<>]=\s*|[<>]\s*|\.isin\(\W?|%in%\s*c\(\s*)"
    return Wanted(
        spellings=lambda name: _spellings(text, name),
        everything=bool(re.search(r"(?<![\w.)`])\.(?![\w.])", text)),
        is_flag=lambda name: bool(_spellings(outcome, name)),
        is_text=lambda name: followed_by(name, compared + "['\"]"),  # `event == 'yes'` asks for the text itself
        is_number=lambda name: name in (options[0], *options[2:4]) or followed_by(name, compared + r"[-\d.]"),
        is_calculated=is_calculated,
        is_subtracted=lambda name: _is_subtracted(calculations, name),
    )


def wanted_by_models(models: list[FittedModel]) -> Wanted:
    factors = [factor for model in models for factor in (*model.encoder.factors.values(), *model.strata_factors)]
    names = {name for model in models for name in model.columns}
    is_text = lambda f: (
        any(isinstance(level, str) for level in f.levels or ())
        or bool(re.search("[=!]=|[<>]|isin|is_element", f.expression.code) and "'" in f.expression.code)
    )
    text = {
        name
        for factor in factors
        if is_text(factor) and len(factor.expression.columns) == 1
        for name in factor.expression.columns
    }
    spellings = lambda name: names & {name} or {own for own in names if own.casefold() == name.casefold()}
    calculated: set[str] = set()
    subtracted: set[str] = set()
    for expression in (factor.expression for factor in factors):
        # The code calls its columns _0, _1 and so on, and passes each operand through _number.
        code = re.sub(r"_number\((_\d+)\)", r"\1", expression.code)
        if _could_use_dates(code):
            calculated.update(expression.columns)
        subtracted.update(name for k, name in enumerate(expression.columns) if _is_subtracted(code, f"_{k}"))
    return Wanted(
        spellings,
        is_text=text.__contains__,
        is_number=lambda name: name not in text,
        is_calculated=calculated.__contains__,
        is_subtracted=subtracted.__contains__,
    )


def either(first: Wanted, second: Wanted) -> Wanted:
    """The columns of both, of which the first decides how to read its own."""
    chosen = lambda name: first if first.spellings(name) else second
    return Wanted(
        lambda name: chosen(name).spellings(name),
        is_flag=first.is_flag,
        is_text=lambda name: chosen(name).is_text(name),
        is_number=lambda name: chosen(name).is_number(name),
        is_calculated=lambda name: first.is_calculated(name) or second.is_calculated(name),
        is_subtracted=lambda name: first.is_subtracted(name) or second.is_subtracted(name),
    )


def read_data(arguments: Namespace, wanted: Wanted) -> pd.DataFrame:
    path = Path(arguments.file)
    if not path.exists():
        if arguments.file in datasets.names():
            frame = datasets.load(arguments.file)
            return frame.set_axis(wanted.respelled(list(frame.columns)), axis=1)
        raise FileNotFoundError(f"There is no file {path}. The bundled data sets are {', '.join(datasets.names())}.")
    if arguments.delimiter is not None and len(arguments.delimiter) != 1:
        raise ValueError("--delimiter takes one character, or tab.")
    dialect = Dialect(**{setting: getattr(arguments, setting) for setting in Dialect._fields})
    return read_file(path, wanted, dialect)


def open_data(arguments: Namespace, may_stream: bool) -> pd.DataFrame | Scan:
    path, wanted = Path(arguments.file), wanted_by_formula(arguments)
    if (
        may_stream
        and path.exists()
        and is_parquet(path)
        and (source := scan_for(path, wanted)).n_rows > _ROWS_IN_MEMORY
    ):
        return source
    return read_data(arguments, wanted)


def _components(text: str) -> list[str]:
    """The parts between the plus signs that are outside brackets."""
    parts: list[str] = []
    for piece in text.split("+"):
        if parts and parts[-1].count("[") > parts[-1].count("]"):
            parts[-1] += f"+{piece}"
        else:
            parts.append(piece)
    return [part.strip() for part in parts]


def family_of(text: str) -> FamilyLike:
    """A name, or a builder and its arguments joined by colons. Plus signs join components, and brackets group."""
    if text.startswith("[") and text.endswith("]"):
        return family_of(text[1:-1])
    name, *rest = text.split(":")
    if name in ("mixture_cure", "nonmixture_cure", "shifted"):
        return getattr(_composed, name)(family_of(":".join(rest) or "weibull"))
    if name in ("mixture", "additive"):
        if len(components := _components(":".join(rest))) < 2:
            raise ValueError(f"Cannot read the family {text!r}: name two or more, as in {name}:weibull+lognormal")
        return getattr(_composed, name)([family_of(component) for component in components])
    try:
        if name == "spline" and len(rest) <= 2:
            return _flexible.spline(int(rest[0]) if rest else 2, *rest[1:])
        if name == "piecewise":
            return _flexible.piecewise([float(part) for part in rest])
        if name == "discrete" and len(rest) <= 1:
            return _flexible.discrete(*rest)
    except ValueError as error:
        raise ValueError(f"Cannot read the family {text!r}: {error}") from None
    return text


def joined(lists: list[list[float]] | None) -> list[float] | None:
    return None if lists is None else [value for values in lists for value in values]
