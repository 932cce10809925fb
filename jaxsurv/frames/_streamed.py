"""A scan as a source of rows. Levels, knots and the sample come from all the data, on every process."""

from collections import Counter
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import reduce
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed
from jaxsurv._types import Untyped
from jaxsurv.engine._rows import Census, Rows, concatenate, sample_size, subsample
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.inference._units import are_sampling_weights
from jaxsurv.runtime._machines import Team

from ._columns import Columns, holds_long_numbers, plain, stacked_columns
from ._encoder import Encoder
from ._factors import category_values, is_categorical, learn_factor
from ._request import Complete, Request, warn_if_one_cluster, warn_of_dropped
from ._scan import BATCH_ROWS, Scan, files_of, pyarrow

# Its quantiles at j/m are exactly the column's for every m up to 16.
_QUANTILE_GRID = 720720
_Result = TypeVar("_Result")


class ProgressBar(Protocol):
    """What a pass over the rows reports to."""

    def restart(self, label: str, total: int) -> None: ...

    def advance(self, amount: int) -> None: ...


def _in_arrow(column: pd.Series) -> bytes:
    pa = pyarrow()
    values = pa.array(column.map(Decimal) if holds_long_numbers(column) else column)
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), pa.schema([("values", values.type)])) as writer:
        writer.write_table(pa.table({"values": values}))
    return sink.getvalue().to_pybytes()


def _from_arrow(name: str, content: bytes) -> pd.Series:
    return plain(pyarrow().ipc.open_stream(content).read_all()[0].to_pandas()).rename(name)


def _knots_only() -> Callable[..., Untyped]:
    """formulaic's `bs`, which learns the same knots but builds no basis for millions of rows."""
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(x: pd.Series | np.ndarray, *args: object, _state: Untyped = None, **options: object) -> Untyped:
        if len(x) > _QUANTILE_GRID and "lower_bound" not in options and "upper_bound" not in options:
            x = np.sort(x)
            rank = np.linspace(0, len(x) - 1, _QUANTILE_GRID + 1)
            low = np.minimum(rank.astype(int), len(x) - 2)
            x = np.r_[(x[low] + (x[low + 1] - x[low]) * (rank - low))[:-1], x[-1]]
        return basis_spline(x, *args, _state=_state, **options)

    return stateful_transform(bs)


