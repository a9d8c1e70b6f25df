"""data/ holds run folders of each format. Every later version must open them; never regenerate them."""

import json
import random
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers.jobs import ROOT, ask, run, values
from oracles.brute import Brute, every_branch

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.older.meaning import changed_since
from vdp_mpi.progress import Reporter
from vdp_mpi.run.fingerprint import fingerprint
from vdp_mpi.store import RunFolder
from vdp_mpi.store.files import sealed

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture(autouse=True)
def brute(in_scratch_folder):
    shutil.copytree(ROOT / "tests/data/format-1", ".", dirs_exist_ok=True)
    return Brute(json.loads(Path("problem.json").read_text()))


def assert_holds(new, old):
    for key, value in old.items():
        if isinstance(value, dict):
            assert_holds(new[key], value)
        else:
            assert new[key] == value


def test_a_finished_run_opens_whole(brute):
    result = vdp_mpi.load_result("finished")
    assert_holds(result.to_dict(), json.loads(Path("finished/result.json").read_text()))
    assert result.cost == pytest.approx(brute.optimum)
    for history in (1,), (1, 1, 2, 2, 1):
        assert result.query(brute.levels[list(history), 0]).value == pytest.approx(
            brute.value_tables()[len(history)][history]
        )
    assert Path(ask("report", "finished")["path"]).exists()


@pytest.mark.parametrize("folder", ["unfinished-sweep", "unfinished-search"])
def test_an_unfinished_run_resumes(folder, brute):
    result = ask("problem.json", "--out", folder)
    assert result["resumed"] and result["method"] == {"unfinished-sweep": "full"}.get(folder, "search")
    assert result["status"] == "optimal" and result["cost"] == pytest.approx(brute.optimum)
    assert not any("damaged" in warning for warning in result["warnings"])
    for got, want in zip(values(folder), brute.value_tables()):
        np.testing.assert_allclose(got, list(want.values()))


@pytest.mark.parametrize("folder", ["finished", "unfinished-sweep", "unfinished-search"])
def test_a_run_of_version_1_1_with_unknowns_opens_and_resumes(folder):
    shutil.copytree(ROOT / "tests/data/format-2", "new")
    optimum = min(Brute(branch).optimum for branch in every_branch(json.loads(Path("new/problem.json").read_text())))
    if folder == "finished":
        result = vdp_mpi.load_result("new/finished")
        assert_holds(result.to_dict(), json.loads(Path("new/finished/result.json").read_text()))
    else:
        result = vdp_mpi.solve("new/problem.json", out=f"new/{folder}", backend="numpy")
        assert result.resumed and not any("damaged" in warning for warning in result.warnings)
    assert result.status == "optimal" and result.query([]).value == pytest.approx(optimum)


def test_the_bounds_of_version_1_1_are_dropped_and_its_search_is_kept():
    shutil.copytree(ROOT / "tests/data/format-2", "new")
    problem, part = vdp_mpi.Problem.from_file("new/problem.json"), Path("new/unfinished-search/unfinished/0")
    with RunFolder(Path("new/unfinished-search")) as folder:
        assert folder.begun(fingerprint(problem, folder, "auto", Reporter()), "search")
    assert [path.name for path in part.iterdir()] == ["search.json"]


@pytest.mark.parametrize(
    ("name", "place", "old", "right"), [("growth", "B <= 1000", 63, 77), ("dwell", "controls.u", 0, 1.5)]
)
@pytest.mark.usefixtures("one_replay_grid")
def test_a_run_that_version_1_1_misjudged_is_kept_and_not_trusted(name, place, old, right):
    shutil.copytree(ROOT / "tests/data/format-2-misjudged", ".", dirs_exist_ok=True)
    assert vdp_mpi.load_result(f"{name}-finished").cost == pytest.approx(old)
    code, out, err = run("query", f"{name}-finished", "--json")
    assert (code, json.loads(out)["value"]) == (0, pytest.approx(right)) and "Version 1.1" in err
    before = Path(f"{name}-unfinished/unfinished/run.json").read_bytes()
    result = vdp_mpi.solve(f"{name}.json", out=f"{name}-unfinished", backend="numpy")
    assert (result.cost, result.resumed) == (pytest.approx(right), False)
    assert "version 1.1 is kept" in result.warnings[0] and place in result.warnings[0]
    assert Path(f"{name}-unfinished.1/unfinished/run.json").read_bytes() == before


JUMP = {"events": [{"at": 1, "jump": {"x": 1}}]}


@pytest.mark.parametrize(
    ("derivative", "more", "has_changed"),
    [
        ("u - sqrt(x)", {"scheme": "implicit"}, True),
        ("u - 1e6*tanh(x - 5)", {"scheme": "implicit"}, True),
        ("u - x^3", {"scheme": "implicit"}, False),
        ("u - delayed(x, 0.1*u, 1)", JUMP, True),
        ("u - delayed(x, 0.1*t)", JUMP, False),
        ("u", {"scheme": "midpoint", "terminal_cost": "integral(log(x))"}, True),
        ("u", {"scheme": "midpoint", "terminal_cost": "integral(log(x + 1))"}, False),
        ("u - x", {"constraints": ["0 <= x <= 1.2", "2*u > x"]}, False),
    ],
)
def test_only_a_problem_that_is_read_otherwise_today_counts_as_changed(derivative, more, has_changed):
    document = {"horizon": 2, "steps": 4, "controls": {"u": {"values": [1, 2]}}}
    problem = vdp_mpi.Problem.from_dict(document | {"states": {"x": {"initial": 0, "derivative": derivative}}} | more)
    assert bool(changed_since(2, problem, lower(problem), [])) == has_changed


def test_a_newer_foreign_or_unfinished_folder_gets_a_clear_message():
    with h5py.File("finished/store.h5", "r+") as store:
        store.attrs["format"] = 2
    assert "Upgrade" in ask("query", "finished", status=2)["error"]
    h5py.File("finished/store.h5", "w").close()
    assert "not a store of vdp-mpi" in ask("report", "finished", status=2)["error"]
    assert "unfinished" in ask("query", "unfinished-sweep", status=2)["error"]
    Path("unfinished-sweep/unfinished/run.json").write_bytes(sealed({"format": 4}))
    assert "Upgrade" in ask("problem.json", "--out", "unfinished-sweep", status=2)["error"]


def test_a_damaged_store_gives_the_right_answer_or_a_clear_message(brute):
    whole, rng = Path("finished/store.h5").read_bytes(), random.Random(0)
    with h5py.File("finished/store.h5") as store:
        places = [store[name].id.get_offset() for name in ("stages/0/value", "stages/0/policy", "stages/1/policy")]
    for at in [*places, *(rng.randrange(len(whole)) for _ in range(5))]:
        for data in whole[:at], whole[:at] + bytes(byte ^ 1 for byte in whole[at : at + 8]) + whole[at + 8 :]:
            Path("finished/store.h5").write_bytes(data)
            code, out, err = run("query", "finished", "--json")
            if code:
                assert code == 2 and "store.h5" in err
            else:
                answer = json.loads(out)
                assert [answer["value"], brute.cost_of(answer["continuation"])] == pytest.approx([brute.optimum] * 2)
