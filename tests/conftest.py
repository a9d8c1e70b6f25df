import gc
import os

import pytest
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which can be limited only once it is loaded)
from threadpoolctl import threadpool_limits

from vdp_mpi.analysis.refinement import Refinement
from vdp_mpi.search import Knowledge


@pytest.fixture(scope="session", autouse=True)
def own_kernel_cache(tmp_path_factory):
    """Each run of the tests starts with an empty cache, which its processes share."""
    own = tmp_path_factory.getbasetemp()
    of_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VDP_MPI_CACHE", str(of_run / "kernels"))
        yield


@pytest.fixture(scope="session", autouse=True)
def few_collections():
    """The modules and the collected tests are no garbage, and need not be searched for it again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def one_core():
    """The tests run side by side, and BLAS's threads spin while they wait for a core."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def one_replay_grid(monkeypatch):
    """For the many small solves whose replay nobody reads. It would take most of their time."""
    monkeypatch.setattr(Refinement, "levels", lambda self: iter([self.coarsest]))


@pytest.fixture
def in_process(monkeypatch):
    """Most of a small command's time goes to starting Python."""
    monkeypatch.setenv("COMMANDS_IN_PROCESS", "1")


@pytest.fixture(autouse=True)
def refutations(monkeypatch):
    """A search survives a bound that a control refutes, but a test must not. One that expects it clears this list."""
    found, refute = [], Knowledge.refute

    def record(known):
        found.append(known.standing)
        refute(known)

    monkeypatch.setattr(Knowledge, "refute", record)
    yield found
    assert not found, "a control refuted a bound"
