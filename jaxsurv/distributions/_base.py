"""The base class of every distribution."""

import functools
import inspect
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.numerics._autodiff import derivative, only_if
from jaxsurv.numerics._elementary import expm1

from . import _derived, _shapes, _starts
from ._edges import GUARDS, Formula, is_clear_of_edges
from ._periods import Periods
from ._pytree import ParameterTree, as_real, common_dtype

_DEFINING = {"log_hazard", "log_survival", "cumulative_hazard"}
# What a subclass must not inherit from a family whose hazard it replaces.
_CLOSED_FORMS = (
    *GUARDS,
    *(f"_{name}" for name in GUARDS),
    *("cumulative_hazard", "_tails", "_span", "_time_at", "_hazard_shape", "_ratios", "_simpler", "_advice"),
    *("_always_fails", "_direct_density", "_smooth_in_log_time", "_allows_event_at_zero"),
)


def compiled(function: Formula) -> Formula:
    """`function(d, *args)` under `jit`, with parameters and arguments in one dtype and broadcast together."""

    def run(d: Any, *args: Any) -> Array:
        dtype = common_dtype(d, args)
        if d._links is None:
            d = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), d)
        shape = np.broadcast_shapes(d._batch_shape(), *(np.shape(arg) for arg in args))
        value = function(d, *(jnp.broadcast_to(jnp.asarray(arg, dtype), shape) for arg in args))
        return jnp.broadcast_to(value, shape).astype(dtype)

    jitted = jax.jit(run)
    # Passing through `jit` would lose the link values, which only trees built inside a compiled program have.
    return lambda d, *args: (jitted if d._links is None else run)(d, *(as_real(arg) for arg in args))


def _publish(cls: type, name: str, formula: Formula) -> None:
    """Keep a method's formula as `_name`, and give `name` the edge cases, dtype handling and compilation."""
    signature = inspect.signature(formula)

    def broadcasting(self: Any, *args: Array) -> Array:
        value = formula(self, *args)
        return jnp.broadcast_to(value, np.broadcast_shapes(np.shape(value), *(np.shape(arg) for arg in args)))

    plain, guarded = compiled(broadcasting), compiled(functools.partial(GUARDS[name], broadcasting))

    @functools.wraps(formula)
    def method(*args: Any, **kwargs: Any) -> Array:
        d, *args = signature.bind(*args, **kwargs).args  # type: ignore[assignment]
        return (plain if not d._continuous or is_clear_of_edges(name, d, *args) else guarded)(d, *args)

    method.__doc__ = formula.__doc__ or getattr(getattr(cls.__mro__[1], name, None), "__doc__", None)
    setattr(cls, f"_{name}", broadcasting)
    setattr(cls, name, method)


