"""A decision diagram in the run's folder: shared among ranks, killed, and taken up again."""

import json
import os
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers.bounds import equipped, first_admissible, take_step, tightened, true_costs
from helpers.diagrams import (
    SHORT_SLABS,
    assert_refinements_are_sound,
    begun,
    converter,
    one_by_one,
    refine,
)
from helpers.jobs import finish, kill, start, wait_for, write
from helpers.random_feedback import charging

from vdp_mpi.progress import Reporter
from vdp_mpi.search import Instance, Limit, Search, Settings
from vdp_mpi.search.incumbent import NO_INCUMBENT
from vdp_mpi.search.merging import slabs
from vdp_mpi.search.merging.diagram import Diagram
from vdp_mpi.search.merging.part import Diagrams
from vdp_mpi.search.merging.shelving import left_in
from vdp_mpi.store.shelf import FolderShelf


class Killed(Exception):
    pass


@contextmanager
def recording_writes(most=None):
    """Yield the names that are written. The write after `most` is cut short, as by a kill."""
    written, put = [], FolderShelf.put

    def mortal(shelf, name, *arrays):
        put(shelf, name, *arrays)
        if len(written) == most:
            os.truncate(shelf.folder / name, 20)
            raise Killed
        written.append(name)

    with patch.object(FolderShelf, "put", mortal), suppress(Killed), np.errstate(all="ignore"):
        yield written


def shelved_diagram(place, ranks):
    problem, costs = first_admissible(charging, 0)
    worker, diagram = begun(problem, costs, 1)
    diagram.shelve(place, ranks)
    with np.errstate(all="ignore"):
        refine(diagram, 3)
    return worker, diagram, costs


def taken_up(place, worker, ranks, is_compiled=True):
    layers, refinement = left_in(place, worker.kernel.layout, is_compiled)
    diagram = Diagram(layers, SHORT_SLABS, one_by_one(worker), refinement)
    diagram.shelve(place, ranks)
    return diagram


@pytest.mark.parametrize(
    ("share", "before", "after"), [(0.1, 1, 3), (0.3, 3, 2), (0.5, 3, 1), (0.6, 2, 3), (0.9, 3, 3)]
)
def test_a_kill_within_a_refinement_loses_no_finished_stage(tmp_path, share, before, after):
    whole = shelved_diagram(tmp_path / "whole", before)[1]
    with recording_writes() as needed:
        refine(whole)
    worker, diagram, costs = shelved_diagram(place := tmp_path / "killed", before)
    with recording_writes(int(share * len(needed))) as done:
        refine(diagram)
    resumed = taken_up(place, worker, after)
    with recording_writes() as again:
        refine(resumed)
    assert not {name for name in set(done) & set(again) if "settled" not in name and "moves" not in name}
    assert len([name for name in set(done) & set(again) if "moves" in name]) <= 1  # whose boxes were cut short
    assert (resumed.value, resumed.cutoff) == (pytest.approx(whole.value), whole.cutoff)
    assert_refinements_are_sound(worker, resumed, costs, 5)


@np.errstate(all="ignore")
def test_what_rests_on_a_damaged_file_is_done_again_and_a_damaged_layer_ends_the_diagram(tmp_path):
    def damage(kind, stage):
        (path,) = tmp_path.glob(f"*/{slabs.name_of(3, kind, stage)}")
        path.write_bytes(path.read_bytes()[:-9] + b"\xff" * 9)

    worker, diagram, costs = shelved_diagram(tmp_path, 1)
    diagram.go_back(NO_INCUMBENT, np.inf)
    damage("values", 2)
    resumed = taken_up(tmp_path, worker, 1, is_compiled=False)
    with recording_writes() as again:
        resumed.go_back(NO_INCUMBENT, np.inf)
    assert again == [slabs.name_of(3, "values", stage) for stage in (2, 1, 0)]
    assert resumed.value <= min(costs.values())
    damage("boxes", 2)
    assert left_in(tmp_path, worker.kernel.layout, True) is None


def test_a_search_gets_back_the_incumbent_by_which_its_diagram_was_pruned(tmp_path):
    team, settings = equipped(converter(20), "c")[0], Settings(shelved_work=0)
    instance = Instance(team.worker.kernel, settings=settings, folder=tmp_path)
    first, later = (Diagrams(instance, tightened(team, NO_INCUMBENT, 1)) for _ in range(2))
    for _ in range(3):
        take_step(first, team.worker)
    pruned_by = json.loads(next(tmp_path.glob("*/latest.json")).read_text())["content"][3][0]
    later.take({0: later.turn(1e-9, [0])[0](team.worker)})
    later.close()
    assert later.known.best.cost == pruned_by < np.inf


@pytest.mark.parametrize("has_links", [True, False])
def test_moves_that_no_cut_changes_are_not_written_again(tmp_path, has_links):
    """The problem is linear with a quadratic cost, so its first patches are exact."""
    problem = {"horizon": 4, "steps": 8, "controls": {"u": {"values": [0, 1]}}, "running_cost": "(x - 0.4)^2"}
    costs = true_costs(problem := problem | {"states": {"x": {"initial": 0, "derivative": "u - x"}}})
    worker, diagram = begun(problem, costs, 1)
    diagram.shelve(tmp_path, 1)
    without_links = nullcontext() if has_links else patch.object(Path, "hardlink_to", side_effect=PermissionError)
    with recording_writes() as written, without_links:
        assert_refinements_are_sound(worker, diagram, costs, 2)
    assert any("boxes" in name for name in written) and not any("moves" in name for name in written)


def test_the_master_works_alone_if_a_rank_cannot_see_the_folder(tmp_path):
    worker, diagram, costs = shelved_diagram(tmp_path, 1)
    (problem,) = tmp_path.glob("*/problem.npz")
    problem.unlink()  # which only the other ranks read
    with patch("vdp_mpi.store.sharing.PATIENCE", 0):
        diagram.shelve(tmp_path, 3)
    assert diagram.workers == 1
    assert_refinements_are_sound(worker, diagram, costs, 1)


def test_a_search_goes_on_without_its_diagram_where_the_folder_cannot_hold_it(tmp_path):
    (tmp_path / "file").touch()
    team, settings = equipped(converter(30), "c")[0], Settings(shelved_work=0)
    search = Search(team, Instance(team.worker.kernel, settings=settings, folder=tmp_path / "file/diagram"), Reporter())
    search.run(Limit(work=3))
    notes = {row.name: row.note for row in search.statistics()}
    assert "folder cannot hold it" in notes["diagrams"] and search.known.floor > 0


def test_a_diagram_that_two_ranks_share_outlives_a_kill_and_goes_on_with_three():
    command = write(converter(45)), "--out", "run", "--backend", "c", "--work-limit", 200
    job = start(*command, ranks=2)
    wait_for(
        lambda: (
            list(Path("run/unfinished/diagram").glob("*/latest.json")) and Path("run/unfinished/search.json").exists()
        ),
        job,
    )
    kill(job)
    (latest,) = Path("run/unfinished/diagram").glob("*/latest.json")
    generation = json.loads(latest.read_text())["content"][0]
    job = start(*command, "--json", ranks=3)
    wait_for(lambda: not latest.parent.exists(), job)
    taken_up = [name for _, _, names in os.walk("run/unfinished/diagram") for name in names]
    assert f"{generation}-boxes-7" in taken_up or f"{generation + 1}-boxes-7" in taken_up
    result = json.loads(finish(job)[1])
    assert result["status"] == "optimal" and not Path("run/unfinished").exists()
    assert max(row["most_workers"] for row in result["rounds"] if row["part"] == "diagrams") > 1
