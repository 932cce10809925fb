"""The two routes to a twice-differentiable incomplete gamma function, against mpmath.

jaxsurv takes fixed-node quadrature. The rival here is the textbook pair of a series and a continued fraction,
cut at a fixed length so that autodiff can pass through it.
"""

import timeit
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gammaln
from pages import replace_section, table

import jaxsurv as js

SHAPES = (0.01, 0.5, 3.0, 50.0, 1e3, 1e4)


def by_quadrature(a: Any, x: Any) -> Any:
    return js.Gamma(a, 1.0).log_survival(x)


def by_series(terms: int, a: Any, x: Any) -> Any:
    low, high = jnp.minimum(x, a + 1), jnp.maximum(x, a + 1)

    def add(k: Any, sums: tuple[Any, Any]) -> tuple[Any, Any]:
        n = terms - k
        return 1 + sums[0] * low / (a + n), n * (n - a) / (high + 2 * n + 1 - a - sums[1])

    series, fraction = jax.lax.fori_loop(0, terms, add, (jnp.ones_like(low), jnp.zeros_like(low)))
    lower = jnp.exp(a * jnp.log(low) - low - gammaln(a + 1)) * series
    upper = a * jnp.log(high) - high - gammaln(a) - jnp.log(high + 1 - a - fraction)
    return jnp.where(x < a + 1, jnp.log1p(-lower), upper)


def _exact(a: float, x: float) -> list[float]:
    log_survival = lambda shape: mpmath.log(mpmath.gammainc(shape, x, mpmath.inf, regularized=True))
    with mpmath.workdps(40):
        return [float(log_survival(a)), float(mpmath.diff(log_survival, a, 2))]


def _row(name: str, route: Any, points: np.ndarray, exact: np.ndarray) -> list[str]:
    both = jax.jit(jax.vmap(lambda p: (route(*p), jax.jacfwd(jax.jacfwd(lambda p: route(*p)))(p))))
    value, hessian = both(points)
    errors = np.abs(np.column_stack([value, hessian[:, 0, 0]]) / exact - 1)
    many = np.tile(points, (2048 // len(points), 1))
    time = min(timeit.repeat(lambda: jax.block_until_ready(both(many)), number=1, repeat=20)) / len(many)
    worst = [errors[own].max(axis=0) for own in (points[:, 0] <= 50, points[:, 0] > 50)]
    return [name, f"{1e6 * time:.1f} µs", *(f"{first:.0e}, {second:.0e}" for first, second in worst)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    points = np.array([(a, a * np.exp(z / np.sqrt(a + 1))) for a in SHAPES for z in (-3, -1, -0.1, 0.1, 1, 3, 6)])
    exact = np.array([_exact(*point) for point in points])
    routes = {"quadrature, 40 nodes": by_quadrature}
    routes |= {f"series and fraction, {terms} terms": partial(by_series, terms) for terms in (40, 200, 1000)}
    header = ["route", "time a value", "errors, shapes to 50", "errors, shapes to 10,000"]
    text = table(header, (_row(name, route, points, exact) for name, route in routes.items()))
    print(text)
    replace_section("validation.md", "tails", text)
