import ast
import graphlib
import subprocess
import sys

from helpers.jobs import ROOT

import vdp_mpi
from vdp_mpi import search

PACKAGE = ROOT / "vdp_mpi"
SHARED = {"arrays", "clock", "errors", "loading", "progress", "system", "version"}
LOWER = {"formula", "problem", "discrete"}
MAY_IMPORT = dict.fromkeys(SHARED, frozenset()) | {
    "formula": set(),
    "symbolic": {"formula"},
    "problem": {"formula", "symbolic"},
    "modelling": {"formula", "symbolic", "problem"},
    "discrete": {"formula", "problem"},
    "kernels": {"formula", "discrete"},
    "parallel": {"kernels"},
    "store": set(),
    "sweep": {"formula", "discrete", "kernels", "parallel", "store"},
    "search": {"formula", "discrete", "kernels", "parallel", "store"},
    "analysis": LOWER,
    "older": LOWER | {"store", "sweep", "analysis"},
    "run": LOWER | {"older", "kernels", "parallel", "store", "sweep", "search", "analysis"},
    "feedback": LOWER | {"kernels", "parallel", "store", "search", "analysis", "run"},
    "studies": LOWER | {"older", "kernels", "parallel", "store", "sweep", "search", "analysis", "run", "feedback"},
    "report": LOWER | {"store", "sweep", "search", "analysis", "run", "studies"},
    "api": LOWER | {"parallel", "store", "run", "feedback", "studies", "report"},
    "cli": LOWER | {"parallel", "store", "sweep", "search", "run", "feedback", "studies", "report"},
    "planner": {"problem", "modelling", "parallel", "run", "feedback", "api"},
    "__init__": {"api", "planner", "modelling", "problem"},
    "__main__": {"cli"},
}


def imports():
    """(a module, what it imports): one of our modules as a path, or a library by name. Late imports count too."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield path, node.module.split(".")[0]
            elif isinstance(node, ast.ImportFrom):
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in {alias.name for alias in node.names}:
                    options = (
                        base / f"{name}.py",
                        base / name / "__init__.py",
                        base.with_suffix(".py"),
                        base / "__init__.py",
                    )
                    yield path, next(option for option in options if option.exists())


def part(path):
    return path.relative_to(PACKAGE).with_suffix("").parts[0]


def test_imports_point_one_way():
    assert {part(path) for path in PACKAGE.rglob("*.py")} == set(MAY_IMPORT)
    ours = {(part(a), part(b)) for a, b in imports() if not isinstance(b, str)}
    assert not [(a, b) for a, b in ours if b not in {a, *MAY_IMPORT[a], *SHARED}]
    assert {(part(a), b) for a, b in imports() if b in ("mpi4py", "h5py")} == {
        ("parallel", "mpi4py"),
        ("store", "h5py"),
        ("older", "h5py"),
    }


def test_no_module_is_in_a_circle():
    sorter = graphlib.TopologicalSorter()
    for module, imported in imports():
        sorter.add(module, imported)
    assert set(sorter.static_order()) >= {PACKAGE / "api.py"}


def test_the_architecture_page_shows_every_folder():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert not [path.parent for path in PACKAGE.glob("*/**/__init__.py") if f"{path.parent.name}/" not in page]


def test_a_worker_loads_no_heavy_library():
    program = "import sys, vdp_mpi.cli, vdp_mpi.sweep, vdp_mpi.search, vdp_mpi.run.install; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "h5py" in loaded and not loaded & {"scipy", "rich", "matplotlib", "jinja2", "charset_normalizer"}


def test_a_small_sweep_loads_only_what_it_needs(tmp_path):
    program = "import sys, vdp_mpi.cli; assert not vdp_mpi.cli.main(); print(*sys.modules)"
    arguments = [PACKAGE / "examples/oscillator.json", "--set", "steps=6", "--out", tmp_path / "run"]
    loaded = set(subprocess.check_output([sys.executable, "-c", program, *arguments], text=True).split())
    assert "vdp_mpi.sweep" in loaded and not loaded & {"vdp_mpi.search.driver", "scipy", "mpi4py", "numpy.ma"}


def test_every_name_that_is_loaded_on_demand_exists():
    assert all(hasattr(package, name) for package in (vdp_mpi, search) for name in package.__all__)
