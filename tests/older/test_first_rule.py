"""Runs that version 1.0 solved with its own allowance for round-off in comparisons."""

import json
import shutil
from pathlib import Path

import numpy as np
from helpers.jobs import ROOT, ask, run

import vdp_mpi


def test_a_run_of_version_1_whose_comparisons_have_changed_is_kept_and_not_trusted():
    shutil.copytree(ROOT / "tests/data/format-1-misjudged", ".", dirs_exist_ok=True)
    assert vdp_mpi.load_result("finished").status == "infeasible"
    code, out, err = run("query", "finished", "--json")
    assert (code, json.loads(out)["value"]) == (0, 3) and "Version 1.0" in err
    before = Path("unfinished/unfinished/run.json").read_bytes()
    result = ask("problem.json", "--out", "unfinished")
    assert (result["cost"], result["resumed"]) == (3, False)
    assert "version 1.0 is kept" in result["warnings"][0] and "N/N0 < 0.5" in result["warnings"][0]
    assert Path("unfinished.1/unfinished/run.json").read_bytes() == before
    assert np.isfinite(vdp_mpi.load_result("unfinished").query([1]).value)
