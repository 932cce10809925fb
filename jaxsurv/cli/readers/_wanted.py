"""What an analysis expects of a file's columns, by their names."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxsurv._errors import DataError

from ._uses import Use


class Wanted(NamedTuple):
    """It finds the header, and leaves other columns unread."""

    spellings: Callable[[str], set[str]]  # how the analysis spells a name, in any case; none if it has no use for it
    everything: bool = False
    is_flag: Callable[[str], bool] = lambda _: False  # yes and no mean 1 and 0
    is_text: Callable[[str], bool] = lambda _: False
    is_number: Callable[[str], bool] = lambda _: False  # so a value is wanted, and not its label
    uses: Callable[[tuple[str, ...]], list[Use]] = lambda _: []  # given the header; they decide which columns are dates

    def is_named(self, name: str) -> bool:
        return bool(self.spellings(name))

    def respelled(self, header: Sequence[str]) -> list[str]:
        """A name that differs only in case takes the analysis's spelling, if no other column could be meant."""
        counts = Counter(name.casefold() for name in header)
        found = (self.spellings(name) if counts[name.casefold()] == 1 else set() for name in header)
        return [next(iter(own)) if len(own) == 1 else name for name, own in zip(header, found, strict=True)]

    def used(self, header: Sequence[str], source: object) -> list[int]:
        used = [k for k, name in enumerate(header) if name and (self.everything or self.is_named(name))]
        if repeated := [header[k] for k in used if header.count(header[k]) > 1]:
            raise DataError(f"{source} has more than one column named {repeated[0]!r}.")
        return used

    def header_score(self, cells: Iterable[str]) -> tuple[int, int]:
        """The header is the record with the most wanted names, and then the most names."""
        filled = [cell.strip() for cell in cells if cell.strip()]
        names = {cell for cell in filled if any(character.isalpha() or character == "_" for character in cell)}
        return (sum(map(self.is_named, names)), len(filled)) if names else (-1, -1)
