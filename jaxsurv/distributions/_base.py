"""The base class of every distribution.

The underscore methods and traits of `Distribution`, with those it has from `ParameterTree`, are the protocol between
the engine and the families. They are hidden from users, not from the rest of the package: the engine asks a family
what it needs through them, and never tests its class. There are four groups.

- Formulas. `_log_hazard`, `_log_survival` and the like are the public methods as they were written, with no edge
  cases, conversion or `jit`. `_tails`, `_span` and `_time_at` are other forms of them, which a family may refine.
- Traits, such as `_origin`, `_direct_density` and `_integrates_hazard`, choose among ways to compute.
- Advice to a fit: `_start_links`, `_nested_start`, `_periods`, `_ratios`, `_advice` and their kin.
- The tree of parameters: `_walk`, `_mapped`, `_from_links`, `_linked`, `_batch_shape` and `_unchecked`.

Each has a default that suits any family, so a user's subclass needs none of them.
"""

import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._forks import fork_safe
from jaxsurv._types import Coerced
from jaxsurv.numerics._autodiff import derivative, only_if
from jaxsurv.numerics._elementary import expm1, finfo
from jaxsurv.numerics._settings import standard_promotion

from . import _derived, _shapes, _starts
from ._definitions import DEFINING, definition_of, density_traits
from ._edges import GUARDS, Formula, is_clear_of_edges
from ._periods import Periods
from ._pytree import Numbers, Parameter, ParameterTree, as_real, common_dtype
from ._starts import StartingValues

# For each kind of ratio: a number, or a number and the parameter that multiplies it.
Ratios = dict[str, float | tuple[float, str]]

# What a subclass must not inherit from a family whose hazard it replaces.
_CLOSED_FORMS = (
    *GUARDS,
    *(f"_{name}" for name in GUARDS),
    *("cumulative_hazard", "hazard", "survival", "cdf", "prob"),
    *("_tails", "_span", "_time_at", "_hazard_shape", "_ratios", "_simpler", "_advice"),
    *("_always_fails", "_direct_density", "_smooth_in_log_time", "_allows_event_at_zero"),
)


def compiled(function: Formula) -> Formula:
    """`function(d, *args)` under `jit`, with parameters and arguments in one dtype and broadcast together."""

    @standard_promotion()
    def run(d: "Distribution", *args: Array) -> Array:
        dtype = common_dtype(d, args)
        if d._links is None:
            d = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), d)
        shape = np.broadcast_shapes(d._batch_shape(), *(np.shape(arg) for arg in args))
        value = function(d, *(jnp.broadcast_to(jnp.asarray(arg, dtype), shape) for arg in args))
        return jnp.broadcast_to(value, shape).astype(dtype)

    jitted = fork_safe(jax.jit(run))
    # Passing through `jit` would lose the link values, which only trees built inside a compiled program have.
    return lambda d, *args: (jitted if d._links is None else run)(d, *(as_real(arg) for arg in args))


def _publish(cls: type, name: str, formula: Formula) -> None:
    """Keep a method's formula as `_name`, and give `name` the edge cases, dtype handling and compilation."""
    signature = inspect.signature(formula)

    def broadcasting(self: "Distribution", *args: Array) -> Array:
        value = formula(self, *args)
        return jnp.broadcast_to(value, np.broadcast_shapes(np.shape(value), *(np.shape(arg) for arg in args)))

    plain, guarded = compiled(broadcasting), compiled(functools.partial(GUARDS[name], broadcasting))

    @functools.wraps(formula)
    def method(*args: object, **kwargs: object) -> Array:
        d, *values = signature.bind(*args, **kwargs).args
        return (plain if not d._continuous or is_clear_of_edges(name, d, *values) else guarded)(d, *values)

    method.__doc__ = formula.__doc__ or getattr(getattr(cls.__mro__[1], name, None), "__doc__", None)
    setattr(cls, f"_{name}", broadcasting)
    setattr(cls, name, method)


