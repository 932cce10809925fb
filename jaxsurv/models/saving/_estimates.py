"""The parts of a saved model that every kind has: its coefficients, and the facts that it prints."""

import dataclasses

from jaxsurv._types import Json
from jaxsurv.frames._causes import CauseCoding
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients
from jaxsurv.models.results._statistics import FitStatistics

from ._values import list_of, of_type, one_of, read_array, read_levels, write_array, write_levels

_LINKS = ("identity", "log", "logit", "cloglog", "simplex")
_MAY_BE_INFINITE = ("log_likelihood", "df")


def write_coefficients(coefficients: Coefficients, has_errors: bool) -> dict[str, Json]:
    return vars(coefficients) | {
        "values": write_array(coefficients.values),
        "covariance": write_array(coefficients.covariance) if has_errors else None,
    }


def read_coefficients(saved: dict[str, Json], encoder: Encoder, has_errors: bool) -> Coefficients:
    labels = [(parameter, term) for parameter, term in (list_of(label, str, "a label") for label in saved["labels"])]
    links = [one_of(link, _LINKS, "a link") for link in saved["links"]]
    held = list_of(saved["held"], bool, "held")
    size = len(labels)
    if not size == len(links) == len(held):
        raise ValueError("the coefficients do not match their labels")
    values = read_array(saved["values"], size)
    if not has_errors:
        return Coefficients.without_errors(labels, values, links)
    slopes = sum(term != INTERCEPT for _, term in labels)
    if slopes != sum(len(design.names) for design in encoder.designs):
        raise ValueError("the coefficients do not match the terms")
    return Coefficients(labels, values, read_array(saved["covariance"], size, size), links, held)


def _write_coding(coding: CauseCoding) -> dict[str, Json]:
    (censored,) = write_levels([coding.censored])
    return coding._asdict() | {"causes": write_levels(coding.causes), "censored": censored}


def _read_coding(saved: dict[str, Json]) -> CauseCoding:
    (censored,) = read_levels([saved["censored"]])
    return CauseCoding(
        outcome=of_type(saved["outcome"], str, "the outcome"),
        event=of_type(saved["event"], str, "the column of causes"),
        causes=tuple(read_levels(saved["causes"])),
        censored=censored,
        is_first_level=of_type(saved["is_first_level"], bool, "is_first_level"),
    )


def write_statistics(statistics: FitStatistics) -> dict[str, Json]:
    saved = vars(statistics) | {name: write_array(getattr(statistics, name)) for name in _MAY_BE_INFINITE}
    return saved | {"coding": statistics.coding and _write_coding(statistics.coding)}


def read_statistics(saved: dict[str, Json]) -> FitStatistics:
    facts: dict[str, Json] = {}
    for field in dataclasses.fields(FitStatistics):
        value = saved[field.name]
        if field.name == "coding":
            facts[field.name] = None if value is None else _read_coding(value)
        elif field.type is float:
            facts[field.name] = float(value)
        else:
            facts[field.name] = of_type(value, field.type, field.name)  # type: ignore[arg-type]
    statistics = FitStatistics(**facts)
    if not (statistics.family and statistics.n_obs > 0):
        raise ValueError("the model has no family or no rows")
    return statistics
