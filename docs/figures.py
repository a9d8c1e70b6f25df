"""Draw heater.png for the README, and tree.png and bound.png for method.md: `python docs/figures.py`.

They come from two runs of the README's heater on one core, which take some seconds.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from pictures import save

import vdp_mpi
from vdp_mpi.report import plots
from vdp_mpi.report.plots import BLUE, GREEN, GREY, ORANGE, RED

HERE = Path(__file__).parent
STAGES, DEEPEST_STORED = 6, 3
WORKERS = 1, 1, 2, 4  # at each stored stage
WORKER_COLOURS = BLUE, ORANGE, GREEN, RED


def heater(steps: int) -> vdp_mpi.Model:
    m = vdp_mpi.Model(horizon=2, steps=steps, scheme="midpoint")
    u, x = m.control("u", values=[0, 1]), m.state("x", initial=0)
    m.derivative(x, 1.5 * u - 0.5 * x - 0.3 * x**4, order=0.5)
    m.minimize(running=(x - 0.3 - 0.3 * m.t) ** 2 + 0.05 * u)
    return m


def answer(result: vdp_mpi.Result) -> Figure:
    figure, (axis,) = plots.panels(1, height=1.5)
    times = result.times
    axis.stairs(result.controls["u"], times, fill=True, color=ORANGE, alpha=0.25, lw=0, label="heater on")
    axis.plot(times, 0.3 + 0.3 * times, "--", color="black", lw=1, label="target")
    axis.plot(times, result.states["x"], color=BLUE, lw=1.5, label="temperature x")
    axis.set(xlim=(times[0], times[-1]), ylim=(0, 1), xlabel="t")
    axis.grid(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def closing(result: vdp_mpi.Result) -> Figure:
    figure, (both, gap) = plots.panels(1, 2, height=2.3)
    course = result.course
    assert course and result.cost, "only a search has a course"
    cost, bound = (np.where(np.isfinite(each), each, np.nan) for each in (course.cost, course.lower_bound))
    both.fill_between(course.seconds, bound, cost, step="post", color=GREY, alpha=0.2, lw=0, label="gap")
    both.step(course.seconds, cost, where="post", color=BLUE, label="cost of the best control so far")
    both.step(course.seconds, bound, where="post", color=ORANGE, label="lower bound")
    both.set(xlabel="seconds", ylabel="cost", ylim=(0, 1.5 * result.cost))
    gap.step(course.seconds, 100 * (cost - bound) / cost, where="post", color=GREY)
    gap.set(xlabel="seconds", ylabel="gap, % of the cost", yscale="log", ylim=(0.01, 200))
    gap.yaxis.set_major_formatter("{x:g}")
    plots.legend(figure, both)
    return figure


def place(stage: int, history: int) -> tuple[float, int]:
    """Return where to draw a history, whose number has its levels as binary digits."""
    return (history + 0.5) / 2**stage, stage


def draw_slices(axis: Any) -> None:
    """Shade each worker's histories. At the deepest stored stage they include all that lies below."""
    for stage, count in enumerate(WORKERS):
        height = 0.6 + (STAGES - stage) * (stage == DEEPEST_STORED)
        for worker, colour in enumerate(WORKER_COLOURS[:count]):
            corner, width = (worker / count + 0.002, stage - 0.3), 1 / count - 0.004
            label = f"worker {worker}" if stage == DEEPEST_STORED else None
            axis.add_patch(Rectangle(corner, width, height, color=colour, alpha=0.2, lw=0, label=label))


def tree(result: vdp_mpi.Result) -> Figure:
    figure, (axis,) = plots.panels(1, height=3.3)
    draw_slices(axis)
    for stage in range(STAGES + 1):
        for history in range(2**stage):
            here = place(stage, history)
            if stage:
                axis.plot(*zip(place(stage - 1, history // 2), here), color=GREY, lw=0.8)
            if stage <= DEEPEST_STORED:
                text, box = f"{history:0{stage}b}" if stage else "start", {"boxstyle": "round", "fc": "white"}
                axis.text(*here, text, ha="center", va="center", fontsize=9, bbox=box)
            else:
                axis.plot(*here, ".", color=GREY, ms=4)
    digits = "".join(f"{level:.0f}" for level in result.controls["u"])
    best = [place(stage, int(digits[:stage] or "0", 2)) for stage in range(STAGES + 1)]
    axis.plot(*zip(*best), color="black", lw=2.2, label="the best control")
    for first, last, text in (0, DEEPEST_STORED, "V is stored"), (DEEPEST_STORED + 1, STAGES, "V is not stored"):
        axis.plot([1.015, 1.015], [first - 0.3, last + 0.3], color="black", lw=1)
        axis.text(1.025, (first + last) / 2, text, rotation=270, va="center")
    names = {DEEPEST_STORED: f"K = {DEEPEST_STORED}", STAGES: f"N = {STAGES}"}
    axis.set_yticks(range(STAGES + 1), [names.get(stage, str(stage)) for stage in range(STAGES + 1)])
    axis.set(xlim=(0, 1.05), ylim=(STAGES + 0.4, -0.4), xticks=[], ylabel="stage")
    axis.grid(False)
    axis.spines[:].set_visible(False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def main() -> None:
    save(tree(vdp_mpi.solve(heater(STAGES), set={"substeps": 8})), HERE / "tree.png")
    searched = vdp_mpi.solve(heater(60), backend="c")
    save(answer(searched), HERE / "heater.png")
    save(closing(searched), HERE / "bound.png")


if __name__ == "__main__":
    main()
