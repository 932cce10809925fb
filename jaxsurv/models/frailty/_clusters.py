"""The clusters that share a frailty: in the rows that are fitted, and in new rows."""

import re
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.engine._frailty_integrals import FAMILIES
from jaxsurv.frames._encoder import Encoder, NewRows
from jaxsurv.frames._levels import level_codes
from jaxsurv.frames._request import Complete, label_codes
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame
from jaxsurv.likelihood._surv import refuse
from jaxsurv.models.results._clusters import Clusters, FrailtyFacts


class Sharing(NamedTuple):
    """Which rows share a frailty."""

    family: str
    codes: np.ndarray  # each row's cluster
    labels: pd.DataFrame  # a row for each cluster


def frailty_clusters(complete: Complete, family: str, truncated: bool = False) -> Sharing | None:
    """None if there is no frailty."""
    if family not in FAMILIES:
        raise ValueError(f"frailty_family must be 'gamma' or 'lognormal', got {family!r}")
    if "frailty" not in complete.options:
        if family != "gamma" or truncated:
            raise ValueError(f"{'frailty_truncated' if truncated else 'frailty_family'}= needs frailty=, the clusters.")
        return None
    codes, labels = label_codes(complete.options["frailty"])
    if len(labels) < 2:
        raise DataError("frailty= has only one cluster, whose frailty cannot be told from the baseline.")
    for role, values in (("weights", complete.options.get("weights")), ("cluster", complete.codes("cluster"))):
        if values is not None:
            of_cluster = np.empty(len(labels))
            of_cluster[codes] = values
            problem = (
                f"With a frailty, {role}= must be the same for all the rows of a cluster, but it differs in {{rows}}."
            )
            refuse(~np.isclose(values, of_cluster[codes], 1e-12, 0), problem, complete.positions)
    return Sharing(family, codes, labels)


def checked_kind(kind: str | None, facts: FrailtyFacts | None) -> str:
    if kind is not None and facts is None:
        raise ValueError("frailty= is for a model that was fitted with one.")
    if kind not in (None, "marginal", "conditional", "cluster"):
        raise ValueError(f"frailty must be 'marginal', 'conditional' or 'cluster', got {kind!r}")
    return kind or "marginal"


def _column_of(label: str, available: list[str]) -> str:
    """The labels of frailty(factor(id)) are the values of id."""
    wrapped = re.fullmatch(r"(?:factor|as[._]factor|C)\(`?([^(),`]+)`?\)", label)
    return wrapped[1] if wrapped and label not in available else label


class ClusterEncoder(Encoder):
    """Gives new rows one more design, which holds the `effects` of their clusters."""

    def __init__(self, encoder: Encoder, clusters: Clusters) -> None:
        super().__init__(**{own.name: getattr(encoder, own.name) for own in fields(encoder)})
        self._clusters = clusters

    def new_rows(
        self, new: Frame | Table | None, also: tuple[str, ...] = (), incomplete: str | None = "give NaN"
    ) -> NewRows:
        labels = self._clusters.labels
        new = new if new is None or isinstance(new, Table) else collected(new)
        available = [] if new is None else (new if isinstance(new, Table) else Table(new)).names
        labels = labels.rename(columns=lambda label: _column_of(label, available))
        rows, known, asked = super().new_rows(new, (*also, *labels.columns), incomplete), [], []
        for name in labels.columns:
            (codes, levels), (own, found) = pd.factorize(labels[name]), pd.factorize(rows.columns[name])
            known.append(codes)
            asked.append(level_codes(found.tolist(), levels.tolist())[own])
        cluster = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(asked))
        refuse(
            cluster < 0, "The cluster in {rows} was not fitted. For a new one, use frailty='marginal'.", rows.complete
        )
        return replace(rows, designs=[*rows.designs, list(self._clusters.effects[:, cluster])])
