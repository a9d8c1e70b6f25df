import os
import platform
import shutil
import stat
from pathlib import Path

import pytest
from brute import Brute
from jobs import OSCILLATOR, ask, run, write
from random_problems import random_problem

import vdp_mpi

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
