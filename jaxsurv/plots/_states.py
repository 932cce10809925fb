"""The chance of being in each state: as curves with bands, or stacked."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxsurv._errors import Topic, handling
from jaxsurv.frames._types import Frame
from jaxsurv.models.cox._fine_gray import FineGrayFit
from jaxsurv.models.curves._grouped import group_names
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._query import numbers
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.states._aalen_johansen import AalenJohansen, drawing_of
from jaxsurv.models.states._multistate import MultiState, process_of
from jaxsurv.processes._graph import position_of

from . import _style
from ._observed import covariates, time_span
from ._traces import labelled_rows, typical

Result = AalenJohansen | MultiState | FineGrayFit
_MOST_STEPS = 300


class _Curves(NamedTuple):
    groups: list[str]
    states: list[Hashable]
    entered: list[Hashable]  # the states to draw by default
    times: np.ndarray
    values: np.ndarray  # (estimate and any limits, groups, states, times)
    stepped: bool


def _grid(steps: list[np.ndarray], last: float, times: ArrayLike | None, *, is_stepped: bool) -> np.ndarray:
    """`steps` are the times at which some transitions jump. `is_stepped` says that none is continuous."""
    if times is not None:
        return np.sort(numbers(times, "times"))
    every = np.unique(np.concatenate([[], *steps]))
    if is_stepped:
        return np.unique(np.r_[0, every[_style.thinned(len(every), _MOST_STEPS)], last])
    smooth = last * np.linspace(0, 1, 101) ** 1.5
    if len(every) > len(smooth):  # too many to draw one by one
        return smooth
    just_before = every * (1 - 1e-5)
    return np.unique(np.r_[smooth, just_before, every])


def _rows(models: Sequence[FittedModel], new: Frame | None) -> tuple[pd.DataFrame, list[str]]:
    columns = list(dict.fromkeys(name for model in models for name in model.columns))
    if new is not None:
        return labelled_rows(new, columns)
    # A column is taken from the fit with the most rows, which is usually the whole cohort.
    frames = sorted(map(covariates, models), key=len)
    return pd.DataFrame({name: own for frame in frames for name, own in typical(frame).items()}, range(1)), [
        "at median covariates" * bool(columns)
    ]


def _last_time(model: FittedModel) -> float:
    """The last that is known of it; 0 for a saved fit with a continuous family."""
    last = model.last_time()
    if last:
        return last
    if model.kept_sample:
        return time_span(model)[1]
    steps = model.step_times()
    return 0.0 if steps is None else float(steps.max())


def _curves(
    result: Result, new: Frame | None, times: ArrayLike | None, start: Hashable, level: float | None
) -> _Curves:
    if isinstance(result, AalenJohansen):
        if new is not None or start is not None:
            raise ValueError(
                "An Aalen–Johansen estimate has its own groups and first states, so it takes no new= or start=."
            )
        labels, steps, entered = drawing_of(result)
        at, ends = (
            _grid([np.append(own.time, own.last_time) for own in steps], 0.0, times, is_stepped=True),
            [own.last_time for own in steps],
        )
        groups, states, stepped, table = (
            group_names(labels) if len(steps) > 1 else [""],
            result.states,
            True,
            result.predict(at, level=level),
        )
    else:
        models = [model_of(result)] if isinstance(result, FineGrayFit) else process_of(result).models
        rows, groups = _rows(models, new)
        each_steps = [model.step_times() for model in models]
        steps_of_some = [each for each in each_steps if each is not None]
        stepped = len(steps_of_some) == len(models)
        if times is None and not steps_of_some and any(model.kept_sample is None for model in models):
            raise ValueError("This model does not have its rows. Give times=, the times to draw.")
        last = 0.0 if times is not None else max(map(_last_time, models))
        at = _grid(steps_of_some, last, times, is_stepped=stepped)
        if isinstance(result, FineGrayFit):
            states = entered = [models[0].statistics.cause]
            table = result.predict(rows, "incidence", at, level)
        else:
            states, table = result.states, result.predict(rows, "occupancy", at, start=start, level=level)
            entered = [state for state in states if state in [pair[1] for pair in result.fits]]
        ends = [np.inf] * len(groups)
    values = table.filter(["estimate", "lower", "upper"]).to_numpy().T.reshape(-1, len(groups), len(states), len(at))
    return _Curves(groups, states, entered, at, np.where(at <= np.array(ends)[:, None, None], values, np.nan), stepped)


def _quiet_curves(
    result: Result, new: Frame | None, times: ArrayLike | None, start: Hashable, level: float | None
) -> _Curves:
    if not isinstance(result, AalenJohansen | MultiState | FineGrayFit):
        raise TypeError("Give the result of js.aalen_johansen, js.competing_risks, js.multistate or js.fine_gray.")
    with handling(Topic.BEYOND_FOLLOW_UP):
        return _curves(result, new, times, start, level)


def incidence(
    result: Result,
    new: Frame | None = None,
    *,
    states: Sequence[Hashable] | None = None,
    times: ArrayLike | None = None,
    start: Hashable = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative incidence of each cause, or the chance of being in each state, with bands.

    Args:
        result: That of `aalen_johansen`, `competing_risks`, `multistate` or `fine_gray`.
        new: For a model, the rows to draw curves for. By default there is one, at the median covariates.
        states: The causes or states to draw; by default, all that can be entered.
        times: The times at which to draw; by default, across the follow-up.
        start: For a multi-state model, the state at time 0.
        level: The confidence level of the bands, or None for no bands.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    found = _quiet_curves(result, new, times, start, level)
    shown = [position_of(state, found.states) for state in (found.entered if states is None else states)]
    ax, entries, by_group = _style.axes(ax), [], len(shown) == 1
    for k, state in enumerate(shown):
        for g, group in enumerate(found.groups):
            style = _style.line_style(g) if by_group else _style.in_group(_style.line_style(k), g)
            estimate, *limits = found.values[:, g, state]
            if limits:
                _style.band(ax, found.times, limits[0], limits[1], style["color"], found.stepped)
            known = ~np.isnan(estimate)
            line = ax.plot(
                found.times[known],
                estimate[known],
                **style | {"drawstyle": "steps-post" if found.stepped else "default"},
            )[0]
            entries += (
                [(line, group or str(found.states[state]))]
                if by_group
                else [(line, str(found.states[state]))] * (g == 0)
            )
    if not by_group and len(found.groups) > 1:
        entries += [
            (Line2D([], [], **_style.in_group({"color": "black"}, g)), name) for g, name in enumerate(found.groups)
        ]
    is_incidence = len(found.entered) >= len(found.states) - 1 and not np.any(
        np.diff(found.values[0][:, shown]) < -1e-9
    )
    what = "Cumulative incidence" if is_incidence else "Probability of the state"
    ax.set(
        xlabel="Time",
        ylabel=_style.plain(f"{what}: {found.states[shown[0]]}" if by_group else what),
        xlim=found.times[[0, -1]],
    )
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    title = found.groups[0] if len(found.groups) == 1 and not by_group else None
    _style.legend(ax, [line for line, _ in entries], [label for _, label in entries], "upper left", title=title)
    return ax


def occupancy(
    result: AalenJohansen | MultiState,
    new: Frame | None = None,
    *,
    group: int | None = None,
    times: ArrayLike | None = None,
    start: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the chances of all the states, stacked so that they fill the figure.

    Args:
        result: That of `aalen_johansen`, `competing_risks` or `multistate`.
        new: For a model, the row to draw. By default it has the median covariates.
        group: Where there are several groups or rows, the position of the one to draw.
        times: The times at which to draw; by default, across the follow-up.
        start: For a multi-state model, the state at time 0.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    found = _quiet_curves(result, new, times, start, None)
    if len(found.states) == 1 or (group is None and len(found.groups) > 1):
        raise ValueError(
            "A stack needs every state of one group. Where there are several, choose one with group=0, 1, ..."
        )
    ax, values = _style.axes(ax, (7.0, 4.2)), found.values[0, group or 0]
    known = ~np.isnan(values[0])
    colours = [
        _style.line_style(found.entered.index(state))["color"] if state in found.entered else "#d9d9d9"
        for state in found.states
    ]
    layers = ax.stackplot(
        found.times[known],
        values[::-1, known],
        colors=colours[::-1],
        alpha=0.8,
        linewidth=0,
        step="post" if found.stepped else None,
    )
    ax.set(xlabel="Time", ylabel="Probability of the state", xlim=found.times[known][[0, -1]], ylim=(0, 1))
    _style.legend(ax, layers[::-1], found.states, "upper left", title=found.groups[group or 0], beside=True)
    return ax
