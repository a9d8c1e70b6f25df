import csv
import json
import math
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import field_models
from helpers.jobs import OSCILLATOR, ROOT, ask, run, write

import vdp_mpi
from vdp_mpi.progress import with_error
from vdp_mpi.search import Mark, is_closing
from vdp_mpi.sweep.forecast import paper_operations

pytestmark = pytest.mark.usefixtures("in_process")

EXAMPLES = sorted(path.stem for path in (ROOT / "vdp_mpi/examples").glob("*.json"))
SMALL_EXAMPLES = [name for name in EXAMPLES if not hasattr(field_models, name)]  # the benchmark solves the others


def test_help_and_version_are_printed_once_under_mpi():
    assert run("--version", ranks=2)[:2] == (0, f"vdp-mpi {vdp_mpi.__version__}\n")
    assert run("solve", "--help", ranks=2)[1].count("usage:") == 1


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["missing.json"], "cannot read missing.json"),
        (["p.json", "--store-limit", "lots"], "64MiB"),
        (["p.json", "--method", "fast"], "auto, full, search"),
        (["p.json", "--time-limit", "-1"], "positive"),
        (["p.json", "--set", "step=3"], "Did you mean 'steps'"),
        (["p.json", "--set", "steps"], "KEY=VALUE"),
        (["p.json", "--out", "p.json"], "not a folder"),
        (["p.json", "--method", "full", "--set", "steps=40"], "--method search"),
        (["report", "nowhere"], "not a run folder"),
        (["report", "p.json"], "not a run folder"),
        (["sovle", "p.json"], "Did you mean 'solve'"),
        (["p.json", "--steps", "3"], "--set KEY=VALUE"),
        (["example", "heeter"], "Did you mean 'heater'"),
    ],
)
def test_a_bad_command_exits_2_with_its_cure(args, words):
    write(OSCILLATOR)
    assert words in ask(*args, status=2)["error"]


def test_the_summary_leads_with_the_answer_and_the_folder_holds_it():
    code, out, _ = run(
        write(OSCILLATOR | {"parameters": {"a": 1}, "terminal_cost": "a*x^2"}), "--set", "a=1/2", "--set", "steps=3"
    )
    result = json.loads(Path("results/p/result.json").read_text())
    assert result["cost"] == pytest.approx(vdp_mpi.solve(OSCILLATOR | {"steps": 3, "terminal_cost": "x^2/2"}).cost)
    assert (
        code == 0
        and out.startswith(f"Optimal over 3 steps and 3 levels: cost {result['cost']:.10g}")
        and out.count("φ_comm") == 1
        and "workers" not in out
    )
    assert "workers" in run("p.json", "--stages", "--backend", "numpy", "--out", "long")[1]
    rows = list(csv.DictReader(Path("results/p/trajectory.csv").read_text().splitlines()))
    assert [float(row["x"]) for row in rows] == result["states"]["x"] and rows[-1]["u"] == ""


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10.1, 7.2, "10 ± 7"),
        (0.0873651, 2.04e-5, "0.08737 ± 0.00002"),
        (-123456.0, 960, "-123000 ± 1000"),
        (1.45162e-15, 3e-19, "1.4516e-15 ± 3e-19"),
        (7.5, 1e-12, "7.5"),
        (0.0, 0.0, "0"),
    ],
)
def test_an_error_is_written_as_people_do(value, error, text):
    assert with_error(value, error) == text


def test_only_a_gap_that_narrowed_in_the_second_half_is_still_closing():
    start = [Mark(0, math.inf, -math.inf), Mark(1, 2, 1)]
    assert is_closing([*start, Mark(8, 2, 1.5), Mark(10, 2, 1.5)])
    assert not is_closing([*start, Mark(4, 2, 1.5), Mark(10, 2, 1.501)])


def test_a_search_that_finds_nothing_in_time_exits_4():
    problem = OSCILLATOR | {"steps": 50, "terminal_constraints": ["x == 0.123"]}
    assert ask(write(problem), "--time-limit", 1e-4, status=4)["status"] == "unknown"


