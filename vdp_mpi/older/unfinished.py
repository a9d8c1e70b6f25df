"""Taking over an earlier version's unfinished run, where that version read the problem as we do."""

from dataclasses import asdict
from pathlib import Path

from ..discrete import lower
from ..problem import Problem, branches, fixed
from ..progress import Reporter
from ..store import RunFolder, writing
from ..store.folder import Manifest
from ..store.lock import Lock
from .meaning import VERSIONS, changed_since


def adopt_earlier_run(problem: Problem, of_functions: str, folder: RunFolder, method: str, reporter: Reporter) -> None:
    """Give such a run today's fingerprint, or warn why not. `of_functions` is the ending of every fingerprint."""
    own = problem.fingerprint() + of_functions
    for rule, version in VERSIONS.items():
        if folder.begun(own, method) or not (begun := folder.begun(problem.fingerprint(rule) + of_functions, method)):
            continue
        if place := _changed(rule, problem, RunFolder(begun[0])):
            reporter.warn(
                f"A new run begins, and the unfinished one of version {version} is kept: that version could misjudge "
                f"{place}."
            )
        else:
            _adopt(folder, *begun, own)


def _changed(rule: int, problem: Problem, run: RunFolder) -> str | None:
    """Look at each combination of the unknowns, on the grid that the run has reached."""
    reached = run.load("substeps")
    winners = [history for _, history in (saved["best"] for saved in run.load_all("search")) if history]
    cases = (fixed(branch, None, reached and reached["substeps"]) for branch in branches(problem))
    return next(filter(None, (changed_since(rule, case, lower(case), winners) for case in cases)), None)


def _adopt(folder: RunFolder, source: Path, manifest: Manifest, fingerprint: str) -> None:
    """Give the run this fingerprint. Its multipliers and ranges belong to its own lowering, so they are removed."""
    lock = None if source == folder.path else Lock(source)
    try:
        with writing(source):
            for bounds in (source / "unfinished").rglob("bounds.json"):
                bounds.unlink()
        RunFolder(source).save("run", asdict(manifest) | {"fingerprint": fingerprint})
    finally:
        if lock:
            lock.release()
