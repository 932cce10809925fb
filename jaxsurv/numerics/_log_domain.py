"""Runs a user's formula while keeping track of the logs of its positive values.

People write `log1p((t / scale) ** shape)`. Taken literally, that overflows in the tail, and a power is slow to
differentiate twice. A fit already knows log t and log scale, so the same function can be computed as a built-in family
would: `softplus(shape * (log t - log scale))`. Each rule below is an identity, and any other operation runs as written.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ._elementary import expm1, log1mexp, softplus

_Log = Callable[[], Array]


@dataclass(frozen=True)
class _Value:
    plain: Array
    log: _Log | None = None  # holds wherever the value is positive
    positive: bool = False
    exponential: bool = False  # computed as exp(log), so that the log is the more accurate of the two
    negated: "_Value | None" = None  # this is minus that
    complement: "_Value | None" = None  # this is 1 less that
    constant: float | None = None

    def logarithm(self) -> Array:
        return self.log() if self.log else jnp.log(self.plain)


def _exponential(log: Array) -> _Value:
    return _Value(jnp.exp(log), lambda: log, positive=True, exponential=True)


def _log_sum(a: Array, b: Array) -> Array:
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + softplus(jnp.where(low > -jnp.inf, low - high, -jnp.inf))


def _log_of_complement(log_p: Array) -> Array:
    """With no NaN in the gradient where p is 1 or more."""
    below = log_p < 0
    return jnp.where(below, log1mexp(jnp.where(below, log_p, -1.0)), jnp.where(log_p == 0, -jnp.inf, jnp.nan))


def _one_less(x: _Value, plain: Array) -> _Value:
    if x.complement:
        return x.complement
    if x.exponential:
        return _Value(-expm1(x.logarithm()), cache(lambda: _log_of_complement(x.logarithm())), complement=x)
    return _Value(plain, complement=x)


def _sum(plain: Array, x: _Value, y: _Value) -> _Value:
    for one, other in ((x, y), (y, x)):
        if one.constant == 1 and other.negated:
            return _one_less(other.negated, plain)
        if one.constant == 1 and other.positive:
            return _Value(plain, cache(lambda: softplus(other.logarithm())), positive=True)  # noqa: B023
    if x.positive and y.positive and (x.exponential or y.exponential):
        return _Value(plain, cache(lambda: _log_sum(x.logarithm(), y.logarithm())), positive=True)
    return _Value(plain, positive=x.positive and y.positive)


def _difference(plain: Array, x: _Value, y: _Value) -> _Value:
    if x.constant == 1:
        return _one_less(y, plain)
    return _negative(plain, _one_less(x, -plain)) if y.constant == 1 and x.exponential else _Value(plain)


def _negative(plain: Array, x: _Value) -> _Value:
    return x.negated or _Value(-x.plain, negated=x)


def _product(sign: int) -> Callable[[Array, _Value, _Value], _Value]:
    def rule(plain: Array, x: _Value, y: _Value) -> _Value:
        if not ((x.positive or y.positive) and (x.log or y.log)):
            return _Value(plain, positive=x.positive and y.positive)
        both, log = x.positive and y.positive, cache(lambda: x.logarithm() + sign * y.logarithm())
        if both and sign < 0 and y.exponential:
            return _exponential(log())  # so that the ratio of two overflows is a number
        return _Value(plain, log, both, both and (x.exponential or y.exponential))

    return rule


def _power(plain: Array, x: _Value, y: _Value) -> _Value:
    if y.constant is not None:
        return _fixed_power(plain, x, y.constant)
    if x.positive:
        return _exponential(y.plain * x.logarithm())
    # At a base of 0, as before a threshold, the derivatives are 0 and not NaN.
    zero, exponent = x.plain == 0, y.plain
    log_base = jnp.log(jnp.abs(jnp.where(zero, 1.0, x.plain)))
    log = exponent * (jnp.where(x.plain > 0, x.logarithm(), log_base) if x.complement and x.log else log_base)
    log = jnp.where(zero & (exponent != 0), jnp.where(exponent > 0, -jnp.inf, jnp.inf), log)
    sign = jnp.where(x.plain < 0, jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan)), 1.0)
    signed_log = log + jnp.where(sign == 1, 0.0, jnp.nan)
    return _Value(sign * jnp.exp(log), lambda: signed_log, complement=None)


def _fixed_power(plain: Array, x: _Value, exponent: float) -> _Value:
    if not x.positive:
        return _Value(plain)
    return _Value(plain, cache(lambda: exponent * x.logarithm()) if x.log else None, positive=True)


def _log1p(plain: Array, x: _Value) -> _Value:
    if x.positive and x.log:
        return _Value(softplus(x.log()))
    if x.negated and (x.negated.exponential or x.negated.complement):
        return _Value(_one_less(x.negated, 1 + x.plain).logarithm())
    return _Value(plain)


_RULES: dict[str, Callable[..., _Value]] = {
    "exp": lambda _, x: _exponential(x.plain),
    "expm1": lambda plain, x: _negative(plain, _one_less(_exponential(x.plain), -plain)),
    "log": lambda _, x: _Value(x.logarithm()),
    "log1p": _log1p,
    "neg": _negative,
    "add": _sum,
    "sub": _difference,
    "mul": _product(1),
    "div": _product(-1),
    "pow": _power,
    "sqrt": lambda plain, x: _fixed_power(plain, x, 0.5),
    "square": lambda plain, x: _fixed_power(plain, x, 2),
}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}


def _literal(value: Array) -> _Value:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fi":
        return _Value(value)
    number = float(value)
    positive = 0 < number < math.inf
    log = (lambda: jnp.asarray(math.log(number))) if positive else None
    return _Value(value, log, positive, constant=number)


def _as_written(jaxpr: Jaxpr, equation: JaxprEqn, known: dict[Var, _Value]) -> list[Array]:
    used = list(dict.fromkeys(var for var in equation.invars if isinstance(var, Var)))
    alone = jaxpr.replace(
        constvars=[],
        invars=used,
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *(known[var].plain for var in used))


def _rewritten(equation: JaxprEqn, plain: Array, inputs: list[_Value]) -> _Value:
    name, x = equation.primitive.name, inputs[0]
    if name in _RESHAPING:
        if not jnp.issubdtype(jnp.result_type(x.plain), jnp.floating):
            return _Value(plain, constant=x.constant)
        moved = lambda: equation.primitive.bind(jnp.asarray(x.logarithm(), jnp.result_type(x.plain)), **equation.params)
        return _Value(plain, cache(moved) if x.log else None, x.positive, x.exponential, constant=x.constant)
    return _fixed_power(plain, x, equation.params["y"]) if name == "integer_pow" else _RULES[name](plain, *inputs)


def _run(jaxpr: Jaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda var: _literal(var.val) if isinstance(var, Literal) else known[var]
    for equation in jaxpr.eqns:
        name, values = equation.primitive.name, [read(var) for var in equation.invars]
        if name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            results = _run(inner.jaxpr, [*map(_Value, inner.consts), *values])
        else:
            results = [_Value(plain) for plain in _as_written(jaxpr, equation, known)]
            if (name in _RULES or name in _RESHAPING or name == "integer_pow") and _is_real(results[0], values):
                results = [_shaped_like(results[0].plain, _rewritten(equation, results[0].plain, values))]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _is_real(result: _Value, inputs: list[_Value]) -> bool:
    return bool(inputs) and jnp.issubdtype(jnp.result_type(result.plain), jnp.floating)


def _shaped_like(plain: Array, value: _Value) -> _Value:
    """A rule may drop an operand, and with it the shape or the precision that the next operation expects."""
    shape, dtype = np.shape(plain), jnp.result_type(plain)
    if (np.shape(value.plain), jnp.result_type(value.plain)) == (shape, dtype):
        return value
    return replace(value, plain=jnp.broadcast_to(jnp.asarray(value.plain, dtype), shape))


def in_log_domain(function: Callable[..., Array], positives: Sequence[tuple[Array, Array]]) -> Array:
    """`function` of some positive arguments, each of which is given with its log."""
    traced = jax.make_jaxpr(function)(*(plain for plain, _ in positives))
    known = [_Value(plain, cache(lambda log=log: log), positive=True) for plain, log in positives]
    return jnp.asarray(_run(traced.jaxpr, [*map(_Value, traced.consts), *known])[0].plain)
