"""Write gallery.md and its pictures from the benchmark's figures, and solve nothing.

launch/benchmark field
python docs/gallery.py [BENCHMARK_JSON [FOLDER]]
"""

import json
import math
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from pictures import save

import vdp_mpi
from vdp_mpi.analysis.observed import constraints_along, tables_of
from vdp_mpi.progress import plural
from vdp_mpi.report import panels, plots
from vdp_mpi.report.panels import Panel
from vdp_mpi.run.record import Simulation

ROOT = Path(__file__).resolve().parents[1]
COLUMNS = 3
HEAD = """# Gallery

These problems from the field are built-in examples. They were used in development, so a new model may do worse.
To solve one, or to start a model of your own from it:

```sh
vdp-mpi example {name} > {name}.json
mpirun -n {ranks} vdp-mpi {name}.json --time-limit {limit:g}
vdp-mpi report results/{name}
```

Each had one run of that kind, on a machine with {cores} ({processor}). The gap is the cost less the proven lower bound,
as a share of the cost. Both belong to the grid and the levels; the *replayed* cost is that of the same control on the
continuous problem. `launch/benchmark field` measures them, and `python docs/gallery.py` then writes this page.
In the plots, controls are orange, states blue and data grey. A limit is dashed, and shaded where it is nearly reached.

**Check a model's figures before you rely on them.** *Illustrative* ones were made up to be plausible. What is
*recalled* was written from memory, and was not checked against the work that is named.

| Example | Steps | Levels | Cost | Replayed | Gap | Seconds |
|---|---|---|---|---|---|---|"""

Figures = dict[str, Any]


def gap(run: Figures) -> str:
    if run["status"] == "optimal":
        return "proven"
    if run["lower_bound"] is None:
        return "no bound"
    percent = 100 * (run["cost"] - run["lower_bound"]) / abs(run["cost"])
    return f"{float(f'{percent:.2g}'):g} %"


def row(name: str, problem: vdp_mpi.Problem, run: Figures) -> str:
    levels = math.prod(len(control.levels) for control in problem.controls)
    replayed = "" if run["replayed"] is None else f"{run['replayed']:#.5g}"
    cells = f"[`{name}`](#{name})", problem.steps, levels, f"{run['cost']:.7g}", replayed, gap(run)
    return f"| {' | '.join(map(str, cells))} | {run['seconds']:.1f} |".replace("| -", "| −")


def section(name: str, problem: vdp_mpi.Problem, run: Figures) -> str:
    text = f"**{problem.document['name']}.** {problem.document['description']}"
    verdict = "Proven optimal in" if run["status"] == "optimal" else f"Gap: {gap(run)}, after"
    parts = f"## {name}", textwrap.fill(text, 120), f"{verdict} {run['seconds']:.1f} s."
    return "\n\n".join([*parts, f"![The control of {name}, and what it does](gallery/{name}.png)"])


def simulated(name: str, problem: vdp_mpi.Problem, run: Figures) -> Simulation:
    """Return the course of the benchmark's control. It must still have the cost that was measured."""
    controls = {key: [float(value) for value in text.split()] for key, text in run["controls"].items()}
    path = vdp_mpi.simulate(problem, controls)
    if not math.isclose(path.cost, run["cost"], rel_tol=1e-6):
        raise SystemExit(f"{name}: the control costs {path.cost}, not {run['cost']}.\nRun launch/benchmark field.")
    return path


def panels_of(problem: vdp_mpi.Problem, path: Simulation) -> list[Panel]:
    """Return the controls, the tables of time, the constraints, and the states that no constraint shows already."""

    def control(name: str) -> Panel:
        values = path.controls[name]
        return Panel(name, lambda axis: axis.stairs(values, path.times, baseline=None, color=plots.ORANGE, lw=1.2))

    def state(name: str) -> Panel:
        return Panel(name, lambda axis: axis.plot(path.times, path.states[name], color=plots.BLUE, lw=1.5))

    every_limit = constraints_along(problem, np.array(list(path.controls.values())))
    limited = [each for each in every_limit if each.constraint in problem.constraints]
    shown = {word for each in limited for word in each.constraint.text.split()}
    return [
        *map(control, path.controls),
        *(panels.table(table, problem, True) for table, is_of_time in tables_of(problem).items() if is_of_time),
        *map(panels.constraint, limited),
        *(state(name) for name in path.states if name not in shown),
    ]


def picture(every: list[Panel]) -> plots.Figure:
    columns = 2 if len(every) in (2, 4) else COLUMNS
    figure, axes = plots.panels(math.ceil(len(every) / columns), columns, height=1.2, sharex=True)
    for axis, panel in zip(axes, every):
        panel.draw(axis)
        axis.set_title(panel.title, loc="left", fontsize=10)
        axis.tick_params(labelsize=8, labelbottom=True)
    for axis in axes[len(every) :]:
        axis.set_visible(False)
    figure.supxlabel("t", fontsize=9)
    return figure


def main(benchmark: str | Path = ROOT / "results/benchmark/benchmark.json", folder: str | Path = ROOT / "docs") -> None:
    figures = json.loads(Path(benchmark).read_text("utf-8"))
    if "field" not in figures:
        raise SystemExit(f"{benchmark} has no figures of the field problems.\nRun launch/benchmark field.")
    Path(folder, "gallery").mkdir(parents=True, exist_ok=True)
    rows, sections = [], []
    for name, run in figures["field"].items():
        problem = vdp_mpi.Problem.from_file(ROOT / f"vdp_mpi/examples/{name}.json")
        save(picture(panels_of(problem, simulated(name, problem, run))), Path(folder, f"gallery/{name}.png"))
        rows.append(row(name, problem, run))
        sections.append(section(name, problem, run))
    machine = figures["hardware"] | {"cores": plural(figures["hardware"]["cores"], "core")}
    table = "\n".join([HEAD.format(name=name, **run, **machine), *rows])
    Path(folder, "gallery.md").write_text("\n\n".join([table, *sections]) + "\n", encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
