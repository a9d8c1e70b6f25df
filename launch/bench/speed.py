"""The sweep. Each figure is a ratio of runs made side by side, and the median of several such ratios."""

import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from vdp_mpi import Problem
from vdp_mpi.discrete import count_histories, lower
from vdp_mpi.kernels import Layout, build
from vdp_mpi.kernels.generate import generate

from .problems import BAND, KINDS, SINE, Document, oscillator
from .runs import solve, sweep

HERE = Path(__file__).parent
SMALL_STORE = ("--store-limit", "4MiB")


def _program(source: str, folder: str, *flags: str) -> str:
    wide = ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    subprocess.run(["cc", "-O3", *wide, *flags, HERE / source, "-o", f"{folder}/program", "-lm"], check=True)
    return f"{folder}/program"


def _histories(problem: Document) -> int:
    return count_histories(lower(Problem.from_dict(problem)).rules, problem["steps"])[-1]


def _flops_per_history(problem: Document, levels: int) -> float:
    """Additions, multiplications and minima in the deepest tail, each weighted by how often its loop runs."""
    body = generate(Layout(lower(Problem.from_dict(problem)))).split("noinline)) vec tail")[-1]
    counts: dict[int, int] = {}
    for line in body.split("return")[0].splitlines():
        if "data[" not in line and "for (" not in line:
            powers = sum(int(n) - 1 for n in re.findall(r"whole_power\((\d)", line))
            depth = (len(line) - len(line.lstrip())) // 2
            counts[depth] = counts.get(depth, 0) + len(re.findall(r" [-+*] |\+=|least\(", line)) + powers
    return sum(count * levels ** (depth - max(counts)) for depth, count in counts.items())


def yardstick() -> Document:
    rounds = []
    with tempfile.TemporaryDirectory() as folder:
        program = _program("yardstick.c", folder, "-fopenmp-simd", "-DN=21")
        for _ in range(5):
            cost, seconds = map(float, subprocess.check_output([program]).split())
            small, default = (solve(oscillator(21), *store) for store in (SMALL_STORE, ()))
            if abs(small["cost"] - cost) > 1e-12:
                raise SystemExit(f"The yardstick gives {cost}, and the package {small['cost']}.")
            rounds.append(
                (seconds, small["seconds"]["solve"], default["seconds"]["solve"], small["stages"][-1]["compute"])
            )
        peak = float(
            subprocess.check_output(
                [_program("peak.c", folder, "-ffp-contract=fast", f"-I{Path(build.__file__).parent}")]
            )
        )
    hand, small_store, default_store, compute = np.array(rounds).T
    flops = _flops_per_history(oscillator(21), 3)
    return {
        "ratio": median(small_store / hand),
        "ratio_default_store": median(default_store / hand),
        "seconds": median(default_store),
        "peak_mb": default["peak"],
        "flops_per_history": flops,
        "gflops": flops * 3**21 / median(compute) / 1e9,
        "peak_gflops": peak,
    }


def ranks() -> Document:
    one, two, many = np.array([[sweep(oscillator(22), ranks=count) for count in (1, 2, 64)] for _ in range(5)]).T
    return {
        "two_against_one": median(one / two),
        "many_against_two": median(many / two),
        "seconds": [one.tolist(), two.tolist(), many.tolist()],
    }


def rules() -> Document:
    return {"ratio": median(sweep(BAND) / sweep(oscillator(17)) for _ in range(5))}


def _vector_share(problem: Document, compiler: str) -> float:
    """The share of the kernel's floating-point arithmetic instructions that work on whole vectors (x86 only)."""
    source = generate(Layout(lower(Problem.from_dict(problem))))
    command = [compiler, *build.commands()[0][0][1:], "-S", "-x", "c", "-", "-o", "-"]
    assembly = subprocess.run(command, input=source, capture_output=True, text=True).stdout
    kinds = re.findall(r"^\s+v?(?:add|sub|mul|div|min|max|sqrt|fn?m(?:add|sub)\d+)([ps])d\s", assembly, re.MULTILINE)
    scalar_calls = len(re.findall(r"call\w*\s+\*?(?:sin|cos|exp|log|pow)\b", assembly))
    return kinds.count("p") / max(len(kinds) + scalar_calls, 1)


