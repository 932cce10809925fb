"""The result of `mle`, and the reasons for which it can fail."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxsurv._types import PyTree


class Failure:
    """The values of `Estimate.status`. They are public, so none may change."""

    NONE = 0
    VALUE_NOT_FINITE = 1
    SLOPE_NOT_FINITE = 2
    OUT_OF_STEPS = 3
    DIVERGING = 4
    FLAT = 5
    STALLED = 6
    UNSETTLED = 7
    VALLEY = 8


REASONS = {
    Failure.NONE: "",
    Failure.VALUE_NOT_FINITE: (
        "The log-likelihood is not finite. Try other initial values, and check the data for missing values and for "
        "rows that the model makes impossible."
    ),
    Failure.SLOPE_NOT_FINITE: (
        "The log-likelihood is finite, but its derivatives are not. Start each parameter strictly inside its range, "
        "and keep both branches of every jnp.where finite."
    ),
    Failure.OUT_OF_STEPS: (
        "The search ran out of steps. Raise max_steps or start nearer, and check that the likelihood is bounded."
    ),
    Failure.DIVERGING: (
        "The likelihood keeps rising as a parameter runs to infinity or to the edge of its range, as when a group has "
        "no events. Remove that parameter, or add a penalty."
    ),
    Failure.FLAT: (
        "The likelihood is flat in some direction, so a parameter is unused or redundant. Remove it, or add a penalty. "
        "For a neural network, pass an optimizer."
    ),
    Failure.STALLED: (
        "No step improves the likelihood, though this is not a smooth peak. Look for a kink, a jump or a boundary in "
        "the function, or turn on JAX's x64 mode if round-off is the cause."
    ),
    Failure.UNSETTLED: (
        "The optimiser ended where the likelihood still rises. Raise max_steps, or change the learning rate and let "
        "it decay."
    ),
    Failure.VALLEY: (
        "The optimiser ended in a narrow valley, short of the maximum. Centre and scale the inputs, or use "
        "optax.lbfgs() or no optimizer."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `mle`: a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        params: The estimates, shaped like `init`, on the natural scale.
        std_errors: Their standard errors, in the same shape; None if no covariance was asked for. A leaf that is not
            a parameter has None, and a parameter that the optimiser froze has 0.
        covariance: That of the natural parameters, in the order of `jax.flatten_util.ravel_pytree(std_errors)`; or
            None.
        log_likelihood: The maximum.
        converged: Whether it is a proper maximum; with an optimiser, whether a further step would gain little.
        steps: The number of evaluations of the likelihood, or of optimiser updates.
        status: 0 if the search converged, and otherwise a code for the cause, which `reason` puts into words.
    """

    params: PyTree
    std_errors: PyTree
    covariance: Array | None
    log_likelihood: Array
    converged: Array
    steps: Array
    status: Array | int = Failure.NONE

    @property
    def reason(self) -> str | np.ndarray:
        """Why the search failed and what to do, or '' if it converged. After `vmap` it is an array of these.

        Read it outside `jit`; inside, use `status`.
        """
        texts = np.array([REASONS[code] for code in range(len(REASONS))], object)
        return texts[np.asarray(self.status)]
