"""The data and the family that a command names."""

import re
from argparse import Namespace
from pathlib import Path

import pandas as pd

from jaxsurv import datasets
from jaxsurv.cli.readers._dates import ISO_DATE
from jaxsurv.cli.readers._files import is_parquet, read_file, scan_for
from jaxsurv.cli.readers._reading import Dialect
from jaxsurv.cli.readers._uses import Action, Use, use_as_label, uses_as_time, uses_in
from jaxsurv.cli.readers._wanted import Wanted
from jaxsurv.frames._factors import Factor
from jaxsurv.frames._options import read_option
from jaxsurv.frames._scan import Scan
from jaxsurv.frames.formula._formula import sides_of
from jaxsurv.frames.formula._safety import read_outcome
from jaxsurv.frames.formula._terms import parse_terms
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


def _uses_by_formula(arguments: Namespace, options: list[str], header: tuple[str, ...]) -> list[Use]:
    """`options` are those that name a column or an expression."""
    left, right = sides_of(arguments.formula)
    is_from_file = arguments.command == "score" and not arguments.outcome
    try:
        outcome = read_outcome(left, header, trusted=not is_from_file or arguments.trusted)
        terms = parse_terms(right, header, tuple(outcome.columns))
        sides = [terms, *(parse_terms(side, header) for _, side in getattr(arguments, "ancillary", []))]
        given = [read_option("option", option, header) for option in options if option]
    except ValueError:  # the model reads the same text, and says more precisely what is wrong with it
        return []
    expressions = list(outcome.parts.values())
    for side in sides:
        expressions += [*side.factors, *(expression for _, expression in side.specials)]
    expressions += [expression for option in given for expression in option]
    times = [part for role, part in outcome.parts.items() if role != "event"]
    return [*uses_in(expressions), *(use for time in times for use in uses_as_time(time))]


def _uses_by_levels(factor: Factor) -> list[Use]:
    """A saved model holds dates that are levels as text."""
    levels = [str(level) for level in factor.levels or ()]
    if not levels or not all(re.fullmatch(ISO_DATE, level) for level in levels):
        return []
    # A date finds a level that is spelled as pandas prints it. Any other spelling is found only by text.
    were_dates = all(re.search(r" \d\d:\d\d:\d\d", level) for level in levels)
    return [use_as_label(factor.expression, Action.EQUATE if were_dates else Action.LOOK_UP, levels)]


def wanted_by_formula(arguments: Namespace) -> Wanted:
    roles = ("weights", "cluster", "offset", "background_hazard", "frailty")
    options = [getattr(arguments, name, None) or "" for name in roles]
    sides = [terms for _, terms in getattr(arguments, "ancillary", [])]
    strata = getattr(arguments, "strata", None) or []
    text = " ; ".join([arguments.formula, *options, *sides, *strata])
    outcome = arguments.formula.partition("~")[0]
    followed_by = lambda name, pattern: bool(re.search(rf"(?<![\w.]){re.escape(name)}`?\s*{pattern}", text))
    compared = r"(?:[=!<>]=\s*|[<>]\s*|\.isin\(\W?|%in%\s*c\(\s*)"
    # `event == 'yes'` asks for the text itself. In `entry + days > '2019-03-14'`, the days must stay numbers.
    compared_with_text = rf"""(?![<>]=?\s*['"]{ISO_DATE}){compared}['"]"""
    return Wanted(
        spellings=lambda name: _spellings(text, name),
        everything=bool(re.search(r"(?<![\w.)`])\.(?![\w.])", text)),
        is_flag=lambda name: bool(_spellings(outcome, name)),
        is_text=lambda name: followed_by(name, compared_with_text),
        is_number=lambda name: name in (options[0], *options[2:4]) or followed_by(name, compared + r"[-\d.]"),
        uses=lambda header: _uses_by_formula(arguments, [*options, *strata], header),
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
    offsets = [model.encoder.offset for model in models if model.encoder.offset]
    uses = uses_in([*(factor.expression for factor in factors), *offsets])
    uses += [use for factor in factors for use in _uses_by_levels(factor)]
    return Wanted(
        spellings,
        is_text=text.__contains__,
        is_number=lambda name: name not in text,
        uses=lambda _: uses,
    )


def either(first: Wanted, second: Wanted) -> Wanted:
    """The columns of both, of which the first decides how to read its own."""
    chosen = lambda name: first if first.spellings(name) else second
    return Wanted(
        lambda name: chosen(name).spellings(name),
        is_flag=first.is_flag,
        is_text=lambda name: chosen(name).is_text(name),
        is_number=lambda name: chosen(name).is_number(name),
        uses=lambda header: [*first.uses(header), *second.uses(header)],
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
