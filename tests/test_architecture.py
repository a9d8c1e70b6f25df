import ast
import subprocess
import sys

from jobs import ROOT

SHARED = {"arrays", "errors", "progress", ""}
MAY_IMPORT = {
    "formula": set(),
    "problem": {"formula"},
    "discrete": {"formula", "problem"},
    "kernels": {"formula", "discrete"},
    "parallel": set(),
    "store": set(),
    "sweep": {"formula", "discrete", "kernels", "parallel", "store"},
    "search": {"formula", "discrete", "kernels", "parallel"},
    "analysis": {"formula", "problem", "discrete"},
}


def imports():
    """(the importing part, the part or library imported, whether it is ours)."""
    for path in (ROOT / "vdp_mpi").rglob("*.py"):
        parts = path.relative_to(ROOT / "vdp_mpi").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[0], alias.name.split(".")[0], False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    yield parts[0], name.split(".")[0].removeprefix("__version__"), node.level > 0


def test_imports_point_one_way():
    found = set(imports())
    assert not [(a, b) for a, b, ours in found if ours and a in MAY_IMPORT and b not in MAY_IMPORT[a] | SHARED]
    assert not [a for a, b, ours in found if ours and b in ("cli", "report") and a not in ("cli", "__main__")]
    assert {(a, b) for a, b, _ in found if b in ("mpi4py", "h5py")} == {("parallel", "mpi4py"), ("store", "h5py")}


def test_a_worker_loads_no_heavy_library():
    program = "import sys, vdp_mpi.cli, vdp_mpi.sweep, vdp_mpi.search, vdp_mpi.run.install; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "h5py" in loaded and not loaded & {"scipy", "rich", "matplotlib", "jinja2", "charset_normalizer"}
