"""What an analysis asks of its data, and the complete, checked rows that answer it."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, Topic, listed, rows_text, warn
from jaxsurv._types import Untyped
from jaxsurv._units import as_written
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.frames.formula._formula import Outcome, parse_formula
from jaxsurv.frames.formula._terms import Terms, parse_terms, within_strata
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._surv import Surv, check_order, refuse

from ._columns import Columns, is_finite, missing_values, plain
from ._factors import require_row_wise, sorted_levels
from ._options import Given, LabelRole, Options, evaluate_options, read_option, with_specials
from ._scan import Scan
from ._table import Table
from ._types import Frame, LabelColumns


class Complete(NamedTuple):
    """The rows that enter an analysis."""

    y: Surv
    columns: Columns
    options: Options
    positions: np.ndarray | None  # in the caller's data; None if every row is here
    missing: dict[str, int]  # for each column with missing values, how many
    dropped: int
    finite: set[str]  # columns that need not be searched again for bad values

    @property
    def size(self) -> int:
        return len(self.y)

    def codes(self, role: LabelRole) -> np.ndarray | None:
        return label_codes(self.options[role])[0] if role in self.options else None

    def units(self, weight_type: str | None) -> Units:
        return Units.of(self.size, self.options.get("weights"), weight_type, self.codes("cluster"))

    def take(self, rows: np.ndarray) -> "Complete":
        """Some of the rows, as an analysis of their own."""
        options: Untyped = {
            role: values.iloc[rows].reset_index(drop=True) if isinstance(values, pd.DataFrame) else values[rows]
            for role, values in cast(dict[str, Untyped], self.options).items()
        }
        positions = rows if self.positions is None else self.positions[rows]
        return Complete(self.y[rows], take_rows(self.columns, rows), options, positions, {}, 0, self.finite)


def take_rows(columns: Columns, kept: np.ndarray | None) -> Columns:
    return {name: plain(c if kept is None else c.iloc[kept].reset_index(drop=True)) for name, c in columns.items()}


def warn_of_dropped(dropped: int, total: int, missing: Mapping[str, int]) -> None:
    if dropped:
        where = ", ".join(f"{name} ({count:,})" for name, count in missing.items())
        warn(f"Dropped {dropped:,} of {total:,} rows for missing values in {where}.", DataWarning, Topic.DROPPED_ROWS)


def warn_if_one_cluster(labels: pd.DataFrame) -> None:
    """Robust errors measure how clusters differ, so a single cluster gives 0 whatever the data."""
    ends_agree = labels.iloc[0].equals(labels.iloc[-1])  # spares nearly all data the search of every row
    if ends_agree and len(labels.drop_duplicates()) == 1:
        warn(
            "cluster= puts every row in one cluster, so standard errors are 0, and limits and tests mean nothing. "
            "Give a column that tells independent units apart.",
            DataWarning,
        )


@dataclass
class Request:
    text: str
    outcome: Outcome | Surv
    designs: list[Terms]
    options: Given
    missing: str
    labels: dict[str, Untyped]  # of the rows of whatever was given apart from the frame

    @classmethod
    def of(
        cls,
        formula: str | Outcome | Surv,
        names: tuple[str, ...],
        missing: str,
        ancillary: Iterable[str] = (),
        **options: LabelColumns | None,
    ) -> Self:
        """`ancillary` holds further right sides. Options that are None are left out."""
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', got {missing!r}")
        parsed = {role: read_option(role, value, names) for role, value in options.items() if value is not None}
        taken = tuple(name for value in parsed.values() if isinstance(value, list) for e in value for name in e.columns)
        outcome: Outcome | Surv
        if isinstance(formula, Surv):
            if np.ndim(formula.time) != 1:
                raise DataError(f"The outcome must have one value a row, not the shape {np.shape(formula.time)}")
            terms = Terms(True, tuple((Expression(name, "_0", (name,)),) for name in names if name not in taken))
            outcome, text = formula, "Surv(...) ~ " + (" + ".join(factor.name for factor in terms.factors) or "1")
        elif isinstance(formula, Outcome):
            outcome = formula
            terms = Terms(True, ())
            text = f"{formula.written} ~ 1"
        elif isinstance(formula, str):
            (outcome, terms), text = parse_formula(formula, names, taken), " ".join(formula.split())
            taken += tuple(outcome.columns)
        else:
            raise TypeError(
                f"Give a formula such as 'Surv(time, event) ~ age', or a js.Surv; got {type(formula).__name__}"
            )
        others = [parse_terms(side, names, taken) for side in ancillary]
        misplaced = [role for side in others for role, _ in side.specials]
        for role in [*misplaced, *(role for role, _ in terms.specials if role not in options)]:
            advice = " For a shape in each stratum, use ancillary=; for a baseline, js.cox." * (role == "strata")
            raise ValueError(f"{role}() is not a term here.{advice}")
        parsed = with_specials(parsed, terms.specials, names)
        if isinstance(strata := parsed.get("strata"), list):
            terms = within_strata(terms, strata)
        labels = {"the outcome": row_labels(formula)} | {f"{role}=": row_labels(own) for role, own in options.items()}
        return cls(text, outcome, [terms, *others], parsed, missing, labels)

    @property
    def factors(self) -> list[Expression]:
        return list(dict.fromkeys(factor for terms in self.designs for factor in terms.factors))

    @property
    def has_formula(self) -> bool:
        """Otherwise the outcome was given as a `Surv`, and every other column is a covariate."""
        return isinstance(self.outcome, Outcome)

    @property
    def _outcome_parts(self) -> dict[str, Expression]:
        return self.outcome.parts if isinstance(self.outcome, Outcome) else {}

    @property
    def episode_columns(self) -> list[str]:
        """The entry and time columns, if both are plain columns; otherwise none."""
        parts = [self._outcome_parts.get(role) for role in ("entry", "time")]
        names = [part.columns[0] for part in parts if part and part.is_column]
        return names if len(names) == len(parts) else []

    @property
    def expressions(self) -> list[Expression]:
        """All but the outcome's."""
        return [*self.factors, *(e for value in self.options.values() if isinstance(value, list) for e in value)]

    @property
    def columns(self) -> list[str]:
        own = self.outcome.columns if isinstance(self.outcome, Outcome) else []
        return list(dict.fromkeys([*own, *(name for e in self.expressions for name in e.columns)]))

    def _required_columns(self) -> list[str]:
        own = self.outcome.required_columns if isinstance(self.outcome, Outcome) else []
        return [*own, *(name for e in self.expressions for name in e.required_columns)]

    def require_row_wise(self, columns: Columns, roles: Container[str] | None = None) -> None:
        """Of these options; by default, of every option and the outcome."""
        parts = {role: [part] for role, part in self._outcome_parts.items()}
        for role, value in (parts | self.options).items():
            for expression in value if isinstance(value, list) and (roles is None or role in roles) else ():
                require_row_wise(expression, columns)

    @property
    def outcome_names(self) -> dict[str, str]:
        parts = self._outcome_parts
        return {"upper": parts["time"].name} | {role: part.name for role, part in parts.items()} if parts else {}

    def complete_rows(self, table: Table, lifetimes: bool = True) -> Complete:
        """Without the incomplete and the weightless rows. `lifetimes` refuses negative times."""
        size = len(self.outcome) if isinstance(self.outcome, Surv) else table.size
        direct = {f"{role}=": value for role, value in self.options.items() if isinstance(value, pd.Series)}
        lengths = {name: len(value) for name, value in direct.items()} | (
            {"covariates": table.size} if table.names else {}
        )
        for name, length in lengths.items():
            if length != size:
                raise DataError(f"The outcome has {size:,} rows, but {name} has {length:,}.")
        common_labels({"the data": table.labels} | self.labels)
        columns = {name: table.column(name) for name in self.columns} | direct
        required = dict.fromkeys([*self._required_columns(), *direct])
        finite = {name for name in required if is_finite(columns[name])}
        gaps = {
            name: gap for name in required if name not in finite and (gap := missing_values(columns[name])) is not None
        }

        frailty = self.options.get("frailty")
        for name in [name for e in frailty for name in e.columns] if isinstance(frailty, list) else ["frailty="]:
            if name in gaps:
                refuse(
                    gaps[name], f"The frailty's label {name!r} is missing in {{rows}}. Drop them, or label each apart."
                )

        def kept_rows() -> np.ndarray | None:
            if gaps and self.missing == "raise":
                name, gap = next(iter(gaps.items()))
                raise DataError(
                    f"{name!r} is missing in {rows_text(table.first + np.flatnonzero(gap))}. "
                    "Fill it in, or use missing='drop'."
                )
            return np.flatnonzero(~np.any(list(gaps.values()), axis=0)) if gaps else None

        def shown(kept: np.ndarray | None) -> np.ndarray | None:
            return table.first + (np.arange(size) if kept is None else kept) if table.first else kept

        def outcome_of(kept: np.ndarray | None) -> tuple[Columns, Surv]:
            taken, count = take_rows(columns, kept), size if kept is None else len(kept)
            if isinstance(self.outcome, Surv):
                return taken, _as_float64(self.outcome if kept is None else self.outcome[kept])
            return taken, self.outcome.evaluate(taken, count, shown(kept)) if count else Surv(np.zeros(0))

        kept = kept_rows()
        taken, y = outcome_of(kept)
        with np.errstate(all="ignore"):
            parts = [
                part for part in (y.time, y.entry, y.right_truncation) if part is not None and np.isnan(part.sum())
            ]
        if parts and (unknown := np.isnan(parts).any(axis=0)).any():
            label = self.outcome_names["time"] + " (outcome)" if self.has_formula else "the outcome"
            gaps[label] = np.zeros(size, bool)
            gaps[label][np.flatnonzero(unknown) if kept is None else kept[unknown]] = True
            taken, y = outcome_of(kept := kept_rows())
        dropped = size - len(y)

        options = evaluate_options(self.options, taken, len(y), shown(kept))
        if len(y):
            self._check_times(y, shown(kept), lifetimes)
        if "weights" in options and not options["weights"].all():
            weighted = np.flatnonzero(options["weights"])
            taken, y = outcome_of(kept := weighted if kept is None else kept[weighted])
            options = evaluate_options(self.options, taken, len(y), shown(kept))
        missing = {name: int(gap.sum()) for name, gap in gaps.items()}
        return Complete(y, taken, options, shown(kept), missing, dropped, finite)

    def _check_times(self, y: Surv, positions: np.ndarray | None, lifetimes: bool) -> None:
        names = self.outcome_names
        for role in ("time", "upper", "entry") if lifetimes else ():
            if (values := getattr(y, role)) is not None and values.min() < 0:
                is_open = np.isinf(values) & (role == "time") & (y.upper is not None)
                problem = f"{names.get(role, role)!r} is negative in {{rows}}. Times are counted from an origin at 0."
                refuse((values < 0) & ~is_open, problem, positions)
        check_order(y, names, positions)


