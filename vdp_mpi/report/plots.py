"""Every figure. They are built without pyplot, so no display is needed and no global state changes."""

import io
import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..search import RoundsRow
from ..studies.converge import Convergence
from ..studies.time_to_gap import SearchPoint
from ..sweep import StageRow

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home, and copes
import matplotlib  # noqa: E402
from matplotlib.axes import Axes as Axes  # noqa: E402
from matplotlib.figure import Figure as Figure  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREEN = "#2a8c5a"
GREY = "#8a8f98"
RED = "#b3261e"
WIDE, NARROW = 9.0, 4.2  # inches
TIMERS = ("compute", "φ_eval", BLUE), ("comm", "φ_comm", ORANGE), ("select", "φ_sel", GREEN)


def panels(rows: int, columns: int = 1, height: float = 1.9, width: float = WIDE, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((width, 0.6 + height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color="#e6e8eb", linewidth=0.7)
        axis.set_axisbelow(True)
    return figure, axes


def image(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vdp-mpi"}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the browser has and matplotlib lacks
        figure.savefig(
            buffer,
            format=kind,
            dpi=110,
            metadata={"Date": None, "Creator": None} if kind == "svg" else {"Software": None},
        )
    return buffer.getvalue()


def legend(figure: Figure, *axes: Axes) -> None:
    handles = {label: handle for axis in axes for handle, label in zip(*axis.get_legend_handles_labels())}
    if handles:
        columns = 4 if figure.get_figwidth() > NARROW else 2
        figure.legend(handles.values(), handles, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def _stage_axes(workers: Axes, split: Axes, stages: Sequence[StageRow]) -> None:
    numbers = [row.stage for row in stages]
    workers.bar(numbers, [row.workers for row in stages], color=GREY)
    workers.set_ylabel("workers")
    for name, label, color in TIMERS:
        split.plot(numbers, [getattr(row, name) or np.nan for row in stages], "o-", ms=3, color=color, label=label)
    split.set(yscale="log", ylabel="seconds per worker")
    for axis in workers.xaxis, workers.yaxis, split.xaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def stages(by_run: Mapping[str, Sequence[StageRow]], width: float = WIDE) -> Figure:
    figure, axes = panels(len(by_run), 2, 2.4) if width == WIDE else panels(2 * len(by_run), 1, 1.7, width)
    for workers, split, (title, rows) in zip(axes[::2], axes[1::2], by_run.items()):
        _stage_axes(workers, split, rows)
        workers.set_title(title, loc="left", fontsize=10)
    for axis in axes[-2:]:
        axis.set_xlabel("stage")
    legend(figure, axes[1])
    return figure


def _round_axes(workers: Axes, split: Axes, rounds: Sequence[RoundsRow]) -> None:
    parts, left = [row.part for row in rounds], np.zeros(len(rounds))
    workers.barh(parts, [row.workers for row in rounds], color=GREY)
    workers.set_xlabel("workers")
    workers.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for name, label, color in TIMERS:
        seconds = np.array([getattr(row, name) for row in rounds])
        split.barh(parts, seconds, left=left, color=color, label=label)
        left = left + seconds
    split.set_xlabel("seconds per worker")
    for axis in workers, split:
        axis.invert_yaxis()
        axis.tick_params(axis="y", labelsize=9)


def rounds(by_run: Mapping[str, Sequence[RoundsRow]], width: float = WIDE) -> Figure:
    height = 0.8 + 0.2 * max(map(len, by_run.values()))
    figure, axes = panels(len(by_run), 2, height) if width == WIDE else panels(2 * len(by_run), 1, height, width)
    for workers, split, (title, rows) in zip(axes[::2], axes[1::2], by_run.items()):
        _round_axes(workers, split, rows)
        workers.set_title(title, loc="left", fontsize=10)
        split.tick_params(labelleft=width != WIDE)
    for alike in axes[::2], axes[1::2]:  # so that the runs can be compared by eye
        most = 1.05 * max(axis.dataLim.xmax for axis in alike)
        for axis in alike:
            axis.set_xlim(0, most)
    legend(figure, axes[1])
    return figure


def convergence(study: Convergence) -> Figure:
    figure, (axis,) = panels(1, height=3.6)
    inverse = [1 / run.steps for run in study.runs]
    for name, label, color in ("cost", "discrete", BLUE), ("replayed", "replayed on the continuous problem", ORANGE):
        axis.plot(inverse, np.array([getattr(run, name) for run in study.runs], float), "o-", color=color, label=label)
    if study.extrapolated is not None:
        axis.plot(0, study.extrapolated, "*", ms=12, color=GREEN, label="extrapolated", clip_on=False)
    axis.set(xlim=(0, None), xlabel="1 / steps", ylabel="cost")
    legend(figure, axis)
    return figure


def _gain_axes(axes: Any, points: Sequence[Any], forecasts: Sequence[Any] = ()) -> None:
    """Draw the speed-up on the first of these axes, and the efficiency on the second."""
    first = points[0].ranks
    most = max(point.ranks for point in [*points, *forecasts])
    axes[0].plot([first, most], [1, most / first], ":", color=GREY, label="ideal")
    series = [
        ("measured", [p for p in points if not p.oversubscribed], {"fmt": "o-", "color": BLUE}),
        ("measured, oversubscribed", [p for p in points if p.oversubscribed], {"fmt": "x", "color": ORANGE}),
        (
            "forecast",
            [p for p in forecasts if math.isfinite(p.seconds)],
            {"fmt": "s--", "color": GREEN, "mfc": "white"},
        ),
    ]
    for axis, name, title in zip(axes, ("speedup", "efficiency"), ("speed-up", "efficiency")):
        for label, chosen, style in series:
            if chosen:
                axis.errorbar([p.ranks for p in chosen], [getattr(p, name) for p in chosen], label=label, **style)
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:g}")
        axis.set(xlabel="ranks", ylabel=title)
    axes[0].set_yscale("log", base=2)
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[1].set_ylim(0)


def scaling(points: Sequence[Any], forecasts: Sequence[Any]) -> Figure:
    figure, axes = panels(1, 2, 3.4)
    _gain_axes(axes, points, forecasts)
    legend(figure, axes[0])
    return figure


def time_to_gap(points: Sequence[SearchPoint], goal: str) -> Figure:
    """Plot each run's time, and the gains of the medians. A run that met its limit is marked on the upper edge."""
    reached = [point for point in points if point.is_reached]
    figure, axes = panels(1, 3 if reached else 1, 3.4)
    times = axes[0]
    ranks, seconds = np.array([(point.ranks, each) for point in points for each in point.repeats]).T
    if np.isfinite(seconds).any():
        times.plot(ranks, seconds, ".", color=GREY, label="one run")
    else:
        times.set_yticks([])
    if len(stopped := ranks[np.isinf(seconds)]):
        on_edge = {"transform": times.get_xaxis_transform(), "clip_on": False}
        times.plot(stopped, np.ones(len(stopped)), "^", color=RED, label="limit reached first", **on_edge)
    times.set_xscale("log", base=2)
    times.set(xlabel="ranks", ylabel=f"seconds to {goal}", xlim=(ranks.min() / 1.2, ranks.max() * 1.2), ylim=0)
    times.xaxis.set_major_formatter("{x:g}")
    if reached:
        _gain_axes(axes[1:], reached)
    legend(figure, *axes)
    return figure
