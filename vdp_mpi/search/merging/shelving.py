"""A diagram in the run's folder, where all ranks work on it, and where a later sitting finds it.

`problem.npz` defines the state's numbers and the reduced costs. `latest.json` describes the refinement that was begun
last. Its passes write a file for each stage, so a kill loses only the stages that were in progress.
"""

import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, starmap, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...kernels import Layout
from ...parallel import Worker
from ...store.files import sealed, unsealed
from ...store.sharing import sees
from ...store.shelf import FolderShelf, MemoryShelf
from ..incumbent import Incumbent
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
    moved = replace(layers, shelf=shelf)
    for stage in range(layers.problem.steps + 1):
        moved.put_layer(stage, layers.layer(stage))
    return moved


class Progress(NamedTuple):
    """What a later sitting needs to go on with one. The search itself may not have saved the incumbent that prunes."""

    generation: int
    cuts: list[int]
    """The first stage of each slab, and the count of the stages."""
    value: float
    """The bound before it."""
    incumbent: Incumbent


def mark_latest(shelf: FolderShelf, refinement: Progress) -> None:
    (shelf.folder / f"{LATEST}.part").write_bytes(sealed(refinement))
    (shelf.folder / f"{LATEST}.part").replace(shelf.folder / LATEST)


def left_in(place: Path, layout: Layout, is_compiled: bool) -> tuple[Layers, Progress] | None:
    """Return the layers that an earlier sitting left, and what it was doing; None unless they are whole."""
    with suppress(OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        (folder,) = place.iterdir()
        generation, cuts, value, (cost, history) = unsealed((folder / LATEST).read_bytes())
        shelf, names = FolderShelf(folder), [name for stage in range(cuts[-1]) for name in _layer(generation, stage)]
        if all(map(shelf.is_whole, names)):
            left = frozenset(_finished(shelf, generation, cuts))
            for name in set(os.listdir(folder)) - {PROBLEM, LATEST, *names, *left}:
                shelf.drop(name)
            shelf = FolderShelf(folder.rename(place / uuid.uuid4().hex))  # so that no file's path is written twice
            layers = Layers(_read_problem(shelf.folder, layout), shelf, generation, is_compiled, left)
            return layers, Progress(generation, cuts, value, Incumbent(cost, tuple(history)))
    return None


def _layer(generation: int, stage: int) -> list[str]:
    return [name_of(generation, kind, stage) for kind in ("boxes", "moves")]


def _finished(shelf: FolderShelf, generation: int, cuts: list[int]) -> Iterator[str]:
    """Yield the names of what the passes have finished. In a slab, a stage counts only if those that it rests on do."""
    for stages in starmap(range, pairwise(cuts)):
        for kind, order in ("values", stages[::-1]), ("reached", stages):
            yield from takewhile(shelf.is_whole, (name_of(generation, kind, stage) for stage in order))
    for stage in range(cuts[-1]):
        yield from names if all(map(shelf.is_whole, names := _layer(generation + 1, stage))) else ()


def discard(place: Path) -> None:
    shutil.rmtree(place, ignore_errors=True)


@np.errstate(all="ignore")
def call(method: Callable[..., Any], arguments: tuple[Any, ...], fields: dict[str, Any], worker: Worker) -> Any:
    """The task of calling a method of shelved layers. An OSError is returned, since it ends only the diagram."""
    try:
        folder, problem = worker.kept.get("diagram", (None, None))
        if folder != fields["shelf"].folder:
            sees((folder := fields["shelf"].folder) / PROBLEM, worker.stop)  # which waits for a network file system
            worker.kept["diagram"] = folder, (problem := _read_problem(folder, worker.kernel.layout))
        return method(Layers(**fields | {"problem": problem}), *arguments)
    except OSError as error:
        return error
