"""The plots of one answer, as lists of panels that are laid out for a wide page or a narrow one."""

import math
import re
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..analysis.extremum import Extremum
from ..analysis.observed import Limited, Series
from ..analysis.refinement import ramped_controls
from ..arrays import Floats
from ..discrete import Trajectory
from ..formula import Table
from ..problem import Formula, Problem
from ..problem.exports.spellings import DAY, UNITS
from ..problem.exports.timeline import Timeline
from ..problem.surfaces import Surface
from ..run.record import Course, Record
from . import plots
from .plots import BLUE, GREEN, GREY, ORANGE, RED, Axes, Figure

MOST = 24  # panels in a figure
IN_ONE_COLUMN = 6
FEW_POINTS = 70  # can each have a dot
POLISHED: dict[str, Any] = {"color": GREEN, "ls": "--", "label": "polished, not proven"}


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], object]
    across: str = "t"


def stack(every: list[Panel], width: float, timeline: Timeline | None = None) -> Figure:
    shown = every[:MOST]
    columns = 1 if width < plots.WIDE else min(math.ceil(len(shown) / IN_ONE_COLUMN), 3)
    figure, axes = plots.panels(math.ceil(len(shown) / columns), columns, 2.2 if len(shown) == 1 else 1.6, width)
    for k, (axis, panel) in enumerate(zip(axes, shown)):
        panel.draw(axis)
        title = textwrap.shorten(panel.title, int(12 * width / columns), placeholder=" …")
        axis.set_title(title, loc="left", fontsize=10, parse_math=False)
        axis.ticklabel_format(axis="x", useOffset=False)
        if k + columns >= len(shown) or panel.across != "t":
            axis.set_xlabel(panel.across)
    in_time = [axis for axis, panel in zip(axes, shown) if panel.across == "t"]
    ends = [end for axis in in_time for end in axis.get_xlim()]
    for axis in in_time:
        axis.set_xlim(min(ends), max(ends))
        if timeline:
            _show_timestamps(axis, timeline, width / columns)
    for axis in axes[len(shown) :]:
        axis.set_visible(False)
    plots.legend(figure, *axes)
    return figure


def _show_timestamps(axis: Axes, timeline: Timeline, width: float) -> None:
    """Put the time of day under each t, and the date too where the axis covers more than a day."""
    with_dates = np.ptp(axis.get_xlim()) * UNITS[timeline.unit] > 1.2 * DAY

    def label(t: float, position: float) -> str:
        day, _, clock = re.sub(r"[-+]\d\d:\d\d$", "", timeline.timestamp(t)).rpartition("T")
        return "\n".join(filter(None, [f"{t:g}", clock, day * bool(with_dates)]))

    axis.locator_params(axis="x", nbins=int(width))
    axis.xaxis.set_major_formatter(label)
    if axis.get_xlabel():
        axis.set_xlabel(f"t, in {timeline.unit} from {timeline.timestamp(0)}")


def _mark_events(axis: Axes, problem: Problem) -> None:
    steps = sorted({at for event in problem.events for at in event.at})
    if times := [problem.start + at * problem.h / problem.substeps for at in steps]:
        axis.vlines(times, 0, 1, colors=GREY, ls=":", label="event", lw=1, transform=axis.get_xaxis_transform())


def controls(problem: Problem, result: Record, replayed: Trajectory | None) -> list[Panel]:
    def draw(k: int, axis: Axes) -> None:
        control = problem.controls[k]
        if result.controls:
            axis.stairs(
                result.controls[control.name], result.times, baseline=None, color=BLUE, lw=2, label="on the grid"
            )
        if replayed is not None and k in ramped_controls(problem):
            times = replayed.discrete.grid.times[:-1]
            axis.plot(times, replayed.u[k], color=ORANGE, lw=1.1, label="on the continuous problem")
        if result.polished:
            axis.stairs(result.polished.controls[control.name], result.polished.times, baseline=None, **POLISHED)
        _mark_events(axis, problem)

    return [Panel(control.name, partial(draw, k)) for k, control in enumerate(problem.controls)]


def states(problem: Problem, result: Record, replayed: Trajectory | None) -> list[Panel]:
    def draw(k: int, axis: Axes) -> None:
        state = problem.states[k]
        if result.states:
            line = "o" if replayed is not None and len(result.times) < FEW_POINTS else "-"
            drawn = "steps-post" if state.next and line == "-" else "default"
            axis.plot(result.times, result.states[state.name], line, color=BLUE, ms=3.5, ds=drawn, label="on the grid")
        if replayed is not None:
            axis.plot(
                replayed.discrete.grid.times, replayed.x[k], color=ORANGE, lw=1.1, label="on the continuous problem"
            )
        if result.polished:
            axis.plot(result.polished.times, result.polished.states[state.name], **POLISHED)
        if result.course and result.course.low:
            _band(axis, result.times, result.course.low[state.name], result.course.high[state.name])
        _mark_events(axis, problem)

    return [Panel(state.name, partial(draw, k)) for k, state in enumerate(problem.states)]


