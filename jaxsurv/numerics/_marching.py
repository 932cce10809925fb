"""The adaptive rule: it marches along an interval in panels as wide as their error allows, elementwise.

The march runs outside autodiff, and its panels are summed again under autodiff for any derivatives. The integrand is
positive and given by its log. It may be damped by the running integral of a rate, as survival is by the hazard, which
makes one march do the work of an integral within an integral.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._autodiff import along_first_axis, batch_max, derivatives_of, frozen
from ._elementary import is_double
from ._lobatto import lobatto

_NODES, _PANELS_A_GROUP = 24, 4


class Terms(NamedTuple):
    """The integrand exp(log_value − ∫ exp(log_rate))."""

    log_value: Array
    log_rate: Array | None = None

    def scaled(self, log_jacobian: Array) -> "Terms":
        return jax.tree.map(lambda values: values + log_jacobian, self)


Integrand = Callable[[Array], Terms]


class Integral(NamedTuple):
    value: Array  # NaN if it could not be resolved, and never a rough number
    damping: Array  # the integral of the rate
    complete: Array  # false where the integrand had faded away before the end


class _March(NamedTuple):
    ends: Array  # of the panels so far, along the first axis
    panels: Array
    x: Array
    step: Array
    damping: Array
    log_total: Array
    log_floor: Array  # the whole integral is known to be at least this
    log_last: Array  # of the integrand at x
    fall: Array  # of its log over the last panel, for each unit of x
    inside: Array  # a point at which the integrand is well behaved
    infinite: Array
    done: Array
    trials: Array
    wary: Array  # some element has met a jump, so all take short steps


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _applied(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(matrix, values.dtype), values, 1, precision=lax.Precision.HIGHEST)


def _log_negligible(x: Array) -> float:
    return -30.0 if is_double(x) else -14.0


def _march(integrand: Integrand, lower: Array, upper: Array, fades: bool) -> _March:
    rule, double = lobatto(_NODES), is_double(lower)
    # The error estimate is that of a rule of half the degree; on smooth integrands the true error is its square.
    tolerance, least_step = (1e-8, 1e-13) if double else (1e-4, 4e-6)
    capacity = 2 ** int(np.clip(21 - math.log2(max(lower.size, 1)), 7, 12 if lower.size <= 64 else 11))
    summed = np.vstack([rule.weights, rule.highest])

    def advance(m: _March) -> _March:
        step = jnp.where(m.wary, jnp.minimum(m.step, 0.045 + jnp.maximum(upper - m.x - 0.8, 0) / 4), m.step)
        last = step >= upper - m.x
        width = jnp.where(last, upper - m.x, step)
        x = m.x + width * along_first_axis(rule.nodes, width)
        values, log_rate = integrand(x)
        broken, infinite = ~jnp.all(values < jnp.inf, 0), jnp.any(values == jnp.inf, 0)
        least, added, rate_error = values, jnp.zeros_like(width), jnp.zeros_like(width)
        if log_rate is not None:
            rate = width * jnp.exp(log_rate)
            sums = _applied(np.vstack([summed, rule.running]), rate)
            added, rate_error = sums[0], (jnp.abs(sums[1]) + jnp.abs(sums[2])) / jnp.maximum(sums[0], 1)
            broken |= jnp.any(jnp.isnan(rate), 0)
            # A sum of upper bounds still holds on a panel that is far too wide for the rule.
            most = jnp.cumsum(jnp.maximum(rate[1:], rate[:-1]) * along_first_axis(np.diff(rule.nodes), width), 0)
            least = values - m.damping - jnp.concatenate([jnp.zeros_like(most[:1]), most])
            values = values - m.damping - jnp.maximum(sums[3:], 0)

        least = jnp.where(jnp.isfinite(least), least, -jnp.inf)
        neighbours = jnp.max(jnp.minimum(least[1:], least[:-1]), 0)
        log_floor = jnp.log(width) + jnp.maximum(neighbours - 5, jnp.max(least, 0) - (14 if double else 9))
        inside = jnp.where(log_floor > m.log_floor, jnp.take_along_axis(x, jnp.argmax(least, 0)[None], 0)[0], m.inside)
        log_floor = jnp.maximum(m.log_floor, log_floor)

        shift = _finite_or_zero(jnp.max(values, 0))
        sums = width * _applied(summed, jnp.exp(values - shift))
        log_total = jnp.logaddexp(m.log_total, shift + jnp.log(sums[0]))
        error = jnp.abs(sums[1]) + jnp.abs(sums[2])
        error = jnp.where(error == 0, 0.0, jnp.exp(shift + jnp.log(error) - jnp.maximum(log_total, log_floor)))
        faded = fades & (m.log_last < m.log_total + _log_negligible(lower))
        # Once the integrand has faded, the rate is followed only roughly, to see whether it ever comes back.
        excess = jnp.maximum(error / tolerance, rate_error / jnp.where(faded, 0.3, tolerance))
        excess = jnp.where(broken | jnp.isnan(excess), jnp.inf, excess)

        tiny = width <= least_step
        accepted = ~m.done & ((excess <= 1) | (tiny & (excess < jnp.inf)))
        stuck = ~accepted & (tiny | (faded & (excess == jnp.inf)))
        # Whole powers of √2, so that round-off in the estimate seldom changes a panel.
        growth = 2 ** (jnp.floor(jnp.clip(-jnp.log2(excess) / 8 - 0.25, -4, 2)) / 2)
        kept = lambda new, old: jnp.where(accepted, new, old)
        reached, count = kept(jnp.where(last, upper, m.x + width), m.x), m.panels + accepted
        vanished = fades & (values[-1] < log_total - (700 if double else 85)) & (log_total > -jnp.inf)
        after = _March(
            ends=jnp.put_along_axis(m.ends, count[None], reached[None], 0, inplace=False),
            panels=count,
            x=reached,
            step=jnp.maximum(width * growth, least_step),
            damping=kept(m.damping + added, m.damping),
            log_total=kept(log_total, m.log_total),
            log_floor=log_floor,
            log_last=kept(values[-1], m.log_last),
            fall=kept((values[0] - values[-1]) / width, m.fall),
            inside=inside,
            infinite=jnp.where(m.done, m.infinite, stuck & infinite),
            done=m.done | stuck | (accepted & (last | vanished)) | (count == capacity),
            trials=m.trials + 1,
            wary=m.wary,
        )
        if fades:
            return after
        # Where there is one jump there may be a short burst, which others have stepped over. So all start again.
        again = ~m.wary & (batch_max(jnp.any(~after.done & (after.step < 1e-4 * (upper - lower))).astype(int)) > 0)
        restart = first._replace(wary=jnp.array(True))
        return _March(after.ends, *jax.tree.map(partial(jnp.where, again), restart[1:], after[1:]))

    def running(m: _March) -> Array:
        return (batch_max(jnp.any(~m.done).astype(jnp.int32)) > 0) & (m.trials < 4 * capacity)

    zero, nothing, no = jnp.zeros_like(lower), jnp.full_like(lower, -jnp.inf), jnp.zeros(lower.shape, bool)
    ends, count = jnp.broadcast_to(lower, (capacity + 1, *lower.shape)), jnp.zeros(lower.shape, jnp.int32)
    flags = no, no, jnp.int32(0), jnp.array(False)
    first = _March(ends, count, lower, upper - lower, zero, nothing, nothing, zero, zero, upper, *flags)
    return lax.while_loop(running, advance, first)


def integrate(integrand: Integrand, lower: Array, upper: Array, fades: bool) -> Integral:
    """Between constant limits, which have the full shape of the result.

    With `fades`, the integrand falls with a survival function. It may then stop being a number where it has become
    negligible, as a formula that cancels does, or where it plunges at the end of a bounded support.
    """
    rule = lobatto(_NODES)
    found = frozen(lambda: _march(integrand, lower, upper, fades))
    most, shift = batch_max(jnp.max(found.panels, initial=0)), _finite_or_zero(found.log_total)
    places = jnp.arange(len(found.ends) - 1).reshape(-1, _PANELS_A_GROUP, *(1,) * lower.ndim)

    def add(totals: tuple[Array, Array], place: Array, left: Array, right: Array) -> tuple[Array, Array]:
        used = place < found.panels
        left, width = jnp.where(used, left, found.inside), jnp.where(used, right - left, 0.0)
        x = left + width * along_first_axis(rule.nodes, left)
        log_weights = jnp.log(width * along_first_axis(rule.weights, left)) - shift

        def damped(terms: Terms) -> tuple[Array, Array]:
            if terms.log_rate is None:
                return terms.log_value + log_weights, totals[1]
            running = width * _applied(rule.running, jnp.exp(terms.log_rate))
            passed = totals[1] + jnp.cumsum(running[-1], 0)
            before = jnp.concatenate([totals[1][None], passed[:-1]])
            return terms.log_value + log_weights - before - running, passed[-1]

        # Where the integrand is negligible its derivatives may overflow, so those nodes are not differentiated.
        plain = frozen(lambda: integrand(x))
        log_terms = lax.stop_gradient(damped(plain)[0])
        counts = matters = log_terms > _log_negligible(x) - 6
        if plain.log_rate is not None:
            matters |= used & (plain.log_rate > -40) & (plain.log_rate < 10) & jnp.any(log_terms > -200, 0)
        live = integrand(jnp.where(matters, x, found.inside))
        log_terms, damping = damped(jax.tree.map(lambda a, b: jnp.where(matters, a, b), live, plain))
        return totals[0] + jnp.sum(jnp.where(counts, jnp.exp(jnp.where(counts, log_terms, 0.0)), 0.0), (0, 1)), damping

    @jax.checkpoint
    def add_if_used(totals: tuple[Array, Array], group: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        return lax.cond(jnp.min(group[0]) < most, add, lambda totals, *_: totals, totals, *group), None

    grouped = lambda ends: ends.reshape(*places.shape[:2], *lower.shape)
    groups = places, grouped(found.ends[:-1]), grouped(found.ends[1:])
    (total, damping), _ = lax.scan(add_if_used, (jnp.zeros_like(lower),) * 2, groups)

    total = jnp.exp(found.log_total) + derivatives_of(total * jnp.exp(shift))
    complete, damping = found.x == upper, found.damping + derivatives_of(damping)
    plunged = found.fall > (1e6 if is_double(lower) else 1e3)
    ended = fades & ((found.log_last < found.log_total + 0.7 * _log_negligible(lower)) | plunged)
    value = jnp.where(complete | ended, total, jnp.where(found.infinite, jnp.inf, jnp.nan))
    return Integral(value, damping, complete)
