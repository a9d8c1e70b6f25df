import ctypes
import math
import os
import platform
import shutil
import stat
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, run, write
from helpers.random_problems import random_problem
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.errors import RunError
from vdp_mpi.kernels import DeferredKernel, Layout, build, costs_of

WAVY = OSCILLATOR | {"running_cost": "sqrt(x + 1) + sin(x)*exp(u) + tanh(x)", "constraints": ["x < 1.1"]}
TARGETS = ["-march=x86-64", "-march=sandybridge", "-march=haswell"] if platform.machine() == "x86_64" else []


@pytest.mark.parametrize("flags", ["", "-UVECTOR_MATH", "-Ofast -ffast-math", *TARGETS])
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_each_compiler_and_vector_width_agrees_with_brute_force(compiler, flags, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("CFLAGS", flags)
    for problem in WAVY, random_problem(7):
        result = vdp_mpi.solve(problem, backend="c", store_limit=50)
        assert result.cost == pytest.approx(Brute(problem).optimum, 1e-8)


@pytest.mark.parametrize("compiler", ["/nowhere/cc", "false"])
def test_without_a_compiler_auto_says_so_once_and_c_fails(compiler):
    code, _, err = run(write(OSCILLATOR), ranks=2, CC=compiler)
    assert (code, err.count("NumPy back end"), vdp_mpi.load_result("results/p").backend) == (0, 1, "numpy")
    code, _, err = run("p.json", "--backend", "c", ranks=2, CC=compiler)
    assert (code, err.count("compiler")) == (1, 1)


def test_a_kernel_is_built_once_for_all_ranks_and_again_if_it_is_damaged():
    Path("counting").write_text(f'#!/bin/sh\necho >> "{Path.cwd()}/builds"\nexec cc "$@"\n')
    os.chmod("counting", stat.S_IRWXU)
    env = {"CC": str(Path("counting").resolve()), "VDP_MPI_CACHE": "cache"}
    costs = [ask(write(OSCILLATOR), ranks=ranks, **env)["cost"] for ranks in (3, 1)]
    once = Path("builds").read_text()
    (library,) = Path("cache").iterdir()
    library.write_bytes(library.read_bytes()[:5000])
    assert [ask("p.json", "--backend", "c", **env)["cost"]] * 2 == costs and Path("builds").read_text() == 2 * once


def test_a_cache_that_cannot_be_made_is_done_without():
    Path("file").touch()
    assert ask(write(OSCILLATOR), VDP_MPI_CACHE="file/cache")["backend"] == "c"


LOOSE = {
    "gcc": ["-fassociative-math -fno-signed-zeros", "-freciprocal-math", "-ffinite-math-only", "-Ofast"],
    "clang": ["-fassociative-math -fno-signed-zeros", "-freciprocal-math", "-ffp-model=fast", "-fno-honor-nans"],
}
ARITHMETIC = """
double absorbed(double a, double b) { return (a + b) - b; }
double tenth(double a) { return a / 10; }
double is_nan(double a) { return a != a; }
"""


def wrapper(command):
    Path("wrapper").write_text(f"#!/bin/sh\nexec {command}\n")
    os.chmod("wrapper", stat.S_IRWXU)
    return str(Path("wrapper").resolve())


@pytest.mark.parametrize(("compiler", "flags"), [(name, flags) for name in LOOSE for flags in LOOSE[name]])
def test_fast_math_is_undone_wherever_it_is_asked_for_or_else_refused(compiler, flags, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    Path("flags").write_text(flags)
    ways = (
        (compiler, flags),
        (f"{compiler} {flags}", ""),
        (compiler, "@flags"),
        (wrapper(f'{compiler} {flags} "$@"'), ""),
    )
    for command, extra in ways:
        monkeypatch.setenv("CC", command)
        monkeypatch.setenv("CFLAGS", extra)
        library = build.load(f"// {command} {extra}{ARITHMETIC}", fuse=True)
        for name, args, exact in ("absorbed", (1, 1e30), 0), ("tenth", (3,), 0.3), ("is_nan", (math.nan,), 1):
            function = getattr(library, name)
            function.restype = ctypes.c_double
            assert function(*map(ctypes.c_double, args)) == exact
    monkeypatch.setenv("CC", wrapper(f'{compiler} "$@" {flags.replace("-Ofast", "-ffast-math")}'))
    with pytest.raises(RunError, match="fast-math"):
        build.load(f"// last {ARITHMETIC}", fuse=True)


def test_new_numbers_and_other_steps_compile_nothing(monkeypatch):
    def variant(gain, start, price, steps=6):
        states = {"x": {"initial": start, "kernel": f"exp(-{gain}*(t-s))/sqrt(t-s)", "integrand": f"u - {gain}*x^3"}}
        costs = {"running_cost": f"(x - {start}/7)^2 + {price}*sin(t)*u", "constraints": [f"x <= {3 * start}"]}
        return OSCILLATOR | {"states": states, "steps": steps} | costs

    vdp_mpi.solve(variant(0.3, 0.45, 0.07), backend="c")
    monkeypatch.setattr(build, "_build", None)
    for problem in variant(0.8, 0.21, 0.4), variant(1.3, 0.6, 0.9, 5), variant(0.3, 0.45, 0.07, 7):
        assert vdp_mpi.solve(problem, backend="c").cost == pytest.approx(Brute(problem).optimum, 1e-8)


def test_a_search_compiles_the_unrolled_stages_only_once_it_sweeps_a_subtree(monkeypatch):
    monkeypatch.setenv("VDP_MPI_CACHE", str(Path("own").absolute()))
    problem = OSCILLATOR | {"terminal_cost": "x^2 + x^6"}  # a shape that no other test has loaded
    layout, first = Layout(lower(vdp_mpi.Problem.from_dict(problem))), np.zeros(1, int)
    before = set(threading.enumerate())

    def libraries():
        for thread in set(threading.enumerate()) - before:
            thread.join()
        return len(list(Path("own").glob("*.so")))

    kernel, brute = DeferredKernel(layout, DeferredKernel.prepare(layout), np.zeros(1, np.int32)), Brute(problem)
    assert costs_of(kernel, np.array(brute.histories).T) == pytest.approx(brute.costs.sum(axis=0))
    assert libraries() == 1
    for _ in range(2):
        assert kernel.to_go(0, layout.root[:, None], first, first)[0] == pytest.approx(brute.optimum)
        assert libraries() == 2
