"""Links: the unconstrained scales on which parameters are fitted, and the annotations that choose them."""

from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import Coerced, EitherArray


def _namespace(x: object) -> ModuleType:
    return jnp if isinstance(x, jax.Array) else np


@dataclass(frozen=True)
class Link:
    name: str
    has_units: bool = False  # if not, a change of 1 on this scale is large whatever the data's units

    def apply(self, value: EitherArray) -> EitherArray:
        xp = _namespace(value)
        with np.errstate(divide="ignore"):
            if self.name == "simplex":
                return xp.log(value[..., :-1]) - xp.log(value[..., -1:])
            if self.name == "log":
                return xp.log(value)
            if self.name == "logit":
                return xp.log(value) - xp.log1p(-value)
            return xp.log(-xp.log1p(-value)) if self.name == "cloglog" else value

    def invert(self, linked: EitherArray) -> EitherArray:
        xp = _namespace(linked)
        with np.errstate(over="ignore"):
            if self.name == "simplex":
                ratios = xp.concatenate([linked, xp.zeros((*linked.shape[:-1], 1), linked.dtype)], axis=-1)
                shares = xp.exp(ratios - ratios.max(axis=-1, keepdims=True))
                return shares / shares.sum(axis=-1, keepdims=True)
            if self.name == "log":
                return xp.exp(linked)
            if self.name == "logit":
                return jax.nn.sigmoid(linked) if xp is jnp else 1 / (1 + np.exp(-linked))
            return -xp.expm1(-xp.exp(linked)) if self.name == "cloglog" else linked

    def free_length(self, length: int) -> int:
        """How many link values stand for a vector of this length."""
        return length - (self.name == "simplex")

    @property
    def bounds(self) -> tuple[float, float]:
        return {"log": (0, np.inf), "identity": (-np.inf, np.inf)}.get(self.name, (0, 1))


LOG, LOGIT, CLOGLOG = Link("log"), Link("logit"), Link("cloglog")
IDENTITY, UNITLESS = Link("identity", has_units=True), Link("identity")
SIMPLEX = Link("simplex")  # K shares that sum to 1, as the logs of the ratios of the first K − 1 to the last
VECTOR = "one value for each position of the last axis"

Positive: TypeAlias = Annotated[Coerced, LOG]
Real: TypeAlias = Annotated[Coerced, IDENTITY]
Probability: TypeAlias = Annotated[Coerced, LOGIT]
Unitless: TypeAlias = Annotated[Coerced, UNITLESS]
RealVector: TypeAlias = Annotated[Coerced, IDENTITY, VECTOR]
PositiveVector: TypeAlias = Annotated[Coerced, LOG, VECTOR]
Simplex: TypeAlias = Annotated[Coerced, SIMPLEX, VECTOR]
