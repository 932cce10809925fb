"""The part of a saved model that is its frailty's. The clusters are there only if they were asked for."""

import pandas as pd

from jaxsurv._types import Json
from jaxsurv.engine._frailty_integrals import FAMILIES
from jaxsurv.models.results._clusters import LABEL, Clusters, FrailtyFacts
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._frailty import Frailty

from ._values import of_type, one_of, read_array, read_levels, write_array, write_levels


def _write_clusters(clusters: Clusters) -> dict[str, Json]:
    labels = [[str(name), write_levels(own.tolist())] for name, own in clusters.labels.items()]
    return {"labels": labels} | {name: write_array(getattr(clusters, name)) for name in Clusters._fields[1:]}


def _read_clusters(saved: dict[str, Json], count: int) -> Clusters:
    rows, events, mean, variance = (read_array(saved[name], count) for name in Clusters._fields[1:-1])
    labels = pd.DataFrame({name: read_levels(values) for name, values in saved["labels"]}, range(count))
    effects = read_array(saved["effects"], len(saved["effects"]), count)
    return Clusters(labels, rows.astype(int), events.astype(int), mean, variance, effects)


def write(model: FittedModel, with_clusters: bool) -> dict[str, Json] | None:
    if (facts := model.frailty) is None:
        if with_clusters:
            raise ValueError("clusters= is for a model with a frailty.")
        return None
    return {
        "family": facts.family,
        "truncated": facts.truncated,
        "count": facts.count,
        "plain_log_likelihood": write_array(facts.plain_log_likelihood),
        "limits": write_array(Frailty(model, facts).limits()),
        "clusters": _write_clusters(facts.clusters) if with_clusters else None,
    }


def read(saved: dict[str, Json] | None, coefficients: Coefficients) -> FrailtyFacts | None:
    if saved is None:
        return None
    if LABEL not in coefficients.labels:
        raise KeyError("the frailty's variance")
    count = of_type(saved["count"], int, "the number of clusters")
    lower, upper = read_array(saved["limits"], 2).tolist()
    return FrailtyFacts(
        family=one_of(saved["family"], FAMILIES, "the frailty's family"),
        truncated=bool(saved["truncated"]),
        count=count,
        plain_log_likelihood=float(saved["plain_log_likelihood"]),
        find_clusters=None if saved["clusters"] is None else _read_clusters(saved["clusters"], count),
        limits=(lower, upper),
    )
