import argparse
import json
import subprocess
from pathlib import Path

from vdp_mpi.report import plots
from vdp_mpi.run.record import plain
from vdp_mpi.store import environment

from . import peers, planning, reach, simulation, speed
from .problems import Document

FOLDER = Path(__file__).parents[2] / "results" / "benchmark"
PARTS = {
    part.__name__: part
    for part in (
        speed.yardstick,
        speed.ranks,
        speed.rules,
        speed.kinds,
        speed.paper,
        speed.growth,
        speed.start,
        simulation.simulated_sweep,
        simulation.simulated_tree,
        reach.search,
        reach.schedules,
        reach.no_memory,
        reach.long_memory,
        reach.literature,
        reach.field,
        reach.further,
        reach.held_out,
        reach.quality,
        reach.narrow_basin,
        planning.closed_loop,
        planning.long_loop,
        peers.peers,
        peers.field_by_scip,
        peers.first_control,
    )
}


def plot(kinds: Document) -> bytes:
    figure, (axis,) = plots.panels(1, height=4)
    for label, marker, color in (
        ("gcc", "o", plots.BLUE),
        ("clang", "x", plots.GREEN),
        ("gcc, AVX2", "+", plots.GREY),
        ("numpy", "s", plots.ORANGE),
    ):
        axis.plot(
            [row["ns_per_history"].get(label) for row in kinds.values()], list(kinds), marker, color=color, label=label
        )
    axis.set(xscale="log", xlabel="nanoseconds per history on one core, store included")
    axis.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return plots.image(figure)


def main() -> None:
    parser = argparse.ArgumentParser(prog="launch/benchmark", description="Measure, and write results/benchmark.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"measure only these anew: {', '.join(PARTS)}")
    parser.add_argument("--peers", action="store_true", help="install and measure SCIP and IPOPT too")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    file = FOLDER / "benchmark.json"
    figures = json.loads(file.read_text()) if args.parts and file.exists() else {}
    figures |= environment() | {"compiler": subprocess.check_output(["cc", "--version"], text=True).splitlines()[0]}
    for name in args.parts or [name for name in PARTS if args.peers or PARTS[name].__module__ != peers.__name__]:
        figures[name] = json.loads(
            json.dumps(plain(PARTS[name]())), parse_float=lambda text: float(f"{float(text):.8g}")
        )
        print(name, json.dumps(figures[name]), flush=True)
        file.write_text(json.dumps(figures, indent=1) + "\n")
    if "kinds" in figures:
        (FOLDER / "benchmark.png").write_bytes(plot(figures["kinds"]))


main()