class Distribution(ParameterTree):
    """A lifetime distribution: an immutable pytree whose parameters broadcast against the times.

    A subclass annotates its parameters as `Positive`, `Real` or `Probability` and defines `log_hazard`,
    `log_survival` or both, elementwise in `jax.numpy`, for 0 < t < ∞. Everything else follows. It may also

    - override any derived method with a closed form;
    - set `main_parameter`, on which a formula's covariates act (without it they act as proportional hazards);
    - define `hazard_jumps`, and the class method `starting_values`.
    """

    main_parameter: ClassVar[str | None] = None

    _origin: ClassVar[float] = 0.0
    _continuous: ClassVar[bool] = True
    _always_fails: ClassVar[bool] = False  # S(∞) = 0 whatever the parameters
    _direct_density: ClassVar[bool] = False  # an event's density is cheaper than its hazard and survival
    _smooth_in_log_time: ClassVar[bool] = False  # so a fit may store log t and hand over exp(log t)
    _allows_event_at_zero: ClassVar[bool | None] = None  # None: to be found out by trial
    _own_effect: ClassVar[str | None] = None  # set if covariates add to every link value, in place of a wrapper
    _can_fall: ClassVar[bool] = False  # some parameters give a negative hazard, which `_falling_times` finds
    _defined: ClassVar[frozenset[str]] = frozenset()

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

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = dict(vars(cls))
        if defined := _DEFINING & set(own):
            for name in _CLOSED_FORMS if cls._defined else ():
                if name not in own and name.lstrip("_") not in own:
                    setattr(cls, name, vars(Distribution)[name])
            cls._defined = frozenset(defined)
        if "cumulative_hazard" in own and "log_survival" not in own:
            own["log_survival"] = lambda self, t: -own["cumulative_hazard"](self, t)
            cls.cumulative_hazard = Distribution.cumulative_hazard  # type: ignore[method-assign]
        for name in GUARDS.keys() & own.keys():
            _publish(cls, name, own[name])

    def __post_init__(self) -> None:
        if not self._defined:
            raise TypeError(f"{type(self).__name__} must define log_hazard(self, t), log_survival(self, t) or both")
        super().__post_init__()

    def log_hazard(self, t: Any) -> Array:
        """log h(t)."""
        return jnp.log(-derivative(self._log_survival, t))

    def log_survival(self, t: Any) -> Array:
        """log P(T > t)."""
        return _derived.span_from_hazard(self, jnp.zeros_like(t), t)[0]

    def log_cdf(self, t: Any) -> Array:
        """log P(T ≤ t)."""
        return _derived.log_complement(self._log_survival(t))

    def log_prob(self, t: Any) -> Array:
        """The log-density."""
        return self._log_hazard(t) + self._log_survival(t)

    def hazard(self, t: ArrayLike) -> Array:
        """h(t) = f(t)/S(t)."""
        return jnp.exp(self.log_hazard(t))

    def cumulative_hazard(self, t: ArrayLike) -> Array:
        """H(t) = −log S(t)."""
        return 0.0 - self.log_survival(t)

    def survival(self, t: ArrayLike) -> Array:
        """S(t) = P(T > t)."""
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: ArrayLike) -> Array:
        """P(T ≤ t)."""
        return 0.0 - expm1(self.log_survival(t))

    def prob(self, t: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.log_prob(t))

    def quantile(self, p: Any) -> Array:
        """The time by which a fraction p has failed; inf if so many never do."""
        return self._time_at(jnp.log1p(-p))

    def median(self) -> Array:
        """The time by which half have failed."""
        return self.quantile(0.5)

    def mean(self) -> Array:
        """E[T]; inf where the tail is too heavy or some never fail."""
        return _derived.mean(self)

    def variance(self) -> Array:
        """Var[T]; inf where the tail is too heavy or some never fail."""
        return _derived.variance(self)

    def moment(self, r: Any) -> Array:
        """E[Tʳ]. On the real line, r must be a whole number."""
        return _derived.moment(self, r)

    def mean_residual_life(self, t: Any) -> Array:
        """E[T − t | T > t]."""
        return _derived.mean_residual_life(self, t)

    def restricted_mean(self, t: Any) -> Array:
        """E[min(T, t)]: for a lifetime, the area under the survival curve up to t."""
        return _derived.restricted_mean(self, t)

    def mortality_rate(self, t: ArrayLike, width: ArrayLike = 1.0) -> Array:
        """P(T ≤ t + width | T > t)."""
        return _mortality_rate(self, t, width)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random times, differentiable in the parameters. As in `jax.random`, `shape` broadcasts against them."""
        shape = np.broadcast_shapes(shape, self._batch_shape())
        return _sample(self, jax.random.exponential(key, shape, common_dtype(self)))

    def hazard_shape(self) -> Any:
        """'constant', 'increasing', 'decreasing', 'bathtub', 'unimodal' or 'other'; an array for a batch.

        Not for use under `jit`.
        """
        return _shapes.for_each_member(self, lambda d: d._hazard_shape())

    def mean_residual_life_shape(self) -> Any:
        """As `hazard_shape`, or 'undefined' where the mean is infinite."""
        return _shapes.for_each_member(self, _shapes.mean_residual_life_shape)

    def hazard_jumps(self) -> list[Any]:
        """The times at which the hazard jumps, or at which a short burst starts or ends. Integrals are split there.

        A family that has any should define this. The times may depend on its parameters.
        """
        return []

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> dict[str, Any] | list[dict[str, Any]]:
        """Natural parameter values from which a fit starts, or a list of such to try. Those left out are searched for.

        `time` holds one representative time a row, and `event` whether the row is known to have failed.
        """
        return {}

    @property
    def _is_built_in(self) -> bool:
        return type(self).__module__.startswith("jaxsurv.")

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[dict[str, Any]]:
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

    def _ratios(self) -> dict[str, Any]:
        """Per unit of the main parameter's link: the log ratio of hazards ('ph'), times ('aft') or odds ('po').

        The value for a kind is a number, or a pair of a number and the parameter that multiplies it.
        """
        return {}

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_survival = self._log_survival(t)
        generic = type(self)._log_cdf is Distribution._log_cdf
        return log_survival, _derived.log_complement(log_survival) if generic else self._log_cdf(t)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The log-probabilities of surviving to `stop`, and of not, given survival to `start`, perhaps the origin."""
        from_hazard = self._defined == {"log_hazard"}
        return (_derived.span_from_hazard if from_hazard else _derived.span_from_tails)(self, start, stop)

    def _time_at(self, log_survival: Array) -> Array:
        return _derived.time_at(self, log_survival)

    def _hazard_shape(self) -> str:
        return _shapes.scanned_hazard_shape(self)


for _name in GUARDS:
    _publish(Distribution, _name, vars(Distribution)[_name])


@compiled
def _sample(d: Distribution, cumulative_hazard: Array) -> Array:
    return d._time_at(-jnp.maximum(cumulative_hazard, jnp.finfo(cumulative_hazard.dtype).eps / 2))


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
