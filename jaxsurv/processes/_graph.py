"""States, and the transitions between them."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from jaxsurv._errors import listed
from jaxsurv._limits import require_at_most

_MOST_STATES = 60


class Graph(NamedTuple):
    """By number, so that it can be a static argument."""

    size: int
    sources: tuple[int, ...]
    targets: tuple[int, ...]

    def exits(self, state: int) -> list[int]:
        return [k for k, source in enumerate(self.sources) if source == state]

    def next_states(self, state: int) -> list[int]:
        return [self.targets[k] for k in self.exits(state)]

    def leads(self, origin: int, destination: int) -> bool:
        """Whether some chain of transitions goes from one to the other."""
        reached = set(self.next_states(origin))
        for _ in range(self.size):
            reached |= {later for state in reached for later in self.next_states(state)}
        return destination in reached

    def sojourns(self) -> "Graph":
        """Each transition leads to a state of its own that is never left. Those follow the others."""
        return Graph(
            self.size + len(self.sources), self.sources, tuple(range(self.size, self.size + len(self.sources)))
        )

    def has_later_exits(self, start: int) -> bool:
        """Whether a state that is entered from this one can be left, so that the clock matters."""
        return any(self.exits(self.targets[k]) for k in self.exits(start))


def graph_of(pairs: Iterable[tuple[Hashable, Hashable]]) -> tuple[list[Hashable], Graph]:
    """The states, in the order in which they are first named."""
    pairs = list(pairs)
    for pair in pairs or [None]:  # type: ignore[list-item]
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise ValueError(f"A transition is a pair of different states, such as ('well', 'ill'); got {pair!r}")
    states = list(dict.fromkeys(state for pair in pairs for state in pair))
    require_at_most(len(states), _MOST_STATES, "There are {} states")
    return states, Graph(len(states), *(tuple(states.index(pair[end]) for pair in pairs) for end in (0, 1)))


def position_of(state: Hashable, states: list[Hashable]) -> int:
    matches = [k for k, own in enumerate(states) if own == state] or [
        k for k, own in enumerate(states) if str(own) == str(state)
    ]
    if not matches:
        raise ValueError(f"There is no state {state!r}. The states are {listed(states, 12)}.")
    return matches[0]


def checked_clock(clock: str) -> str:
    if clock not in ("forward", "reset"):
        raise ValueError(f"clock must be 'forward' or 'reset', got {clock!r}")
    return clock
