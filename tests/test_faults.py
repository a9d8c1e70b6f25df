"""Real processes, really killed. KILLS sets the number of random kills; tests/system/run makes it 50."""

import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest
from jobs import OSCILLATOR, ask, finish, kill, processes, run, start, tables, wait_for, write

import vdp_mpi

PROBLEM = OSCILLATOR | {"steps": 21, "tables": {"gain": {"file": "gain.csv"}}, "terminal_cost": "gain(t)*x^2"}
SOLVE = ["p.json", "--method", "full", "--store-limit", "16MiB", "--out", "run"]


def lay_out(folder):
    Path(folder, "gain.csv").write_text("0,1\n4,1\n")
    write(PROBLEM, Path(folder, "p.json"))


def shards(folder="run"):
    return sorted(Path(folder).glob("unfinished/*.h5"))


@pytest.fixture(autouse=True)
def problem(in_scratch_folder):
    lay_out(".")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    lay_out(folder := tmp_path_factory.mktemp("unbroken"))
    result = ask(folder / "p.json", *SOLVE[1:-1], folder / "run", ranks=2)
    assert result["cost"] == pytest.approx(1.28350395020263, 1e-13)  # of a kernel written by hand
    return tables(folder / "run"), result["seconds"]["total"]


def stopped(how=signal.SIGUSR1, ranks=1, more=1):
    before, job = len(shards()), start(*SOLVE, ranks=ranks)
    wait_for(lambda: len(shards()) >= before + more, job)
    job.send_signal(how)
    return finish(job)


@pytest.mark.parametrize(("how", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 1), (signal.SIGINT, 1)])
def test_a_signal_stops_resumably_again_and_again(how, ranks, unbroken):
    for _ in range(2):
        code, out, _ = stopped(how, ranks)
        assert code == 75 and "Run the same command again" in out
    kept = {shard: shard.stat().st_mtime_ns for shard in shards()}
    assert ask(*SOLVE, "--time-limit", 1e-3, status=75)["status"] == "unknown"
    assert kept == {shard: shard.stat().st_mtime_ns for shard in shards()}
    assert ask(*SOLVE, "--store-limit", "1KiB", ranks=3)["resumed"] and tables("run") == unbroken[0]
    assert sorted(os.listdir("run")) == ["result.json", "stages.csv", "store.h5", "trajectory.csv"]


def test_random_kills_of_the_job_or_of_one_rank_lose_nothing(unbroken):
    rng, kills = random.Random(1), 0
    while kills < int(os.environ.get("KILLS", 6)):
        before, job = set(shards()), start(*SOLVE, ranks=rng.choice([1, 2, 3]))
        if kills % 3 == 2:  # while the shards are being joined, or just after
            wait_for(lambda job=job: list(Path("run").glob("unfinished/0-*.h5")) or job.poll() is not None)
        time.sleep(rng.uniform(0, 0.25 if kills % 3 == 2 else unbroken[1]))
        if job.poll() is None:
            kills += 1
            if kills % 2:
                kill(job)
            else:
                os.kill(rng.choice(processes(job)[-2:]), signal.SIGKILL)
                finish(job)
        time.sleep(0.2)
        if Path("run/result.json").exists() and not Path("run/unfinished/run.json").exists():
            assert tables("run") == unbroken[0]
            shutil.rmtree("run")
        else:
            assert before <= set(shards())
    ask(*SOLVE, ranks=2)
    assert tables("run") == unbroken[0]


def test_a_truncated_altered_missing_or_misplaced_shard_is_redone(unbroken):
    stopped(ranks=2, more=4)
    truncated, altered, missing, misplaced = shards()[:4]
    truncated.write_bytes(truncated.read_bytes()[:1000])
    data = bytearray(altered.read_bytes())
    data[len(data) // 2] ^= 1
    altered.write_bytes(data)
    missing.replace(misplaced)
    result = ask(*SOLVE, ranks=2)
    assert "3 of the shards were damaged" in result["warnings"][0] and tables("run") == unbroken[0]


def test_a_shard_lost_during_the_run_is_redone(unbroken):
    job = start(*SOLVE, ranks=2)
    wait_for(shards, job)
    shards()[0].unlink()
    code, _, err = finish(job)
    assert code == 0 and "damaged or missing" in err and tables("run") == unbroken[0]


def test_a_changed_table_starts_afresh_and_the_old_run_resumes_from_its_numbered_folder(unbroken):
    stopped()
    Path("gain.csv").write_text("0,1\n4,2\n")
    code, out, _ = run(*SOLVE, "--time-limit", 1e-3)
    assert code == 75 and "now in run.1" in out and shards("run.1") and not shards()
    lay_out(".")
    assert ask(*SOLVE, ranks=2)["resumed"] and tables("run") == unbroken[0]
    assert Path("run.2/unfinished/run.json").exists()


def test_a_second_job_on_a_folder_in_use_is_refused():
    job = start(*SOLVE, "--set", "steps=25")
    wait_for(Path("run/unfinished/run.json").exists, job)
    code, _, err = run(*SOLVE)
    kill(job)
    assert code == 2 and "another job is using this folder" in err


def test_a_heartbeat_from_another_host_holds_the_folder_and_a_dead_one_does_not():
    Path("run").mkdir()
    job = start(*SOLVE, "--set", "steps=3")
    while job.poll() is None:
        Path("run/.lock").write_text(f"otherhost {time.time_ns()}")
        time.sleep(0.2)
    assert finish(job)[0] == 2
    assert run(*SOLVE, "--set", "steps=3")[0] == 0


def test_a_write_that_fails_is_a_clear_error_and_resumable(unbroken):
    """A limit on the size of a file lets the shards through, and fails the join."""
    code, _, err = run(*SOLVE, prefix=["bash", "-c", 'ulimit -f 6000; exec "$@"', "-"])
    assert code == 1 and "Cannot write" in err and "the same command goes on" in err
    assert ask(*SOLVE, ranks=2)["resumed"] and tables("run") == unbroken[0]


def test_the_wrong_launcher_is_refused():
    code, _, err = run(*SOLVE, SLURM_STEP_NUM_TASKS="4")
    assert code == 2 and "does not match the library" in err and not Path("run").exists()
    assert run(*SOLVE, "--set", "steps=3", SLURM_NTASKS="4")[0] == 0


def test_files_that_are_not_ours_stay_where_they_are():
    for steps in 3, 4:
        vdp_mpi.solve(OSCILLATOR, out="run", set={"steps": steps})
        Path("run/notes.txt").touch()
    assert len(vdp_mpi.load_result("run.1").times) == 4 and not Path("run.1/notes.txt").exists()
