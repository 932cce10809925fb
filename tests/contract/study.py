"""One small study, and the ways of writing it down that must give the same results."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxsurv as js


def patients(size=72):
    """Two causes, in families of four who share a frailty and a frequency. Times are rounded, so that some tie."""
    random = np.random.default_rng(4)
    family = np.arange(size) // 4
    frailty = random.gamma(1.0, 1.0, size // 4)[family]
    x = random.normal(size=size)
    arm = random.integers(2, size=size)
    first = random.exponential(3 / (frailty * np.exp(0.7 * x - 0.5 * arm)))
    second = random.exponential(9, size)
    end = random.uniform(2, 12, size)
    time = np.minimum.reduce([first, second, end])
    cause = np.select([time == first, time == second], [1, 2], 0)
    columns = {
        "person": np.arange(size),
        "family": family,
        "time": np.ceil(time * 10) / 10,
        "cause": cause,
        "event": 1 * (cause == 1),
        "x": x,
        "arm": arm,
        "site": random.choice(["north", "south"], size),
        "known": random.normal(scale=0.2, size=size),
        "fold": family % 3,
        "copies": 1 + family % 3,
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Study:
    rows: pd.DataFrame
    weights: str | None = None
    unit: float = 1.0  # the number of its units of time in one of the original's
    library: object = field(default=lambda rows: rows)
    cuts: tuple = ()  # at which the rows to fit are split
    as_arrays: bool = False  # whether options are given as values

    def fitted_rows(self, kind):
        return js.split(f"Surv(time, {kind.status})", self.rows, self.cuts) if self.cuts else self.rows

    def fit(self, kind):
        rows = self.fitted_rows(kind)
        options = kind.row_options | {"weights": self.weights}
        if self.as_arrays:
            options = {role: rows[name].to_numpy() for role, name in options.items() if name}
        outcome = f"Surv({'tstart, ' if self.cuts else ''}time, {kind.status})"
        return kind.fit(outcome, self.library(rows), **options)

    def frame(self, rows):
        """An offset or strata given as values are looked for in new rows under the option's own name."""
        return self.library(rows.assign(offset=rows["known"], strata=rows["site"]))


def repeated(rows, kind):
    """Each copy is another person and, under a frailty, each copy of a family is another family."""
    copies = rows.loc[rows.index.repeat(rows["copies"])]
    number = copies.groupby("person").cumcount()
    copies = copies.assign(original=copies["person"], person=3 * copies["person"] + number)
    if kind.copies_clusters:
        copies = copies.assign(family=3 * copies["family"] + number)
    return copies.reset_index(drop=True)


def with_weightless_rows(rows):
    """They come first, and have a cause, a site and times that no other row has."""
    extra = rows[:4].assign(person=range(-4, 0), family=-1, time=[0.05, 1.23, 2.0, 99.0], cause=3, site="west")
    return pd.concat([extra.assign(w=0), rows.assign(w=1)], ignore_index=True)


def variations(kind):
    """By name, pairs of studies that are the same study."""
    rows = patients().assign(original=lambda rows: rows["person"])
    plain = Study(rows)
    counted = Study(rows, weights="copies")
    weightless = with_weightless_rows(rows)
    return {
        "order": (Study(rows.sample(frac=1, random_state=0).reset_index(drop=True)), plain),
        "index": (Study(rows.set_axis(list("ab") * (len(rows) // 2))), plain),
        "unit": (Study(rows.assign(time=rows["time"] * 365.25), unit=365.25), plain),
        "polars": (Study(rows, library=pl.from_pandas), plain),
        "arrow": (Study(rows, library=pa.Table.from_pandas), plain),
        "frequencies": (counted, Study(repeated(rows, kind))),
        "weight_zero": (Study(weightless, weights="w"), plain),
        "episodes": (Study(rows, cuts=(1.0, 2.55)), plain),
        "arrays": (replace(counted, as_arrays=True), counted),
    }
