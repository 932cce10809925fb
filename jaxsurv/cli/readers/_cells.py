"""The text of one column of a delimited file as numbers, flags, dates or text. An ambiguous number is an error."""

import re

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn

from ._dates import ISO_DATE, from_iso, is_date
from ._missing import BLANKS, MISSING

_TRUTHS = {"true": 1.0, "false": 0.0}
_ANSWERS = _TRUTHS | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}


def _group_marks(mark: str) -> str:
    """A pattern for what may separate thousands, given the decimal mark."""
    return "[" + ("." if mark == "," else ",") + " \u00a0\u202f'’]"


def _number_pattern(mark: str) -> str:
    point, whole = re.escape(mark), rf"(?:\d+|[1-9]\d{{0,2}}(?:{_group_marks(mark)}\d{{3}})+)"
    return rf"[+\-−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+\-]?\d+)?|[+\-]?inf(?:inity)?"


class Cells:
    def __init__(self, name: str, column: pd.Series) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(column.fillna("").astype(str))
        self.text = pd.Series([cell.strip() for cell in distinct], dtype=object)
        self.lower = self.text.str.lower()
        self.blank = self.lower.isin(BLANKS)
        self._fits = {mark: self.lower.str.fullmatch(_number_pattern(mark)) | self.blank for mark in ".,"}
        self.marks = [mark for mark, fits in self._fits.items() if fits.all()]

    @property
    def usual_mark(self) -> str | None:
        """The point, unless there is a comma to raise a doubt."""
        return None if self.marks and self.text.str.contains(",").any() else "."

    def _numbers(self, mark: str) -> pd.Series:
        digits = self.lower.mask(self.blank, "nan").str.replace(_group_marks(mark), "", regex=True)
        values = np.array([float(cell.replace(",", ".").replace("−", "-")) for cell in digits])[self.codes]
        whole = np.all(np.isnan(values) | ((values == np.round(values)) & (np.abs(values) < 2**53)))
        return pd.Series(values).astype(("Int64" if np.isnan(values).any() else "int64") if whole else float)

    def _dates(self) -> pd.Series:
        dates = from_iso(self.name, self.text.mask(self.blank), self.text)
        return pd.Series(dates.array.take(self.codes))

    def _warn_of_near_twins(self) -> None:
        """They may be distinct, as the genotypes Aa and AA are, so they are not merged."""
        labels = self.text[~self.lower.isin(MISSING)].drop_duplicates()
        folded = labels.str.normalize("NFKC").str.casefold().str.rstrip(".")
        repeated = folded[folded.duplicated()]
        if repeated.size and not is_date(repeated.iloc[0]):
            twins = listed(labels[folded == repeated.iloc[0]])
            warn(f"In {self.name!r}, {twins} look alike but count as different levels.", DataWarning)

    def convert(self, mark: str | None, is_flag: bool, is_text: bool) -> pd.Series:
        """`mark` is the file's decimal mark, if it is known."""
        known = self.lower[~self.blank]
        # Identifiers too long for a float must stay distinct.
        if not is_text and not known.str.fullmatch(r"-?\d{16,}(?:[.,]0*)?").any():
            if mark in self.marks or len(self.marks) == 1:
                return self._numbers(mark if mark in self.marks else self.marks[0])
            if self.marks and (doubtful := known[known.str.contains("[.,]")]).size:
                raise DataError(
                    f"In {self.name!r}, the mark in {doubtful.iloc[0]} may be decimal or group thousands. "
                    "Give --decimal."
                )
            if self.marks:
                return self._numbers(".")
            if (self._fits["."] | self._fits[","]).all():
                point, comma = (self.text[~self._fits[other]].iloc[0] for other in ",.")
                raise DataError(f"{self.name!r} mixes decimal marks, as in {point} and {comma}.")
            words = _ANSWERS if is_flag else _TRUTHS
            if known.isin(words).all() or (is_flag and known.isin([*words, "0", "1"]).all()):
                return pd.Series(self.lower.map(words | {"0": 0.0, "1": 1.0}).to_numpy(float)[self.codes])
            if self.text[~self.blank].str.fullmatch(ISO_DATE).all():
                return self._dates()
        self._warn_of_near_twins()
        return pd.Series(self.text.mask(self.lower.isin(MISSING), None).to_numpy()[self.codes], dtype=object)