class Distribution(ParameterTree):
    """A lifetime distribution: an immutable pytree whose parameters broadcast against the times.

    A subclass annotates its parameters as `Positive`, `Real` or `Probability` and defines any one of `hazard`,
    `cumulative_hazard`, `survival`, `cdf` and `prob`, or its `log_` form, elementwise in `jax.numpy`, for 0 < t < ∞.
    Everything else follows. It may also

    - override any derived method with a closed form;
    - set `main_parameter`, on which a formula's covariates act (without it they act as proportional hazards);
    - define `hazard_jumps`, and the class method `starting_values`.

    Attributes:
        main_parameter: The name of the parameter on which a formula's covariates act, or None.
    """

    main_parameter: ClassVar[str | None] = None

    _origin: ClassVar[float] = 0.0
    _continuous: ClassVar[bool] = True
    _always_fails: ClassVar[bool] = False  # S(∞) = 0 whatever the parameters
    _direct_density: ClassVar[bool] = False  # an event's density is cheaper than its hazard and survival
    _smooth_in_log_time: ClassVar[bool] = False  # so a fit may store log t and hand over exp(log t)
    _allows_event_at_zero: ClassVar[bool | None] = None  # None: to be found out by trial
    _keeps_times: ClassVar[bool] = False  # a wrapper that asks its parts about the times that it is asked about
    _can_fall: ClassVar[bool] = False  # some parameters give a negative hazard, which `_falling_times` finds
    _is_standard_law: ClassVar[bool] = False  # a location and a scale on a law with closed forms, given by `_placed`
    _defined: ClassVar[frozenset[str]] = frozenset()  # which of log_hazard, log_survival and log_prob have formulas
    _sources: ClassVar[frozenset[str]] = frozenset()  # the methods that the class wrote to define them

    if TYPE_CHECKING:
        _log_hazard: ClassVar[Formula]
        _log_survival: ClassVar[Formula]
        _log_cdf: ClassVar[Formula]
        _log_prob: ClassVar[Formula]
        _quantile: ClassVar[Formula]
        _mean: ClassVar[Formula]
        _variance: ClassVar[Formula]
        _moment: ClassVar[Formula]
        _mean_residual_life: ClassVar[Formula]
        _restricted_mean: ClassVar[Formula]

        def _walk(self) -> Iterator[tuple["Distribution", Parameter]]: ...

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        own = dict(vars(cls))
        if definition := definition_of(own, cls._sources, cls.__module__.startswith("jaxsurv.")):
            stale = [name for name in _CLOSED_FORMS if cls._defined and name not in own and name.lstrip("_") not in own]
            for name in (*stale, *definition.sources & vars(Distribution).keys() - GUARDS.keys()):
                setattr(cls, name, vars(Distribution)[name])
            for name, value in density_traits(definition.closed).items():
                setattr(cls, name, value)
            cls._defined, cls._sources = definition.closed, definition.sources
            own |= definition.formulas
        for name in GUARDS.keys() & own.keys():
            _publish(cls, name, own[name])

    def __post_init__(self) -> None:
        if not self._defined:
            raise TypeError(
                f"{type(self).__name__} must define log_hazard(self, t) or another function of time: "
                f"one of {', '.join(DEFINING[1:])}."
            )
        super().__post_init__()

    def log_hazard(self, t: Coerced) -> Array:
        """The log of the hazard.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            log h(t) at each time.
        """
        return jnp.log(-derivative(self._log_survival, t))

    def log_survival(self, t: Coerced) -> Array:
        """The log of the survival function.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            log P(T > t) at each time.
        """
        return _derived.span_from_hazard(self, jnp.zeros_like(t), t)[0]

    def log_cdf(self, t: Coerced) -> Array:
        """The log of the distribution function.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            log P(T ≤ t) at each time.
        """
        return _derived.log_complement(self._log_survival(t))

    def log_prob(self, t: Coerced) -> Array:
        """The log of the density, or of the probability for a discrete lifetime.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            log f(t) at each time.
        """
        return self._log_hazard(t) + self._log_survival(t)

    def hazard(self, t: Numbers) -> Array:
        """The hazard: the rate of failure among those who have survived so far.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            h(t) = f(t)/S(t) at each time.
        """
        return jnp.exp(self.log_hazard(t))

    def cumulative_hazard(self, t: Coerced) -> Array:
        """The cumulative hazard.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            H(t) = −log S(t) at each time.
        """
        return 0.0 - self.log_survival(t)

    def survival(self, t: Numbers) -> Array:
        """The survival function.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            S(t) = P(T > t) at each time.
        """
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: Numbers) -> Array:
        """The distribution function.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            P(T ≤ t) at each time.
        """
        return 0.0 - expm1(self.log_survival(t))

    def prob(self, t: Numbers) -> Array:
        """The density, or the probability for a discrete lifetime.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            f(t) at each time.
        """
        return jnp.exp(self.log_prob(t))

    def quantile(self, p: Coerced) -> Array:
        """The time by which a given fraction has failed.

        Args:
            p: The fractions, from 0 to 1, which broadcast against the parameters.

        Returns:
            The time for each fraction, or inf if so many never fail.
        """
        return self._time_at(jnp.log1p(-p))

    def median(self) -> Array:
        """The time by which half have failed.

        Returns:
            The median, in the shape of the parameters. It is inf if half never fail.
        """
        return self.quantile(0.5)

    def mean(self) -> Array:
        """The mean lifetime.

        Returns:
            E[T], in the shape of the parameters. It is inf where the tail is too heavy or some never fail.
        """
        return _derived.mean(self)

    def variance(self) -> Array:
        """The variance of the lifetime.

        Returns:
            Var[T], in the shape of the parameters. It is inf where the tail is too heavy or some never fail.
        """
        return _derived.variance(self)

    def moment(self, r: Coerced) -> Array:
        """A moment about zero.

        Args:
            r: The orders, which broadcast against the parameters. On the real line they must be whole numbers.

        Returns:
            E[Tʳ] for each order.
        """
        return _derived.moment(self, r)

    def mean_residual_life(self, t: Coerced) -> Array:
        """The mean time left to those who have survived to t.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            E[T − t | T > t] at each time.
        """
        return _derived.mean_residual_life(self, t)

    def restricted_mean(self, t: Coerced) -> Array:
        """The mean up to a horizon: for a lifetime, the area under the survival curve up to t.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            E[min(T, t)] at each time.
        """
        return _derived.restricted_mean(self, t)

    def mortality_rate(self, t: Numbers, width: Numbers = 1.0) -> Array:
        """The probability of failing within an interval, for those who have survived to its start.

        Args:
            t: The start of each interval.
            width: The length of each interval.

        Returns:
            P(T ≤ t + width | T > t), with the arguments and the parameters broadcast together.
        """
        return _mortality_rate(self, t, width)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw random times, which are differentiable in the parameters.

        Args:
            key: A JAX random key.
            shape: The shape of the draw. As in `jax.random`, it broadcasts against the parameters.

        Returns:
            The times, with inf for a subject who never fails.
        """
        shape = np.broadcast_shapes(shape, self._batch_shape())
        return _sample(self, jax.random.exponential(key, shape, common_dtype(self)))

    def hazard_shape(self) -> str | np.ndarray:
        """Name the shape of the hazard. This is not for use under `jit`.

        Returns:
            'constant', 'increasing', 'decreasing', 'bathtub', 'unimodal' or 'other'. A batch of parameters gives an
            array of these names.
        """
        return _shapes.for_each_member(self, lambda d: d._hazard_shape())

    def mean_residual_life_shape(self) -> str | np.ndarray:
        """Name the shape of the mean residual life. This is not for use under `jit`.

        Returns:
            One of the names that `hazard_shape` gives, or 'undefined' where the mean is infinite. A batch of parameters
            gives an array of names.
        """
        return _shapes.for_each_member(self, _shapes.mean_residual_life_shape)

    def hazard_jumps(self) -> Sequence[Array | float]:
        """The times at which the hazard jumps, or at which a short burst starts or ends. Integrals are split there.

        A family that has any should define this. The times may depend on its parameters.

        Returns:
            A list of times, which is empty by default.
        """
        return []

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        """The values from which a fit starts. A family may define this; parameters left out are searched for.

        Args:
            time: One representative time for each row.
            event: Whether each row is known to have failed.

        Returns:
            A dict of natural values by parameter name, or a list of such dicts to try.
        """
        return {}

    @property
    def _is_built_in(self) -> bool:
        return type(self).__module__.startswith("jaxsurv.")

    @property
    def _integrates_hazard(self) -> bool:
        """Whether the family gave only its hazard, so that survival comes from quadrature."""
        return self._defined == {"log_hazard"}

    @property
    def _integrates_density(self) -> bool:
        """Whether the family gave only its density, so that both tails come from quadrature."""
        return self._defined == {"log_prob"}

    @property
    def _marches_on_hazard(self) -> bool:
        """Whether the hazard has a closed form and survival has none, so that areas are best found from the hazard."""
        return self._integrates_hazard

    @property
    def _own_effect(self) -> str | None:
        """Set if covariates add to every link value, in place of a wrapper."""
        return None

    @property
    def _default_effect(self) -> str:
        """How a formula's covariates act if there is no main parameter."""
        return "ph"

    @property
    def _jumps_within_support(self) -> bool:
        """Whether the hazard jumps at a time that has failures on both sides."""
        return len(self.hazard_jumps()) > 0

    def _in_order(self, links: _starts.Links) -> _starts.Links:
        """The same distribution, with any components that could change places in their standard order."""
        for prefix, child in self._branches():
            links = links | _starts.prefixed(prefix, child._in_order(_starts.within(prefix, links)))
        return links

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[_starts.Links]:
        """Candidate link values by parameter name, subtrees included."""
        return _starts.candidates(self, time, event)

    def _simpler(self) -> _starts.Simpler | None:
        """The nested family whose fit makes a good start."""
        return None

    def _nested_start(self) -> _starts.Simpler | None:
        """`_simpler`, unless a subclass has chosen its own starts."""
        owner = next(cls for cls in type(self).__mro__ if "starting_values" in vars(cls))
        return self._simpler() if owner is Distribution else None

    def _periods(self) -> Periods | None:
        """Set if the family's one parameter holds a hazard for each period."""
        return None

    def _effect_shifts_every_link(self, effect: str | None) -> bool:
        """Whether this effect of covariates does no more than add to every link value."""
        return self._own_effect is not None

    def _falling_times(self) -> np.ndarray:
        """Times at which the hazard of some member of the batch is negative. Runs on the host."""
        return np.zeros(0)

    def _accumulated_hazard(self, t: Array, after: Array | None = None) -> Array:
        """The hazard summed up to t, which in discrete time is not −log S. Only discrete families take `after`."""
        return -self.log_survival(t)

    def _restricted_mean_after(self, t: Array, after: Array) -> Array:
        """E[min(T, t) | T > after], for a discrete family."""
        raise NotImplementedError

    def _advice(self, links: _starts.Links) -> str | None:
        """What to do about a fit that ended at these link values without a maximum."""
        return None

    def _ratios(self) -> Ratios:
        """Per unit of the main parameter's link: the log ratio of hazards ('ph'), times ('aft') or odds ('po')."""
        return {}

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_survival = self._log_survival(t)
        generic = type(self)._log_cdf is Distribution._log_cdf
        return log_survival, _derived.log_complement(log_survival) if generic else self._log_cdf(t)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The log-probabilities of surviving to `stop`, and of not, given survival to `start`, perhaps the origin."""
        span = _derived.span_from_hazard if self._integrates_hazard else _derived.span_from_tails
        return span(self, start, stop)

    def _time_at(self, log_survival: Array) -> Array:
        return _derived.time_at(self, log_survival)

    def _hazard_shape(self) -> str:
        return _shapes.scanned_hazard_shape(self)


for _name in GUARDS:
    _publish(Distribution, _name, vars(Distribution)[_name])


@compiled
def _sample(d: Distribution, cumulative_hazard: Array) -> Array:
    return d._time_at(-jnp.maximum(cumulative_hazard, finfo(cumulative_hazard.dtype).eps / 2))


@compiled
def _mortality_rate(d: Distribution, t: Array, width: Array) -> Array:
    stop = t + width
    inside = (stop > d._origin) & jnp.isfinite(stop)
    log_survive = d._span(jnp.where(inside, t, 1.0), jnp.where(inside, stop, 1.0))[0]
    late = stop == jnp.inf
    at_edge = lambda: jnp.where(
        t == jnp.inf,
        -width * d.hazard(jnp.where(late, t, 1.0)),
        d.log_survival(jnp.where(late, stop, 1.0)) - d.log_survival(jnp.where(late & (t < stop), t, 1.0)),
    )
    log_survive = jnp.where(late, only_if(late, at_edge, t), log_survive)
    return jnp.where(jnp.isnan(stop) | (width < 0), jnp.nan, 0.0 - expm1(log_survive))