def test_every_example_is_listed_and_stands_alone():
    assert ask("example")["examples"] == EXAMPLES
    for name in EXAMPLES:
        problem = vdp_mpi.Problem.from_dict(json.loads(run("example", name)[1]))
        assert problem.to_dict()["name"] in run("example")[1]


@pytest.mark.parametrize("name", SMALL_EXAMPLES)
def test_each_small_example_is_solved(name):
    Path("p.json").write_text(run("example", name)[1])
    result = ask("p.json", *["--work-limit", 1] * (name == "fishing"), "--store-limit", "1MiB")
    assert result["status"] == ("feasible" if name == "fishing" else "optimal") and result["replay"]["cost"] is not None


def test_plan_counts_exactly_at_any_size_and_solves_nothing():
    plan = ask("plan", write(OSCILLATOR), "--set", "steps=300", "--ranks", 10_000)
    assert plan["histories"] == 3**300 and plan["seconds"] > 1e120 and os.listdir() == ["p.json"]
    assert [row["histories"] for row in plan["stages"]] == [3**i for i in range(15)]
    assert (plan["stages"][0]["workers"], plan["stages"][-1]["workers"]) == (1, 10_000)
    assert "X_rel of x" in run("plan", "p.json", "--method", "search")[1]


def test_plan_gives_the_range_that_a_state_can_reach():
    problem = OSCILLATOR | {"horizon": 3, "states": {"x": {"initial": 0, "derivative": "u - x"}}}
    assert ask("plan", write(problem))["ranges"]["x"] == pytest.approx([0.5**6 - 1, 1 - 0.5**6], abs=0.01)


def test_the_operation_count_of_section_5():
    assert [paper_operations(3, 5, *c)[0] for c in [(1, 0, 0), (0, 1, 0)]] == [4923, 22959]
    assert paper_operations(2, 2, 1, 0, 0)[1] == 4 + 4 + 2


def test_a_weak_scaling_study_grows_the_steps_and_marks_its_points():
    arguments = ["--ranks", "1,3", "--weak", "--repeats", 1, "--forecast", 81]
    study = ask("scale", write(OSCILLATOR), *arguments, SLURM_NTASKS="2")
    one, three = study["runs"]
    assert [point["steps"] for point in [one, three, *study["forecast"]]] == [6, 7, 10]
    assert math.isclose(three["efficiency"], one["seconds"] / three["seconds"])
    rows = csv.DictReader(Path("results/p-scale/scale.csv").read_text().splitlines())
    assert [row["kind"] for row in rows] == ["measured", "oversubscribed", "forecast"]
    assert "started 1 rank, not 2" in ask("scale", "p.json", "--ranks", 2, "--launcher", "env", status=2)["error"]


def test_the_report_renders_in_a_browser_with_the_user_s_text_as_text():
    markup = "<script>document.title = 'run'</script> $x_$"
    problem = OSCILLATOR | {
        "name": markup,
        "description": "<img src=x>",
        "controls": {"u": {"min": -1, "max": 1, "levels": 3}},
        "definitions": {"power": "x*u"},
        "constraints": ["-2 <= x <= 2"],
    }
    ask(write(problem), "--polish")
    page = Path(ask("report", "results/p")["path"]).resolve()
    text = page.read_text()
    assert "<script" not in text and not re.search(r'(src|srcset|href)="(?!data:)', text)
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no browser is installed")
    Path("frame.html").write_text(
        f'<iframe src="{page.as_uri()}" onload="const d = this.contentDocument; document.title = JSON.stringify('
        "[d.title, [...d.images].map(i => i.naturalWidth > 0),"
        'd.querySelector(`#verdict p`).innerText.slice(0, 8)])"></iframe>'
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={Path('profile').resolve()}",
        Path("frame.html").resolve().as_uri(),
    ]
    title = re.search(
        "<title>(.*)</title>", subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    )[1]
    assert json.loads(title.replace("&lt;", "<").replace("&gt;", ">")) == [markup, [True] * 6, "Polished"]
