"""The outcome that a fit names, by which other rows are read when it is judged."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsurv.frames.formula._formula import Outcome, sides_of
from jaxsurv.frames.formula._safety import MOST_CHARACTERS, is_bounded, read_outcome

from ._fitted_model import FittedModel

_GIVEN_AS_SURV = "Surv(...)"


class NamedOutcome(NamedTuple):
    """Its text stays unread until it meets a frame, so a saved model with an odd outcome still opens and predicts."""

    text: str
    trusted: bool = True  # if not, it came from a file

    @property
    def is_readable(self) -> bool:
        return self.trusted or is_bounded(self.text)

    def read(self, columns: Sequence[str]) -> Outcome:
        return read_outcome(self.text, columns, self.trusted)


def outcome_in(formula: str, trusted: bool = True) -> NamedOutcome | None:
    """The left side, or None if the outcome was given as a `Surv`."""
    text = sides_of(formula if trusted else formula[: MOST_CHARACTERS + 1])[0].strip()
    return None if text == _GIVEN_AS_SURV else NamedOutcome(text, trusted)


def outcome_of(model: FittedModel) -> NamedOutcome | None:
    return outcome_in(model.statistics.formula, model.trusted)
