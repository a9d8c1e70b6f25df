"""Two hosts, another MPI, a full disk and another user."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import pbs
from helpers.jobs import OSCILLATOR, ask, finish, run, slices, start, tables, wait_for, write

SOLVE = ["p.json", "--set", "steps=19", "--out", "run"]


def shell(script):
    subprocess.run(["bash", "-ec", script], check=True)


@pytest.fixture(autouse=True)
def alone(in_scratch_folder):
    ask(write(OSCILLATOR), *SOLVE[1:-1], "alone")
    return tables("alone")


@pytest.fixture
def two_hosts():
    """Two network namespaces on one cable. Each has its own name, kernel cache, /dev/shm and folder `local`."""
    shell("""
        ip netns add one; ip netns add two; ip link add wire netns one type veth peer wire netns two; n=1
        for host in one two; do
          ip -n $host address add 10.77.0.$((n++))/24 dev wire; ip -n $host link set wire up; ip -n $host link set lo up
        done; mkdir local
        until ip -n one link show wire | grep -q "state UP" && ip -n two link show wire | grep -q "state UP"; do
          sleep 0.1
        done""")
    Path("ssh").write_text(f"""#!/bin/bash
        while [[ $1 == -* ]]; do shift; done
        host=$([ "$1" = 10.77.0.1 ] && echo one || echo two); shift
        exec ip netns exec $host unshare --uts --ipc bash -c "hostname $host; mount -t tmpfs tmpfs /dev/shm
          mount -t tmpfs tmpfs {Path.cwd()}/local; VDP_MPI_CACHE={Path.cwd()}/cache-$host $*"
    """)
    os.chmod("ssh", 0o700)
    launcher = (
        f"mpirun -launcher ssh -launcher-exec {Path.cwd()}/ssh -iface wire -genvnone -hosts 10.77.0.1,10.77.0.2 -n 4"
    )
    yield [
        "ip",
        "netns",
        "exec",
        "one",
        "unshare",
        "--uts",
        "bash",
        "-c",
        f'hostname one; VDP_MPI_CACHE={Path.cwd()}/cache-one exec {launcher} "$@"',
        "-",
    ]
    shell("ip netns delete one; ip netns delete two")


def test_two_hosts_build_their_own_kernels_and_must_share_the_folder(two_hosts, alone):
    result = ask(*SOLVE, "--grain", 1, prefix=two_hosts)
    assert result["stages"][-1]["workers"] == 4 and tables("run") == alone
    assert [len(os.listdir(f"cache-{host}")) for host in ("one", "two")] == [1, 1]
    code, _, err = run(*SOLVE[:-1], "local/run", prefix=two_hosts)
    assert code == 2 and err.count("cannot see this folder") == 1


def test_two_hosts_share_one_kernel_cache_while_both_build(two_hosts, alone):
    """`flock` does nothing here, as between hosts whose file system is mounted with local locks."""
    shell("mkdir shared; ln -s shared cache-one; ln -s shared cache-two")
    shell("echo 'int flock(int file, int how) { return 0; }' | cc -shared -fPIC -x c - -o unlocked.so")
    compiler = Path("slow-cc").resolve()
    compiler.write_text(f"""#!/bin/bash
        hostname >> {Path.cwd()}/builders; sleep 2; exec cc "$@"
    """)
    compiler.chmod(0o700)
    result = ask(
        *SOLVE,
        "--grain",
        1,
        "--backend",
        "c",
        prefix=[*two_hosts, "env", f"CC={compiler}", f"LD_PRELOAD={Path.cwd()}/unlocked.so"],
    )
    assert result["stages"][-1]["workers"] == 4 and tables("run") == alone
    assert set(Path("builders").read_text().split()) == {"one", "two"}
    assert all(path.suffix == ".so" and path.stat().st_nlink == 1 for path in Path("shared").iterdir())


@pytest.mark.parametrize("options", ["noexec", "size=4k"])
def test_a_cache_and_a_temporary_folder_that_cannot_hold_a_kernel_are_passed_over(options):
    shell(f"mkdir bad; mount -t tmpfs -o {options} tmpfs bad")
    bad = str(Path("bad").resolve())
    try:
        for _ in range(2):
            result = ask("p.json", VDP_MPI_CACHE=bad, TMPDIR=bad)
            assert result["backend"] == "c"
    finally:
        shell("umount bad")


def test_with_no_folder_for_a_kernel_the_warning_names_the_cause():
    mounts = "for d in /var/tmp /dev/shm /tmp; do mount --rbind $d $d; mount -o remount,bind,noexec $d; done"
    prefix = ["unshare", "--mount", "bash", "-ec", f'{mounts}; cd "$PWD"; exec "$@"', "-"]
    warning = ask("p.json", prefix=prefix, VDP_MPI_CACHE="/tmp")["warnings"][0]
    assert "noexec" in warning and "compiler" not in warning


OPEN_MPI = ["mpirun.openmpi", "--oversubscribe", "-n", "3"]
ITS_LIBRARY = {"MPI4PY_LIBMPI": "libmpi.so.40"}


def test_open_mpi_stops_on_a_signal_and_resumes(alone):
    job = start(*SOLVE, "--backend", "numpy", prefix=OPEN_MPI, **ITS_LIBRARY)
    wait_for(Path("run/unfinished/run.json").exists, job)
    job.send_signal(signal.SIGUSR1)
    assert finish(job)[0] == 75
    ask(*SOLVE[:-1], "again", "--grain", 1, prefix=OPEN_MPI, **ITS_LIBRARY)
    assert tables("again") == alone
    assert ask(*SOLVE, prefix=OPEN_MPI, **ITS_LIBRARY)["ranks"] == 3


def test_the_pbs_script_gives_its_hosts_to_an_open_mpi_that_knows_nothing_of_pbs():
    """Without a host file, Debian's would refuse more ranks than there are cores. A stand-in Python counts them."""
    ranks = os.cpu_count() + 1
    pbs.stand_in("module/mpirun", 'exec mpirun.openmpi --bind-to none "$@"')
    pbs.stand_in("python/python3", "touch rank-$OMPI_COMM_WORLD_RANK")
    paths = {"VDP_PYTHON": f"{Path.cwd()}/python/python3", "PBS_O_PATH": f"{Path.cwd()}/module"}
    assert pbs.job(4, "", ranks, OMPI_MCA_rmaps_base_oversubscribe="0", **paths) == (0, None)
    assert len(list(Path().glob("rank-*"))) == ranks