def _band(axis: Axes, times: Floats, low: Floats, high: Floats) -> None:
    """Shade the band that holds any better path. One that is far wider than the path runs off the panel."""
    bottom, top = axis.get_ylim()
    least, most = bottom - (top - bottom) / 2, top + (top - bottom) / 2
    low, high = np.fmax(low, least), np.fmin(high, most)
    axis.fill_between(times, low, high, color=BLUE, alpha=0.12, lw=0, label="any better path")
    axis.set_ylim(max(axis.get_ylim()[0], least), min(axis.get_ylim()[1], most))


def constraint(limited: Limited) -> Panel:
    def draw(axis: Axes) -> None:
        times, values = limited.quantity.times, limited.quantity.values
        axis.plot(times, values, color=BLUE, lw=1.5, ds=_joining(limited.constraint), label="value")
        for limit in limited.limits:
            axis.plot(times, limit, color=RED, lw=1, ls="--", label="limit")
        edges = np.concatenate([times[:1], times[:-1] / 2 + times[1:] / 2, times[-1:]])
        if len(stretches := edges[np.flatnonzero(np.diff(limited.binds, prepend=False, append=False))]):
            spans = [(start, end - start) for start, end in stretches.reshape(-1, 2)]
            style: dict[str, Any] = {"color": RED, "alpha": 0.12, "lw": 0, "label": "at its limit"}
            axis.broken_barh(spans, (0, 1), transform=axis.get_xaxis_transform(), **style)

    return Panel(limited.constraint.text, draw)


def _joining(formula: Formula) -> str:
    return "steps-post" if formula.expr.uses("control") and not formula.expr.uses("state") else "default"


def definition(name: str, formula: Formula, series: Series) -> Panel:
    style: dict[str, Any] = {"color": BLUE, "lw": 1.5, "ds": _joining(formula)}
    return Panel(f"{name} = {formula.text}", lambda axis: axis.plot(series.times, series.values, **style))


def table(data: Table, problem: Problem, is_of_time: bool) -> Panel:
    first, last = (problem.start, problem.end) if is_of_time else (data.at[0], data.end)
    at = np.concatenate([[first], data.at[(data.at > first) & (data.at < last)], [last]])
    style: dict[str, Any] = {"color": GREY, "lw": 1.5, "ds": "steps-post" if data.hold else "default"}
    return Panel(data.name, lambda axis: axis.plot(at, data(at), **style), "t" if is_of_time else "its argument")


def surface(data: Surface) -> Panel:
    first, second = data.at
    style: dict[str, Any] = {"color": GREY, "lw": 1, "ds": "steps-post" if data.hold else "default"}
    title = f"{data.name}, for second arguments from {second[0]:g} (blue) to {second[-1]:g} (orange)"

    def draw(axis: Axes) -> None:
        lines = axis.plot(first, data.values[:, np.unique(np.linspace(0, len(second) - 1, 12).astype(int))], **style)
        lines[0].set_color(BLUE)
        lines[-1].set_color(ORANGE)

    return Panel(title, draw, "its first argument")


def course(found: Course) -> Panel:
    def draw(axis: Axes) -> None:
        cost, bound = (np.where(np.isfinite(each), each, np.nan) for each in (found.cost, found.lower_bound))
        axis.step(found.seconds, cost, where="post", color=BLUE, lw=1.5, label="best cost")
        axis.step(found.seconds, bound, where="post", color=ORANGE, lw=1.5, label="lower bound")
        if (reach := max(3 * (cost[-1] - bound[-1]), 0.3 * abs(cost[-1]))) > 0:  # the first of each may be far off
            bottom, top = axis.get_ylim()
            axis.set_ylim(max(bottom, bound[-1] - reach), min(top, cost[-1] + reach))

    return Panel("cost", draw, "seconds")


def costates(problem: Problem, times: Floats, found: Extremum) -> list[Panel]:
    def draw(values: Floats, axis: Axes) -> None:
        axis.stairs(np.nan_to_num(values, posinf=0, neginf=0), times, baseline=None, color=BLUE, lw=1.5)

    rows = [("H", found.hamiltonian), ("H − least H", found.excess)]
    rows += [(f"ψ of {state.name}", psi) for state, psi in zip(problem.states, found.costate)]
    return [Panel(title, partial(draw, values)) for title, values in rows]