def _as_float64(y: Surv) -> Surv:
    fields = [values for _, values in y.tree_flatten_with_keys()[0]]
    return Surv.tree_unflatten(
        None, [v if v is None else np.asarray(v, bool) if v is y.event else as_written(np.asarray(v)) for v in fields]
    )


def read(
    formula: str | Outcome | Surv,
    data: Frame | Scan | None,
    missing: str,
    lifetimes: bool = True,
    ancillary: Iterable[str] = (),
    **options: LabelColumns | None,
) -> tuple[Request, Complete, pd.Index]:
    """The request, its rows in a frame in memory, and the labels of those rows."""
    table = table_for(formula, data)
    request = Request.of(formula, tuple(table.names), missing, ancillary, **options)
    return request, *rows_for(request, table, lifetimes)


def table_for(formula: str | Outcome | Surv, data: Frame | Scan | None) -> Table:
    if data is None and isinstance(formula, str):
        raise TypeError("A formula needs data: a pandas, polars or Arrow frame.")
    if isinstance(data, Scan):
        raise TypeError(
            "Only js.fit and js.compare read a js.scan. Load the columns that this analysis needs into memory."
        )
    table = Table({} if data is None else data)
    if (len(formula) if isinstance(formula, Surv) and np.ndim(formula.time) else table.size) == 0:
        raise DataError("The data have no rows.")
    return table


def rows_for(request: Request, table: Table, lifetimes: bool = True) -> tuple[Complete, pd.Index]:
    rows = request.complete_rows(table, lifetimes)
    if rows.size == 0:
        cause = f"every row has a missing value in {listed(rows.missing)}" if rows.dropped else "every weight is 0"
        raise DataError(f"No rows are left: {cause}.")
    warn_of_dropped(rows.dropped, rows.size + rows.dropped if not table.names else table.size, rows.missing)
    if "cluster" in rows.options:
        warn_if_one_cluster(rows.options["cluster"])
    if table.index is None:
        return rows, pd.RangeIndex(rows.size) if rows.positions is None else pd.Index(rows.positions)
    return rows, table.index if rows.positions is None else table.index[rows.positions]


def label_codes(labels: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """A code for each distinct row of labels, in sorted order, and those rows."""
    codes = np.zeros(len(labels), np.intp)
    for position, name in enumerate(labels.columns):
        own, levels = sorted_levels(labels[name])
        codes = pd.factorize(codes * len(levels) + own, sort=True)[0] if position else own
    first = np.zeros(codes.max() + 1, np.intp)
    first[codes] = np.arange(len(codes))
    return codes, labels.iloc[first].reset_index(drop=True)
