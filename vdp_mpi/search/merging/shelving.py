"""A diagram in the run's folder, where all ranks work on it, and where a later sitting finds it.

`problem.npz` defines the state's numbers and the reduced costs. `latest.json` names the last whole generation, and the
cutoff by which it was pruned.
"""

import shutil
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import RunError
from ...kernels import Layout
from ...parallel import Worker
from ...store.files import replace_file, sealed, unsealed
from ...store.shelf import FolderShelf, MemoryShelf
from .markov import Markov
from .outer import OuterBounds
from .patches import ReducedProblem
from .realisation import Realisation
from .slabs import Layers, name_of

PROBLEM, LATEST = "problem.npz", "latest.json"


def _write_problem(folder: Path, problem: ReducedProblem) -> None:
    arrays: dict[str, Any] = problem.outer._asdict()
    for k, each in enumerate(problem.markov.realisations):
        whole = np.concatenate(each.bases), np.concatenate(each.missed), each.ends, each.state_range
        arrays |= {f"{name} {k}": array for name, array in zip(Realisation._fields, whole)}
        arrays["lengths"] = [len(basis) for basis in each.bases]
    np.savez(folder / PROBLEM, **arrays)


def _read_problem(folder: Path, layout: Layout) -> ReducedProblem:
    with np.load(folder / PROBLEM) as arrays:
        realisations = []
        for k in range(len(layout.channels)):
            bases, missed, *others = (arrays[f"{name} {k}"] for name in Realisation._fields)
            starts = np.cumsum(arrays["lengths"])[:-1]
            realisations.append(Realisation(np.split(bases, starts), np.split(missed, starts), *others))
        markov = Markov.with_realisations(layout, realisations)
        assert markov
        return ReducedProblem(markov, OuterBounds(*(arrays[name] for name in OuterBounds._fields)))


def shelved(layers: Layers, place: Path) -> Layers:
    """Return the same layers, moved from memory into a new folder in this place. Raises OSError."""
    assert isinstance(layers.shelf, MemoryShelf)
    discard(place)
    shelf = FolderShelf(place / uuid.uuid4().hex)
    shelf.folder.mkdir(parents=True)
    _write_problem(shelf.folder, layers.problem)
    for stage in range(layers.problem.steps + 1):
        shelf.put(name_of(layers.generation, "layer", stage), *layers.layer(stage))
    return Layers(layers.problem, shelf, layers.generation, layers.is_compiled)


def mark_latest(shelf: FolderShelf, generation: int, cutoff: float) -> None:
    try:
        replace_file(shelf.folder / LATEST, sealed([generation, cutoff]), durable=False)
    except RunError as error:
        raise OSError(str(error).splitlines()[0]) from None


def left_in(place: Path, layout: Layout, is_compiled: bool) -> tuple[Layers, float] | None:
    """Return the layers that an earlier sitting left, with their cutoff; None unless they are whole."""
    with suppress(OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        (folder,) = place.iterdir()
        shelf, (generation, cutoff) = FolderShelf(folder), unsealed((folder / LATEST).read_bytes())
        names = {name_of(generation, "layer", stage) for stage in range(layout.discrete.steps + 1)}
        if all(map(shelf.is_whole, names)):
            shelf.keep_only({PROBLEM, LATEST, *names})
            shelf = FolderShelf(folder.rename(place / uuid.uuid4().hex))  # so that no file's path is written twice
            return Layers(_read_problem(shelf.folder, layout), shelf, generation, is_compiled), cutoff
    return None


def discard(place: Path) -> None:
    shutil.rmtree(place, ignore_errors=True)


class Ticket(NamedTuple):
    """It stands for shelved layers in a message."""

    shelf: FolderShelf
    generation: int
    is_compiled: bool

    @np.errstate(all="ignore")
    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...], worker: Worker) -> Any:
        """The task of calling a method of the layers. An OSError is returned, since it ends only the diagram."""
        try:
            folder, problem = worker.kept.get("diagram", (None, None))
            if folder != self.shelf.folder:
                problem = _read_problem(self.shelf.folder, worker.kernel.layout)
                worker.kept["diagram"] = self.shelf.folder, problem
            return function(Layers(problem, *self), *arguments)
        except OSError as error:
            return error