def kinds() -> Document:
    found, store = {}, ("--store-limit", "1MiB")
    builds = {"gcc": {"CC": "gcc"}, "clang": {"CC": "clang"}, "gcc, AVX2": {"CC": "gcc", "CFLAGS": "-march=haswell"}}
    builds = {
        name: env
        for name, env in builds.items()
        if shutil.which(env["CC"]) and (platform.machine() == "x86_64" or len(env) == 1)
    }
    for name, problem in KINDS.items():
        slow, histories = solve(problem, "--backend", "numpy", *store), _histories(problem)
        runs = {
            label: [solve(problem, "--backend", "c", *store, **env) for _ in range(3)] for label, env in builds.items()
        }
        if any(abs(run["cost"] - slow["cost"]) > 1e-11 for each in runs.values() for run in each):
            raise SystemExit(f"The back ends disagree on {name}.")
        seconds = {label: median(run["seconds"]["solve"] for run in each) for label, each in runs.items()}
        seconds["numpy"] = slow["seconds"]["solve"]
        found[name] = {
            "histories": histories,
            "ns_per_history": {label: value / histories * 1e9 for label, value in seconds.items()},
            "c_against_numpy": seconds["numpy"] / next(iter(seconds.values())),
            "vector_share": {label: _vector_share(problem, label) for label in ("gcc", "clang") if label in builds},
        }
    return found


def _as_written(steps: int) -> float:
    """The oscillator by (2.11) alone: at each stage, every history is solved from the start by (2.1)."""
    h, levels = 4 / steps, np.array([-1.0, 0.0, 1.0])
    value = np.zeros(0)
    for i in range(steps, -1, -1):
        u, x = levels[np.indices((3,) * i).reshape(i, 3**i)], [np.full(3**i, 0.5)]
        for k in range(1, i + 1):
            f = (np.cos(2 * (k - j) * h) / (1 + (k - j) * h) * (u[j] + x[j] - x[j] * x[j] * x[j]) for j in range(k))
            x.append(0.5 + h * sum(f))
        cost = h * ((x[i][:, None] - 0.5 * np.sin(2 * i * h)) ** 2 + 0.1 * levels**2)
        value = x[i] ** 2 if i == steps else (cost + value.reshape(-1, 3)).min(axis=1)
    return float(value[0])


def paper() -> Document:
    start = time.perf_counter()
    cost = _as_written(15)
    seconds = time.perf_counter() - start
    runs = [solve(oscillator(15), "--backend", "numpy", "--store-limit", "64KiB") for _ in range(3)]
    if abs(runs[0]["cost"] - cost) > 1e-12:
        raise SystemExit("The paper as written gives another cost.")
    return {"ratio": seconds / median(run["seconds"]["solve"] for run in runs), "ns_per_history": seconds / 3**15 * 1e9}


def growth() -> Document:
    """With a sine, so that even the shortest run is long beside the fixed cost of its stages."""
    problems = [oscillator(n, SINE, levels=10) for n in (9, 10, 11)]
    rounds = [[solve(p, "--method", "full", "--store-limit", "128KiB") for p in problems] for _ in range(3)]
    times = [median(run["seconds"]["solve"] for run in runs) / 10**k for k, runs in enumerate(zip(*rounds))]
    return {"ns_per_history": times, "peak_mb": [run["peak"] for run in rounds[0]]}


def start() -> Document:
    ratios = []
    for _ in range(8):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import numpy, h5py, mpi4py.MPI"], check=True)
        bare = time.perf_counter() - began
        ratios.append(solve(oscillator(10))["wall"] / bare)
    return {"ratio": median(ratios[1:])}
