"""One process solves, resumes and reports with only what Windows has. On Unix, like_windows/ takes the rest away."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ROOT, slices, wait_for, write
from oracles.brute import Brute

import vdp_mpi


def start(*args):
    env = dict(os.environ)
    if sys.platform != "win32":
        env |= {"PYTHONPATH": f"{ROOT / 'tests/helpers/like_windows'}{os.pathsep}{ROOT}", "PYTHONIOENCODING": "cp1252"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, encoding="cp1252", **pipes)


def run(*args, status=0):
    job = start("-m", "vdp_mpi", *args)
    out, err = job.communicate(timeout=120)
    assert job.returncode == status, err
    return json.loads(out) if "--json" in args else out + err


def test_the_commands_work_and_say_why_there_is_no_c_kernel():
    assert "solve" in run("solve", "--help")
    result = run(write(OSCILLATOR | {"name": "Größe φ"}), "--json")
    assert result["cost"] == pytest.approx(Brute(OSCILLATOR).optimum)
    assert result["backend"] == "numpy" and "not built on Windows" in result["warnings"][0]
    assert sorted(os.listdir("results/p")) == ["result.json", "stages.csv", "store.h5", "trajectory.csv"]
    run("report", "results/p")
    assert "Größe φ" in Path("results/p/report.html").read_text(encoding="utf-8")
    assert "Disk:" in run("plan", "p.json")


def test_a_killed_sweep_resumes():
    problem = OSCILLATOR | {"steps": 15}
    command = write(problem), "--method", "full", "--out", "run"
    job = start("-m", "vdp_mpi", *command)
    wait_for(slices, job)
    job.kill()
    job.communicate()
    result = run(*command, "--json")
    assert result["resumed"] and result["cost"] == pytest.approx(vdp_mpi.solve(problem, method="search").cost)


def test_a_model_is_searched_resumed_and_queried_from_python():
    program = """if True:
        import vdp_mpi
        m = vdp_mpi.Model(horizon=2, steps=12)
        x, u = m.state("x", 0), m.control("u", [0, 1])
        m.derivative(x, 2 * u - x, order=0.5)
        m.minimize((x - 0.7) ** 2)
        m.save("p.json")
        first, second = (vdp_mpi.solve(m, out="run", work_limit=limit) for limit in (1e-4, 50))
        print(first.status != "optimal", second.resumed, second.status, second.query([]).value)
    """
    out, err = start("-c", program).communicate(timeout=120)
    assert out.split()[:3] == ["True", "True", "optimal"], err
    assert float(out.split()[3]) == pytest.approx(Brute(json.loads(Path("p.json").read_text())).optimum)


def test_a_planner_saves_itself_and_goes_on():
    program = """if True:
        import vdp_mpi
        planner = vdp_mpi.Planner("p.json", receding=False, out="loop")
        for _ in range(2):
            planner.advance(planner.plan().controls["u"][0])
        planner.plan()
        print(*vdp_mpi.Planner.load("loop", out="loop").plan().controls["u"])
    """
    write(OSCILLATOR)
    out, err = start("-c", program).communicate(timeout=120)
    assert list(map(float, out.split())) == vdp_mpi.solve(OSCILLATOR, backend="numpy").controls["u"][2:].tolist(), err
