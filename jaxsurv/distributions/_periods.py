"""How a family with one hazard for each period divides time."""

from typing import NamedTuple


class Periods(NamedTuple):
    times: tuple[float, ...]  # at which each piece starts, or at which a discrete lifetime can end
    discrete: bool

    def label(self, position: int) -> str:
        if self.discrete:
            return f"hazard at {self.times[position]:g}"
        start, stop = (*self.times, float("inf"))[position : position + 2]
        return f"rate on [{start:g}, {stop:g})"