class Streamed:
    def __init__(
        self, request: Request, scan: Scan, lifetimes: bool, team: Team, progress: ProgressBar, weight_type: str | None
    ) -> None:
        if any(isinstance(value, pd.Series) for value in request.options.values()):
            raise TypeError("With a js.scan, options must name columns.")
        self.request = request
        self._parquet = parquet = files_of(scan)
        self._lifetimes = lifetimes
        self._progress = progress
        self.gather, self._alone = team.gather, team.count == 1
        shares = team.gather(([file.fingerprint for file in parquet.files], scan.n_rows))
        same = all(share == shares[0] for share in shares)
        if not same and max(Counter(name for names, _ in shares for name in set(names)).values()) > 1:
            raise DataError(
                "The processes must scan either the same files or files that no other has, but some are shared."
            )
        self._share = (team.rank, team.count) if same else (0, 1)
        self._own_rows = sum(parquet.files[k].group_sizes[group] for k, group, _ in parquet.row_groups(*self._share))
        self._passes, self._dropped = 0, 0
        self._missing: Counter[str] = Counter()
        total = scan.n_rows if same else sum(rows for _, rows in shares)
        self.encoder = self._survey()
        self._count(total)
        is_weighted = "weights" in request.options
        self.has_sampling_weights = are_sampling_weights(is_weighted, self.census.fractional > 0, weight_type)

    def _each(self, work: Callable[[Complete], _Result]) -> Iterator[_Result]:
        """One pass over this process's complete rows."""
        self._passes, self._missing, self._dropped = self._passes + 1, Counter(), 0
        self._progress.restart(f"Pass {self._passes}, rows", self._own_rows)
        for path, table in self._parquet.tables(self.request.columns, *self._share):
            try:
                rows = self.request.complete_rows(table, self._lifetimes)
                self._missing, self._dropped = self._missing + Counter(rows.missing), self._dropped + rows.dropped
                if rows.size:
                    yield work(rows)
            except DataError as error:
                raise DataError(f"In {path}: {error}") from None
            self._progress.advance(table.size)

    def _gather_columns(self, parts: list[Columns]) -> list[Columns]:
        if self._alone:
            return parts
        sent = [{name: _in_arrow(column) for name, column in columns.items()} for columns in parts]
        return [
            {name: _from_arrow(name, own) for name, own in part.items()} for each in self.gather(sent) for part in each
        ]

    def _survey(self) -> Encoder:
        """Keeps, for each factor, just the rows that teach it what all the rows would."""
        factors, clustered = self.request.factors, "cluster" in self.request.options

        def informative(e: Expression, rows: Complete) -> tuple[bool, dict[str, pd.Series]]:
            """Whether later rows may add something, and the rows to keep."""
            keep: slice | np.ndarray = slice(None) if e.is_stateful else slice(0, 64)
            if categorical := not e.is_stateful and is_categorical(value := e.evaluate(rows.columns)):
                keep = ~category_values(value).duplicated().to_numpy()
            has_levels = any(isinstance(rows.columns[name].dtype, pd.CategoricalDtype) for name in e.columns)
            return categorical or e.is_stateful or has_levels, {
                name: rows.columns[name][keep].copy() for name in e.columns
            }

        kept: list[list[Columns]] = []
        clusters: list[Columns] = []
        empty: Columns = {}
        for found, labels, columns in self._each(
            lambda rows: ([informative(e, rows) for e in factors], rows.options.get("cluster"), rows.columns)
        ):
            empty = empty or {name: column[:0].copy() for name, column in columns.items()}
            kept.append([columns for _, columns in found])
            clusters += [] if labels is None else [dict(labels.drop_duplicates().items())]  # type: ignore[arg-type]
            if not clustered and not any(more for more, _ in found):
                break
        found_by_all = self._gather_columns([columns for batch in kept for columns in (*batch, {})])
        kept = [found_by_all[k : k + len(factors)] for k in range(0, len(found_by_all), len(factors) + 1)]
        clusters = self._gather_columns(clusters)
        if not kept:
            raise DataError(
                f"No rows are left in the scan; missing values are in {listed(self._missing) or 'no column'}."
            )
        self._clusters = None
        if clustered:
            labels = pd.DataFrame({name: stacked_columns([part[name] for part in clusters]) for name in clusters[0]})
            warn_if_one_cluster(labels)
            self._clusters = pd.MultiIndex.from_frame(labels.drop_duplicates())

        learned, typed = {}, next(own for own in self._gather_columns([empty]) if own)
        for k, e in enumerate(factors):
            columns = {name: stacked_columns([batch[k].pop(name) for batch in kept]) for name in e.columns}
            typed |= {name: column[:0] for name, column in columns.items()}
            state: dict[str, Untyped] = {}
            if e.is_stateful:
                categorical = is_categorical(e.evaluate(columns, state, {"bs": _knots_only()}))
                columns = columns if categorical else {name: column[:64] for name, column in columns.items()}
            learned[e.name] = learn_factor(e, columns, len(columns[e.columns[0]]) if columns else 1, None, state)[:2]
        return Encoder.of(self.request, learned, typed, min(self._parquet.n_rows, BATCH_ROWS))

    def _count(self, total: int) -> None:
        rate = sample_size(total) / total

        def summarise(complete: Complete) -> tuple[Census, Rows]:
            self.request.require_row_wise(complete.columns)
            rows = self.encoder.arrays(complete)
            sample = subsample(rows, int(np.ceil(rate * rows.size)))
            return Census.of(rows, complete.positions), sample.take(np.arange(sample.size))

        parts = list(self._each(summarise))
        everyone = self.gather((parts, self._missing, self._dropped))
        self.census = reduce(Census.plus, (census for parts, _, _ in everyone for census, _ in parts))
        self.sample = concatenate([sample for parts, _, _ in everyone for _, sample in parts])
        self.dropped = sum(dropped for _, _, dropped in everyone)
        warn_of_dropped(self.dropped, total, sum((Counter(missing) for _, missing, _ in everyone), Counter()))

    def batches(self, clusters: bool = False) -> Iterator[Rows]:
        def arrays(complete: Complete) -> Rows:
            rows = self.encoder.arrays(complete)
            if not clusters or self._clusters is None:
                return rows
            return rows._replace(
                cluster=self._clusters.get_indexer(pd.MultiIndex.from_frame(complete.options["cluster"]))
            )

        return self._each(arrays)
