"""What an analysis asks of its data, and the complete, checked rows that answer it."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypedDict, TypeGuard, get_args

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, rows_text, warn
from jaxsurv.likelihood._surv import Surv, check_order, refuse

from ._expression import Expression, parse_python
from ._factors import require_row_wise, sorted_levels
from ._formula import Outcome, Terms, parse_formula, parse_terms
from ._scan import Scan
from ._table import Columns, Table, as_numbers, is_finite, missing_values, plain
from ._types import Frame, LabelColumns

_NumberRole = Literal["weights", "offset", "background_hazard"]
_LabelRole = Literal["cluster", "strata", "by"]


class Options(TypedDict, total=False):
    """The values, on the complete rows, of the options that were given."""

    weights: np.ndarray
    offset: np.ndarray
    background_hazard: np.ndarray
    cluster: pd.DataFrame
    strata: pd.DataFrame
    by: pd.DataFrame


def _takes_numbers(role: str) -> TypeGuard[_NumberRole]:
    return role in get_args(_NumberRole)


def _takes_labels(role: str) -> TypeGuard[_LabelRole]:
    return role in get_args(_LabelRole)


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


def take_rows(columns: Columns, kept: np.ndarray | None) -> Columns:
    return {name: plain(c if kept is None else c.iloc[kept].reset_index(drop=True)) for name, c in columns.items()}


def warn_of_dropped(dropped: int, total: int, missing: Mapping[str, int]) -> None:
    if dropped:
        where = ", ".join(f"{name} ({count:,})" for name, count in missing.items())
        warn(f"Dropped {dropped:,} of {total:,} rows for missing values in {where}.", DataWarning)


def _option(role: str, value: LabelColumns, names: tuple[str, ...]) -> list[Expression] | pd.Series:
    """A column, a list of columns, an expression, or values given directly."""
    several = value if isinstance(value, list | tuple) and _takes_labels(role) else ()
    if several and all(isinstance(item, str) and item in names for item in several):
        return [Expression.of_column(item, names) for item in several]
    if isinstance(value, str):
        if value in names or not set(value) & set("()+-*/"):
            return [Expression.of_column(value, names, f" for {role}=")]
        return [Expression.of_tree(parse_python(value), names, value)]
    values = value.array if isinstance(value, pd.Series) else np.asarray(value)
    if values.ndim != 1:
        raise TypeError(f"{role}= takes a column name or one value a row, not {value!r:.60}")
    return pd.Series(values)


@dataclass
class Request:
    text: str
    outcome: Outcome | Surv
    designs: list[Terms]
    options: dict[str, list[Expression] | pd.Series]
    missing: str

    @classmethod
    def of(
        cls,
        formula: str | Surv,
        names: tuple[str, ...],
        missing: str,
        ancillary: Iterable[str] = (),
        **options: LabelColumns | None,
    ) -> Self:
        """`ancillary` holds further right sides. Options that are None are left out."""
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', got {missing!r}")
        parsed = {role: _option(role, value, names) for role, value in options.items() if value is not None}
        taken = tuple(name for value in parsed.values() if isinstance(value, list) for e in value for name in e.columns)
        outcome: Outcome | Surv
        if isinstance(formula, Surv):
            if np.ndim(formula.time) != 1:
                raise DataError(f"The outcome must have one value a row, not the shape {np.shape(formula.time)}")
            terms = Terms(True, tuple((Expression.of_column(name, names),) for name in names if name not in taken))
            outcome, text = formula, "Surv(...) ~ " + (" + ".join(factor.name for factor in terms.factors) or "1")
        elif isinstance(formula, str):
            (outcome, terms), text = parse_formula(formula, names, taken), " ".join(formula.split())
            taken += tuple(outcome.columns)
        else:
            raise TypeError(
                f"Give a formula such as 'Surv(time, event) ~ age', or a js.Surv; got {type(formula).__name__}"
            )
        return cls(text, outcome, [terms, *(parse_terms(side, names, taken) for side in ancillary)], parsed, missing)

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

    def _other_columns(self) -> list[str]:
        expressions = [*self.factors, *(e for value in self.options.values() if isinstance(value, list) for e in value)]
        return [name for expression in expressions for name in expression.columns]

    @property
    def columns(self) -> list[str]:
        own = self.outcome.columns if isinstance(self.outcome, Outcome) else []
        return list(dict.fromkeys([*own, *self._other_columns()]))

    def _required_columns(self) -> list[str]:
        own = self.outcome.required_columns if isinstance(self.outcome, Outcome) else []
        return [*own, *self._other_columns()]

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
        columns = {name: table.column(name) for name in self.columns} | direct
        required = dict.fromkeys([*self._required_columns(), *direct])
        finite = {name for name in required if is_finite(columns[name])}
        gaps = {
            name: gap for name in required if name not in finite and (gap := missing_values(columns[name])) is not None
        }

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

        options = self._evaluated_options(taken, len(y), shown(kept))
        if len(y):
            self._check_times(y, shown(kept), lifetimes)
        if "weights" in options and not options["weights"].all():
            weighted = np.flatnonzero(options["weights"])
            taken, y = outcome_of(kept := weighted if kept is None else kept[weighted])
            options = self._evaluated_options(taken, len(y), shown(kept))
        missing = {name: int(gap.sum()) for name, gap in gaps.items()}
        return Complete(y, taken, options, shown(kept), missing, dropped, finite)

    def _evaluated_options(self, columns: Columns, size: int, positions: np.ndarray | None) -> Options:
        options: Options = {}
        for role, value in self.options.items():
            found = (
                {e.name: e.evaluate(columns) for e in value} if isinstance(value, list) else {role: columns[f"{role}="]}
            )
            if _takes_labels(role):
                options[role] = pd.DataFrame(found)
                continue
            assert _takes_numbers(role), f"{role} is missing from Options"
            ((name, values),) = found.items()
            options[role] = numbers = np.broadcast_to(as_numbers(values, name), size).astype(float)
            refuse(~np.isfinite(numbers), f"{name!r} is infinite or undefined in {{rows}}.", positions)
            refuse(
                (numbers < 0) & (role != "offset"),
                f"{name!r} is negative in {{rows}}, which {role} cannot be.",
                positions,
            )
        return options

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
        None, [v if v is None else np.asarray(v, bool if v is y.event else float) for v in fields]
    )


def read(
    formula: str | Surv,
    data: Frame | Scan | None,
    missing: str,
    lifetimes: bool = True,
    ancillary: Iterable[str] = (),
    **options: LabelColumns | None,
) -> tuple[Request, Complete, pd.Index]:
    """The request, its rows in a frame in memory, and the labels of those rows."""
    if data is None and isinstance(formula, str):
        raise TypeError("A formula needs data: a pandas, polars or Arrow frame.")
    if isinstance(data, Scan):
        raise TypeError(
            "Only js.fit and js.compare read a js.scan. Load the columns that this analysis needs into memory."
        )
    table = Table({} if data is None else data)
    if (len(formula) if isinstance(formula, Surv) and np.ndim(formula.time) else table.size) == 0:
        raise DataError("The data have no rows.")
    request = Request.of(formula, tuple(table.names), missing, ancillary, **options)
    rows = request.complete_rows(table, lifetimes)
    if rows.size == 0:
        cause = f"every row has a missing value in {listed(rows.missing)}" if rows.dropped else "every weight is 0"
        raise DataError(f"No rows are left: {cause}.")
    warn_of_dropped(rows.dropped, rows.size + rows.dropped if data is None else table.size, rows.missing)
    if table.index is None:
        return request, rows, pd.RangeIndex(rows.size) if rows.positions is None else pd.Index(rows.positions)
    return request, rows, table.index if rows.positions is None else table.index[rows.positions]


def label_codes(labels: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """A code for each distinct row of labels, in sorted order, and those rows."""
    codes = np.zeros(len(labels), np.intp)
    for position, name in enumerate(labels.columns):
        own, levels = sorted_levels(labels[name])
        codes = pd.factorize(codes * len(levels) + own, sort=True)[0] if position else own
    first = np.zeros(codes.max() + 1, np.intp)
    first[codes] = np.arange(len(codes))
    return codes, labels.iloc[first].reset_index(drop=True)