def test_the_wrong_mpirun_for_the_library_is_refused_once():
    for code, _, err in run(*SOLVE, prefix=OPEN_MPI), run(*SOLVE, ranks=3, **ITS_LIBRARY):
        assert code == 2 and err.count("does not match the library") == 1, err
    assert not Path("run").exists()


@pytest.mark.parametrize("room", ["20M", "55M"], ids=["stage K", "the stages above"])
def test_a_disk_that_fills_is_a_clear_error_and_resumable(room, alone):
    shell("mkdir run; mount -t tmpfs -o size=70M tmpfs run")
    try:
        job = start(*SOLVE, ranks=2)
        wait_for(slices, job)
        shell(f"mount -o remount,size={room} run")
        code, _, err = finish(job)
        assert code == 1 and err.count("No space left") == 1
        assert "is free" in ask(*SOLVE, status=1)["error"]
        shell("mount -o remount,size=70M run")
        assert ask(*SOLVE)["resumed"] and tables("run") == alone
    finally:
        shell("umount run")


def test_a_read_only_folder_is_a_clear_error_and_can_still_be_queried():
    shell("mount --bind -o ro alone alone")
    try:
        assert "Read-only file system" in ask(*SOLVE[:-1], "alone", status=1)["error"]
        assert ask("query", "alone", "--history", "0")["proven"]
    finally:
        shell("umount alone")


def test_no_mpi_library_no_compiler_and_a_read_only_home():
    shell("mkdir home; mount -t tmpfs -o ro tmpfs home")
    env = {"HOME": str(Path("home").resolve()), "VDP_MPI_CACHE": "", "XDG_CACHE_HOME": "", "MPI4PY_LIBMPI": "/nowhere"}
    try:
        assert ask("p.json", **env)["backend"] == "c"
        assert ask("p.json", PATH=str(Path(sys.executable).parent), **env)["backend"] == "numpy"
        assert run("report", "results/p", **env)[::2] == (0, "")
    finally:
        shell("umount home")
