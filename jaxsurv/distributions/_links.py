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
            if self.name == "log":
                return xp.log(value)
            if self.name == "logit":
                return xp.log(value) - xp.log1p(-value)
            return xp.log(-xp.log1p(-value)) if self.name == "cloglog" else value

    def invert(self, linked: EitherArray) -> EitherArray:
        xp = _namespace(linked)
        with np.errstate(over="ignore"):
            if self.name == "log":
                return xp.exp(linked)
            if self.name == "logit":
                return jax.nn.sigmoid(linked) if xp is jnp else 1 / (1 + np.exp(-linked))
            return -xp.expm1(-xp.exp(linked)) if self.name == "cloglog" else linked

    @property
    def bounds(self) -> tuple[float, float]:
        return {"log": (0, np.inf), "identity": (-np.inf, np.inf)}.get(self.name, (0, 1))


LOG, LOGIT, CLOGLOG = Link("log"), Link("logit"), Link("cloglog")
IDENTITY, UNITLESS = Link("identity", has_units=True), Link("identity")
VECTOR = "one value for each position of the last axis"

Positive: TypeAlias = Annotated[Coerced, LOG]
Real: TypeAlias = Annotated[Coerced, IDENTITY]
Probability: TypeAlias = Annotated[Coerced, LOGIT]
Unitless: TypeAlias = Annotated[Coerced, UNITLESS]
