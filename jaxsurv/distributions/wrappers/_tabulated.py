"""Private stand-ins for a family that has no closed survival: they read its integral from a table."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._derived import log_complement, span_from_tails, tails_from_areas, time_within
from jaxsurv.numerics import _integral_table as tables
from jaxsurv.numerics._autodiff import batch_max, frozen
from jaxsurv.numerics._elementary import is_double
from jaxsurv.numerics._integral_table import Reader, Table

from ._wrapper import Wrapper, inherits

_FEWEST_ROWS, _ROWS_A_FALLBACK = 256, 128


def with_stand_ins(
    d: Distribution, stand_in: Callable[[Distribution], Distribution], any_times: bool = False
) -> Distribution:
    """`d` with `stand_in` applied, in a fixed order, to each part that integrates.

    Unless `any_times`, that is only where the part is asked about the rows' own times.
    """
    if d._integrates_hazard or d._integrates_density:
        return stand_in(d)
    if not (d._keeps_times or (any_times and d._is_built_in)):
        return d
    return d._with_children(lambda child: with_stand_ins(child, stand_in, any_times))


@inherits("_direct_density")
class Tabulated(Wrapper):
    """The baseline, with the integral of its hazard or density from `reader`. It lives only inside a program."""

    reader: Reader

    def log_hazard(self, t: Coerced) -> Array:
        if self.baseline._integrates_density:
            return self.baseline._log_prob(t) - self._log_survival(t)
        return self.baseline._log_hazard(t)

    def log_prob(self, t: Coerced) -> Array:
        if self.baseline._integrates_density:
            return self.baseline._log_prob(t)
        return self._log_hazard(t) + self._log_survival(t)

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        if self.baseline._integrates_density:
            return tails_from_areas(*self.reader.below_and_above(self._spread(t)))
        log_survival = -self.reader.below(self._spread(t))
        return log_survival, log_complement(log_survival)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        if self.baseline._integrates_density:
            return span_from_tails(self, start, stop)
        log_survive = -self.reader.between(*jnp.broadcast_arrays(self._spread(start), stop))
        return log_survive, log_complement(log_survive)

    def _time_at(self, log_survival: Array) -> Array:
        return time_within(self, log_survival, *self.reader.bounds)


def _fixed_table(d: Distribution, times: Array, panels: int) -> tuple[Table, Array]:
    """A table over the positive `times`, half in equal ratios and half in equal steps, and whether it is accurate."""
    double, jumps = is_double(times), [jnp.asarray(jump, times.dtype) for jump in d.hazard_jumps()]
    fixed = lax.stop_gradient(jnp.concatenate([times.ravel(), jnp.array(jumps, times.dtype)]))
    low = jnp.min(jnp.where(fixed > 0, fixed, jnp.inf)) / 2
    high = jnp.max(jnp.where(jnp.isfinite(times), lax.stop_gradient(times), 0))
    half = (panels - len(jumps)) // 2
    shares = jnp.asarray(np.linspace(0, 1, half + 1)[1:-1], times.dtype)
    inner = jnp.concatenate([low * (high / low) ** shares, low + (high - low) * shares, jnp.array(jumps, times.dtype)])
    edges = jnp.concatenate([low[None], jnp.sort(jnp.clip(inner, low, high)), high[None]])
    distance, weight = (jnp.asarray(part, times.dtype) for part in tables.outer_rule(double))
    early, width = low * jnp.exp(-distance), jnp.diff(edges)

    at = jnp.concatenate([early.reshape(-1, tables.NODES), tables.panel_nodes(jnp, edges[:-1], edges[1:])])
    plain = frozen(lambda: d._log_hazard(at))
    # Where the hazard is nothing or no number, its derivatives would spoil every gradient.
    usable = jnp.isfinite(jnp.exp(plain)) & (plain + jnp.log(at) > (-200 if double else -40))
    safe = at.ravel()[jnp.argmax(usable)]
    values = jnp.exp(jnp.where(usable, d._log_hazard(jnp.where(usable, at, safe)), plain))
    head, values = values[: early.size // tables.NODES].ravel(), values[early.size // tables.NODES :]
    before, head_error = tables.outer_integral(jnp, head * early * weight, double)
    area, error = tables.panel_errors(jnp, lax.stop_gradient(values), lax.stop_gradient(width), False)

    tolerance, cells = 1e-8 if double else 1e-4, tables.cell_columns(jnp, values, width, before)
    # On a plateau, a difference of running sums would have no digits left.
    resolved = (error <= tolerance) & ((area > 0.1 * tolerance * cells[:, -1] * width / edges[1:]) | (width == 0))
    accurate = jnp.all(resolved) & (head_error <= tolerance * before) & jnp.isfinite(cells[-1, -1])
    padded = jnp.concatenate([edges, jnp.full(panels - len(edges), jnp.inf, edges.dtype)])
    return Table(padded, cells[..., None], len(width), low), accurate


class SelfTabulating(Wrapper):
    """For many times and one set of parameters. It makes its own table, and falls back on the adaptive rule."""

    def log_hazard(self, t: Coerced) -> Array:
        return self.baseline._log_hazard(t)

    def log_survival(self, t: Coerced) -> Array:
        return -self._cumulative(None, t)

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return (log_survival := self._log_survival(t)), log_complement(log_survival)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        log_survive = -self._cumulative(*jnp.broadcast_arrays(start, stop))
        return log_survive, log_complement(log_survive)

    def _cumulative(self, start: Array | None, stop: Array) -> Array:
        d, starts = self.baseline, jnp.zeros_like(stop) if start is None else start
        if stop.size < _FEWEST_ROWS or len(d.hazard_jumps()) > 200:
            return -d._span(starts, stop)[0]
        times, panels = stop if start is None else jnp.stack([start, stop]), 512 if stop.size < 20_000 else 4096

        def by_table() -> Array:
            reader = Reader(_fixed_table(d, times, panels)[0], jnp.ones(1, stop.dtype))
            return reader.below(stop) if start is None else reader.between(start, stop)

        def adaptively() -> Array:
            # A few rows at a time, or this branch would claim memory for all of them even when it is not taken.
            grouped = lambda t: jnp.pad(t.ravel(), (0, -t.size % _ROWS_A_FALLBACK), "edge").reshape(
                -1, _ROWS_A_FALLBACK
            )
            found = lax.map(jax.checkpoint(lambda ends: -d._span(*ends)[0]), (grouped(starts), grouped(stop)))
            return found.ravel()[: stop.size].reshape(stop.shape)

        failed = ~frozen(lambda: _fixed_table(d, times, panels)[1])
        return lax.cond(batch_max(failed.astype(jnp.int32)) > 0, adaptively, by_table)


def self_tabulating(d: Distribution) -> Distribution:
    """`d`, with a table for each hazard whose parameters all rows share."""

    def stand_in(part: Distribution) -> Distribution:
        shared = part._integrates_hazard and not part._batch_shape()
        return SelfTabulating._unchecked(baseline=part, _links={}) if shared else part

    return with_stand_ins(d, stand_in, any_times=True)
