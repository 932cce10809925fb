"""`multistate`, and its public result."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import jax
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._fitted_model import ParametricModel
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._fit_report import fit_report
from jaxsurv.models.results._plot_options import StatePlotOptions
from jaxsurv.models.results._refusals import Trait, require_compatible, traits_among
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.results._report import Printable, Report
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.processes._graph import checked_clock, graph_of
from jaxsurv.processes._occupancy import require_lifetime

from ._pairing import has_steps
from ._parametric import ParametricProcess
from ._process import Process
from ._simulation import histories
from ._stepped import SteppedProcess

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.models.resampling._state_bootstrap import MultiStateBootstrap

Transitions = Mapping[tuple[Hashable, Hashable], Fit | CoxFit]


def _process(transitions: Transitions, clock: str) -> Process:
    if not isinstance(transitions, Mapping):
        raise TypeError("Give a dictionary from pairs of states to fits, as in {('well', 'ill'): fit}.")
    states, graph = graph_of(transitions)
    for pair, fit in transitions.items():
        if not isinstance(fit, Fit | CoxFit):
            raise TypeError(f"The transition {pair!r} needs a fit from js.fit or js.cox, not {type(fit).__name__}.")
    models = [model_of(fit) for fit in transitions.values()]
    for pair, model in zip(transitions, models, strict=True):
        model.require(Trait.TRANSITION)
        steps = model.step_times() if isinstance(model, ParametricModel) else None
        if steps is not None and steps.min() < 0:
            raise ValueError(f"The transition {pair!r} needs times that are not negative.")
        if isinstance(model, ParametricModel) and steps is None:
            require_lifetime(model.equation.parametrisation.family, pair)
    is_stepped = any(map(has_steps, models))
    is_reset = checked_clock(clock) == "reset" and set(graph.sources) & set(graph.targets)
    require_compatible(traits_among({Trait.STEPS: is_stepped, Trait.RESET_CLOCK: is_reset}))
    return (SteppedProcess if is_stepped else ParametricProcess)(states, graph, clock, models)


class MultiState(Printable):
    """A graph of fitted transitions, from `js.multistate`, `js.competing_risks` or `js.load`.

    `model[origin, destination]` is a transition's fit, and so is `model[destination]` if only one leads there.

    Attributes:
        states: The states, in the order in which they were first named.
        fits: The fit of each transition, by its pair of states.
    """

    def __init__(self, transitions: Transitions, clock: str) -> None:
        self._process = _process(transitions, clock)
        self.states, self.fits = list(self._process.states), dict(transitions)

    def __getitem__(self, transition: Hashable) -> Fit | CoxFit:
        matches = [fit for pair, fit in self.fits.items() if transition in (pair, pair[1])]
        if len(matches) != 1:
            raise KeyError(f"{transition!r} does not name one transition. They are {listed(self.fits, 12)}.")
        return matches[0]

    @property
    def converged(self) -> bool:
        """Whether every fit is at a proper maximum."""
        return all(fit.converged for fit in self.fits.values())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients of every transition.

        Args:
            level: The confidence level of the limits.

        Returns:
            The fits' own summaries, indexed by (origin, destination, parameter, term).
        """
        return pd.concat({pair: fit.summary(level) for pair, fit in self.fits.items()}, names=["origin", "destination"])

    def predict(
        self,
        new: Frame | None = None,
        quantity: str = "occupancy",
        times: ArrayLike | None = None,
        *,
        start: Hashable = None,
        given: float = 0.0,
        entered: float | None = None,
        discount: float = 0.0,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """Predict the chance of being in each state, or the time spent there, with delta-method limits.

        Args:
            new: The rows, as a frame or a dictionary. A model without covariates needs none.
            quantity: 'occupancy' or 'time_in_state'. With competing risks, 'incidence' is the occupancy of the causes.
            times: A list of times, counted from the origin.
            start: The state at the time `given`. By default it is the first that was named.
            given: The time at which the subject is known to be in `start`.
            entered: With a reset clock, when `start` was entered. By default that is `given`, or 0 for a state that no
                transition leads to.
            discount: For 'time_in_state', a continuous rate by which time is discounted from `given`. For 3.5% a year,
                give log(1.035).
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A long table with `row` (a position in `new`), `state`, `time`, `estimate`, `se`, `lower` and `upper`.
        """
        return self._process.predict(
            new, self._process.question(quantity, times, start, given, entered, discount), level
        )

    def standardise(
        self,
        data: Frame | Scan,
        quantity: str = "occupancy",
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        start: Hashable = None,
        given: float = 0.0,
        entered: float | None = None,
        discount: float = 0.0,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """Average the predictions over a cohort.

        Args:
            data: The cohort, as a frame or a `scan`. The limits treat its covariates as fixed.
            quantity: As for `predict`.
            times: As for `predict`.
            at: Values to give every row in turn, as in {'treated': [0, 1]}. Several columns give every combination.
            contrast: 'difference' or 'ratio' compares each later setting of `at` with the first.
            weights: A column by which to weight the mean.
            start: As for `predict`.
            given: As for `predict`.
            entered: As for `predict`.
            discount: As for `predict`.
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A long table with the columns of `at`, then `state`, `time`, `estimate`, `se`, `lower` and `upper`.
        """
        question = self._process.question(quantity, times, start, given, entered, discount)
        return self._process.standardised(CohortQuestion(data, quantity, times, at, contrast, weights), question, level)

    def simulate(
        self,
        new: Frame,
        end: float,
        seed: int = 0,
        *,
        start: Hashable = None,
        given: float = 0.0,
        entered: float | None = None,
    ) -> pd.DataFrame:
        """Draw a whole history for each row.

        Args:
            new: The rows, as a frame or a dictionary. Without covariates, any frame gives their number.
            end: The time at which follow-up ends.
            seed: The seed of the draws.
            start: As for `predict`.
            given: As for `predict`.
            entered: As for `predict`.

        Returns:
            A row for each stay in a state that can be left, with `id` (a position in `new`), `start`, `stop`, `state`,
                the state `entered` or 'censored', and the model's covariates.
        """
        question = self._process.question("occupancy", [end], start, given, entered, 0.0)
        return histories(self._process, self._process.subjects(new, question, "are left out"), question, seed)

    def bootstrap(
        self,
        n: int = 1000,
        seed: int = 0,
        method: str = "cases",
        *,
        cluster: str | list[str] | None = None,
        devices: Sequence[jax.Device] | None = None,
        progress: bool | None = None,
    ) -> "MultiStateBootstrap":
        """Draw patients, and fit every transition again to each resample.

        Args:
            n: The number of replicates.
            seed: The seed of the draws.
            method: 'cases' draws patients with replacement, and 'bayesian' draws Dirichlet weights.
            cluster: The column that names the patient in the data of every fit. By default the fits' own clusters are
                drawn or, if all were fitted to rows of one frame, its rows.
            devices: The JAX devices among which replicates are shared.
            progress: Whether to show a progress bar. By default it shows for long work on a terminal.

        Returns:
            The replicates, which give predictions with percentile limits.
        """
        from jaxsurv.models.resampling._state_bootstrap import bootstrap_states

        return bootstrap_states(self._process, n, seed, method, cluster, devices, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without the rows that were fitted, as JSON that `js.load` reads.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.
        """
        from jaxsurv.models.saving._states import save_states

        save_states(self, path)

    def plot(self, new: Frame | None = None, **options: Unpack[StatePlotOptions]) -> "Axes":
        """Draw the chance of being in each state that can be entered, with bands. `js.plots.occupancy` stacks them.

        Args:
            new: The rows to draw curves for. By default there is one, at the median covariates.
            **options: Those of `js.plots.incidence`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import incidence

        return incidence(self, new, **options)

    def _report(self) -> Report:
        is_competing = self._process.is_competing
        parts = []
        for (origin, destination), fit in self.fits.items():
            own = fit_report(model_of(fit))
            parts.append(
                own._replace(
                    title=f"{f'Cause {destination}' if is_competing else f'{origin} to {destination}'}: {own.title}"
                )
            )
        coding = self._process.coding
        lines = [f"States: {', '.join(map(str, self.states))}", *(coding.notes if coding else [])]
        return Report(self._process.title, lines, [], [], tuple(parts))


def process_of(model: MultiState) -> Process:
    """The one way in which other packages reach behind a public model."""
    return model._process  # noqa: SLF001


def multistate(transitions: Transitions, clock: str = "forward") -> MultiState:
    """Join fitted transitions into a model of a subject's whole course. The graph may have cycles.

    Args:
        transitions: For each pair of states (from, to), the fit of that move. Parametric and Cox fits may be mixed.
        clock: 'forward' if the fits' times count from the origin, as in Surv(start, stop, event), or 'reset' if they
            count from entry to the state.

    Returns:
        The model.

    Raises:
        ValueError: If the combination cannot be solved, as with Cox transitions on a reset clock.
    """
    model = MultiState(transitions, clock)
    process_of(model).warn_if_unpaired()
    if unsettled := [pair for pair, fit in model.fits.items() if not fit.converged]:
        warn(f"The fit of {listed(unsettled)} has not converged, so predictions may be wrong.", ConvergenceWarning)
    return model
