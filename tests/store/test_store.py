import os
import shutil
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, tables, write

import vdp_mpi
from vdp_mpi.store import StageTable, write_pieces

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.mark.parametrize("seed", range(10))
def test_a_client_that_writes_back_whole_pages_spoils_no_neighbour(seed):
    """Each worker has a stale copy of the file, and every page in which it changes a byte replaces the server's."""
    rng, page, count = np.random.default_rng(seed), 64, 400
    value, policy = rng.random(count) + 1, rng.integers(1, 255, count, np.uint8)
    value_at = int(rng.integers(100))
    size = 60 * page
    cuts = [0, *np.sort(rng.choice(np.arange(1, count), 8, replace=False)).tolist(), count]
    table = StageTable("client", "run", 3, value_at, value_at + 8 * count, 1, page)
    Path("master").write_bytes(bytes(size))
    slices, copies = [], []
    for start, stop in pairwise(cuts):
        Path("client").write_bytes(bytes(size))
        piece, edges = table.write(start, value[start:stop], policy[start:stop])
        slices.append(piece)
        copies.append(Path("client").read_bytes())
        with open("master", "r+b") as file:
            write_pieces(file.fileno(), edges)
    server = np.zeros((60, page), np.uint8)
    for copy in [*copies, Path("master").read_bytes()]:
        pages = np.frombuffer(copy, np.uint8).reshape(-1, page)
        server[pages.any(axis=1)] = pages[pages.any(axis=1)]
    server.tofile("client")
    assert table.read(slices).tolist() == value.tolist()


@pytest.mark.parametrize("name", ["value", "policy"])
def test_query_and_report_notice_one_wrong_bit(name):
    ask(write(OSCILLATOR), "--out", "run")
    with h5py.File("run/store.h5") as store:
        at = store[f"stages/4/{name}"].id.get_offset()  # of the first history, which the optimum does not pass
    data = bytearray(Path("run/store.h5").read_bytes())
    data[at] ^= 1
    Path("run/store.h5").write_bytes(data)
    assert "stage 4 fail their checksum" in ask("report", "run", status=2)["error"]
    assert "stage 4 fail their checksum" in ask("query", "run", "--history", "-1,-1,-1,-1", status=2)["error"]
    assert ask("query", "run", "--history", "-1,-1,-1,-1,-1")["proven"]


def test_a_kill_between_the_store_and_the_end_loses_nothing():
    script = (
        "import os, vdp_mpi, vdp_mpi.store\n"
        "vdp_mpi.store.RunFolder.finish = lambda self: os.kill(os.getpid(), 9)\n"
        "vdp_mpi.solve('p.json', out='run')"
    )
    write(OSCILLATOR)
    assert subprocess.run([sys.executable, "-c", script], env=os.environ).returncode == -signal.SIGKILL
    shutil.copytree("run", "before")
    result = vdp_mpi.solve("p.json", out="run")
    assert result.resumed and tables("run") == tables("before")
    assert result.stages == vdp_mpi.load_result("before").stages
