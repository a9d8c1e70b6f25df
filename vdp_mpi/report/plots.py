"""Every figure. They are built without pyplot, so no display is needed and no global state changes."""

import io
import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..analysis.extremum import Extremum
from ..discrete import Trajectory
from ..run.record import Record
from ..studies.converge import Convergence
from ..sweep import StageRow

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home, and copes
import matplotlib  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREEN = "#2a8c5a"
GREY = "#8a8f98"
MAX_PANELS = 12


def panels(rows: int, columns: int = 1, height: float = 1.9, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((9, 0.6 + height * rows), layout="constrained")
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


def _legend(figure: Figure, axis: Any) -> None:
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)


def paths(result: Record, part: str, replayed: Trajectory | None) -> Figure:
    """`part` is states or controls."""
    found = list((getattr(result, part) or getattr(result.polished, part)).items())[:MAX_PANELS]
    figure, axes = panels(len(found), height=2.2 if part == "states" else 1.6, sharex=True)
    for k, (axis, (name, values)) in enumerate(zip(axes, found)):
        if result.controls and part == "states":
            line = "o-" if len(values) < 70 else "-"
            axis.plot(result.times, values, line, color=BLUE, ms=3.5, lw=1.2, label="on the grid")
        elif result.controls:
            axis.stairs(values, result.times, baseline=None, color=BLUE, lw=2, label="on the grid")
        if replayed is not None:
            fine = (replayed.x if part == "states" else replayed.u)[k]
            axis.plot(
                replayed.discrete.grid.times[: len(fine)], fine, color=ORANGE, lw=1.1, label="on the continuous problem"
            )
        if result.polished:
            polished = getattr(result.polished, part)[name]
            style = {"color": GREEN, "ls": "--", "label": "polished, not proven"}
            if part == "states":
                axis.plot(result.polished.times, polished, **style)
            else:
                axis.stairs(polished, result.polished.times, baseline=None, **style)
        axis.set_ylabel(name)
    axes[-1].set_xlabel("t")
    _legend(figure, axes[0])
    return figure


def costates(result: Record, found: Extremum) -> Figure:
    answer = result.polished if result.polished and not result.controls else result
    names, times = list(answer.states)[:MAX_PANELS], answer.times
    figure, axes = panels(len(names) + 2, height=1.4, sharex=True)
    rows = [*((f"ψ of {name}", psi) for name, psi in zip(names, found.costate)), ("H", found.hamiltonian)]
    for axis, (label, values) in zip(axes, [*rows, ("H − least H", found.excess)]):
        axis.stairs(np.nan_to_num(values, posinf=0, neginf=0), times, baseline=None, color=BLUE, lw=1.5)
        axis.set_ylabel(label)
    axes[-1].set_xlabel("t")
    return figure


def _stage_axes(workers: Any, split: Any, stages: Sequence[StageRow]) -> None:
    numbers = [row.stage for row in stages]
    workers.bar(numbers, [row.workers for row in stages], color=GREY)
    workers.set_ylabel("workers")
    for name, label, color in ("compute", "compute", BLUE), ("comm", "φ_comm", ORANGE), ("select", "φ_sel", GREEN):
        split.plot(numbers, [getattr(row, name) or np.nan for row in stages], "o-", ms=3, color=color, label=label)
    split.set(yscale="log", ylabel="seconds per worker")
    for axis in workers.xaxis, workers.yaxis, split.xaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def stages(by_run: Mapping[str, Sequence[StageRow]]) -> Figure:
    figure, axes = panels(len(by_run), 2, 2.4)
    for workers, split, (title, rows) in zip(axes[::2], axes[1::2], by_run.items()):
        _stage_axes(workers, split, rows)
        workers.set_title(title, loc="left", fontsize=10)
    for axis in axes[-2:]:
        axis.set_xlabel("stage")
    _legend(figure, axes[1])
    return figure


def convergence(study: Convergence) -> Figure:
    figure, (axis,) = panels(1, height=3.6)
    inverse = [1 / run.steps for run in study.runs]
    for name, label, color in ("cost", "discrete", BLUE), ("replayed", "replayed on the continuous problem", ORANGE):
        axis.plot(inverse, np.array([getattr(run, name) for run in study.runs], float), "o-", color=color, label=label)
    if study.extrapolated is not None:
        axis.plot(0, study.extrapolated, "*", ms=12, color=GREEN, label="extrapolated", clip_on=False)
    axis.set(xlim=(0, None), xlabel="1 / steps", ylabel="cost")
    _legend(figure, axis)
    return figure


def scaling(points: Sequence[Any], forecasts: Sequence[Any]) -> Figure:
    figure, axes = panels(1, 2, 3.4)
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
    _legend(figure, axes[0])
    return figure
