"""The part of a saved model that turns rows into design columns. All its text passes the gate of `_safety.py`."""

import dataclasses
import re
from collections.abc import Container

import numpy as np

from jaxsurv._limits import MOST_COLUMNS, require_at_most
from jaxsurv._types import Json
from jaxsurv.frames._design import Design, Part
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._factors import Factor
from jaxsurv.frames._levels import ColumnType
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.frames.formula._safety import check_learned_sizes, read_term
from jaxsurv.solvers._coordinates import Basis

from ._values import (
    list_of,
    of_type,
    read_array,
    read_levels,
    read_optional_array,
    read_state,
    write_array,
    write_levels,
    write_state,
)

# What each transform must have kept. One that found nothing would learn anew, from the rows to predict for.
_LEARNED = {
    **dict.fromkeys(("bs", "cc", "cr", "cs", "ns"), "knots"),
    "poly": "alpha",
    "cut": "breaks",
    "factor": "levels",
}
_RAW_POLYNOMIAL = re.compile(r"poly\(.*(raw=|, (True|TRUE|T|1)\)$)")  # which learns nothing


def _write_expression(expression: Expression) -> dict[str, Json]:
    return {"text": expression.name, "columns": list(expression.columns)}


def _read_expression(saved: dict[str, Json], trusted: bool, may_be_basis: bool = True) -> Expression:
    text = of_type(saved["text"], str, "a term")
    columns = list_of(saved["columns"], str, "a column's name")
    if columns == [text]:
        return Expression.of_column(text, columns)
    return read_term(text, columns, trusted, may_be_basis)


def write_factor(factor: Factor) -> dict[str, Json]:
    return _write_expression(factor.expression) | {
        "levels": write_levels(factor.levels),
        "state": write_state(factor.state),
        "row_wise": factor.row_wise,
    }


def _require_learned(expression: Expression, state: dict[str, Json]) -> None:
    for call in expression.learners:
        learned = state.get(call) or {}
        needed = _LEARNED.get(call.partition("(")[0])
        has_learned = bool(learned) if needed is None else needed in learned
        if not (has_learned or _RAW_POLYNOMIAL.match(call)):
            raise KeyError(f"what {expression.name} learned")


def read_factor(saved: dict[str, Json], trusted: bool) -> Factor:
    expression = _read_expression(saved, trusted)
    levels = None if saved["levels"] is None else read_levels(saved["levels"])
    state = of_type(read_state(saved["state"]), dict, "what a term learned")
    _require_learned(expression, state)
    if not trusted:
        check_learned_sizes(state)
    return Factor(expression, levels, state, of_type(saved["row_wise"], bool, "row_wise"))


def _read_part(name: str, choice: Json, factors: dict[str, Factor]) -> Part:
    levels = factors[name].levels
    if levels is not None:
        return name, read_array(choice, len(levels)).tolist()
    if not isinstance(choice, int) or not -1 <= choice <= MOST_COLUMNS:
        raise KeyError(f"the levels of {name}")
    return name, choice


def _read_design(saved: dict[str, Json], factors: dict[str, Factor]) -> Design:
    names = list_of(saved["names"], str, "a column's name")
    terms = list_of(saved["terms"], str, "a term")
    products = [[_read_part(name, choice, factors) for name, choice in parts] for parts in saved["products"]]
    if not (len(names) == len(terms) == len(products) and all(products)):
        raise ValueError("the columns of a design do not match their names")
    return Design(of_type(saved["intercept"], bool, "intercept"), names, products, terms)


def _read_type(saved: dict[str, Json]) -> ColumnType:
    categories = None if saved["categories"] is None else read_levels(saved["categories"])
    zone = of_type(saved["zone"], str | None, "a time zone")
    if zone is not None and zone.startswith("dateutil/"):  # pandas would open whatever path follows
        raise ValueError(f"{zone!r:.60} is not a time zone")
    return ColumnType(categories, of_type(saved["ordered"], bool, "ordered"), zone)


def write_encoder(encoder: Encoder, needed: Container[str]) -> dict[str, Json]:
    """Only the columns `needed` for predictions keep their types. Those of others could list the labels of clusters."""
    types = {
        name: kind._replace(categories=write_levels(kind.categories))._asdict()
        for name, kind in encoder.types.items()
        if name in needed
    }
    return {
        "factors": [write_factor(factor) for factor in encoder.factors.values()],
        "designs": [dataclasses.asdict(design) for design in encoder.designs],
        "folded": encoder.folded and [dataclasses.asdict(encoder.folded[0]), write_array(encoder.folded[1])],
        "width": encoder.width,
        "offset": encoder.offset and _write_expression(encoder.offset),
        "from_matrix": encoder.from_matrix,
        "types": types,
    }


def read_encoder(saved: dict[str, Json], trusted: bool) -> Encoder:
    listed_factors = [read_factor(factor, trusted) for factor in saved["factors"]]
    factors = {factor.expression.name: factor for factor in listed_factors}
    folded = None
    if saved["folded"] is not None:
        saved_design, slopes = saved["folded"]
        design = _read_design(saved_design, factors)
        folded = design, read_array(slopes, len(design.names))
    return Encoder(
        factors,
        designs=[_read_design(design, factors) for design in saved["designs"]],
        offset=None if saved["offset"] is None else _read_expression(saved["offset"], trusted, may_be_basis=False),
        from_matrix=of_type(saved["from_matrix"], bool, "from_matrix"),
        types={name: _read_type(kind) for name, kind in saved["types"].items()},
        folded=folded,
        width=of_type(saved["width"], int, "width"),
    )


def write_basis(basis: Basis) -> dict[str, Json]:
    return {"centre": write_array(basis.centre), "mix": write_array(basis.mix)}


def read_basis(saved: dict[str, Json], design: Design) -> Basis:
    """It makes a square matrix. So read the covariance first, which shows that the file is itself that large."""
    size = len(design.names)
    require_at_most(size, MOST_COLUMNS, "The model has {} columns")
    mix = read_optional_array(saved["mix"], size, size)
    return Basis(read_array(saved["centre"], size), mix, np.ones(size), np.eye(size + 1), design.intercept)
