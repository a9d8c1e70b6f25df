"""The manual's examples run, and its references point at things that exist."""

import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from helpers.jobs import ROOT, environment

import vdp_mpi
from vdp_mpi.problem import limits
from vdp_mpi.problem.keys import ALL_KEYS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = runpy.run_path(ROOT / "docs/reference.py")


def blocks(page, *kinds):
    """(kind, the file name after it, the text)."""
    found = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [block for block in found if block[0] in kinds]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_print_what_it_shows(page):
    """Files are saved and problems solved. In a `console` block, each $ line runs, and its first shown line must
    come out, as far as its first bracket."""
    scope = {}
    for kind, name, text in blocks(page, "json", "csv", "python", "console"):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        if kind == "json":
            assert vdp_mpi.solve(json.loads(text), backend="numpy", time_limit=20, gap=1).cost is not None
        if kind == "python":
            exec(text, scope)
        for command, shown in re.findall(r"^\$ (.*)\n((?!\$).*)?", text, re.MULTILINE) if kind == "console" else []:
            done = subprocess.run(command, shell=True, env=environment(), capture_output=True, text=True, input="")
            assert done.returncode == 0, done.stderr
            assert shown.split("(")[0].strip(" …") in done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_of_a_page_leads_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


def test_the_page_on_the_problem_file_has_an_example_of_every_key_and_every_limit():
    page = ROOT / "docs/problem-file.md"
    used = set(re.findall(r'"([$\w]+)":', "".join(text for *_, text in blocks(page, "json"))))
    assert set(ALL_KEYS) <= used
    for name, value in vars(limits).items():
        assert not name.isupper() or name == "FILE_BYTES" or f"{value:,}" in page.read_text(encoding="utf-8"), name


def test_the_map_of_the_paper_names_real_code_and_real_tests():
    text = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    modules, named = re.findall(r"`([\w/]+\.(?:py|c))`", text), re.findall(r"`(test_\w+)", text)
    assert modules and all((ROOT / "vdp_mpi" / module).exists() for module in modules)
    assert named and not [name for name in named if f"def {name}" not in tests]


def test_the_reference_is_what_the_docstrings_give():
    assert set(REFERENCE["ORDER"]) == set(vdp_mpi.__all__)
    assert (ROOT / "docs/python.md").read_text(encoding="utf-8") == REFERENCE["page"](), "Run python docs/reference.py"


@pytest.mark.parametrize("entry", REFERENCE["entries"](), ids=lambda entry: entry.name)
def test_each_argument_of_a_public_call_has_a_type_and_an_explanation(entry):
    assert entry.summary
    for parameter in entry.parameters or []:
        assert parameter.annotation is not inspect.Parameter.empty
        assert parameter.name in entry.arguments or f"`{parameter.name}`" in entry.summary
    assert set(entry.arguments) <= {parameter.name for parameter in entry.parameters or []}


def gallery(run):
    hardware = {"processor": "Any", "cores": 2}
    Path("figures.json").write_text(json.dumps({"hardware": hardware, "field": {"advertising": run}}))
    command = [sys.executable, ROOT / "docs/gallery.py", "figures.json", "."]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_gallery_shows_the_benchmarks_figures_and_refuses_stale_ones():
    cost = vdp_mpi.simulate(ROOT / "vdp_mpi/examples/advertising.json", [0] * 103 + [4]).cost
    run = {"status": "feasible", "cost": cost, "lower_bound": 0.75 * cost, "replayed": None, "seconds": 7.04}
    run |= {"limit": 7, "ranks": 3, "controls": {"spend": "0 " * 103 + "4"}}
    assert gallery(run).returncode == 0
    page = Path("gallery.md").read_text(encoding="utf-8")
    assert f"| 104 | 5 | {cost:.7g} |" in page and "| 25 % | 7.0 |" in page and "mpirun -n 3" in page
    assert Path("gallery/advertising.png").stat().st_size < 25_000
    assert "Run launch/benchmark field" in gallery(run | {"cost": 5}).stderr


def test_the_closed_loop_example_runs_and_the_memory_pays():
    printed = subprocess.check_output([sys.executable, ROOT / "examples/closed_loop.py", "6"], text=True)
    with_memory, without = (float(line.split()[-1]) for line in printed.splitlines())
    assert with_memory < without and Path("closed-loop.png").exists()
