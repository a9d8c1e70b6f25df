"""Real processes, really killed. KILLS sets the number of random kills; tests/system/run makes it 50."""

import json
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ask, finish, kill, processes, run, slices, start, tables, wait_for, write

import vdp_mpi

PROBLEM = OSCILLATOR | {"steps": 21, "tables": {"gain": {"file": "gain.csv"}}, "terminal_cost": "gain(t)*x^2"}
SOLVE = ["p.json", "--method", "full", "--store-limit", "16MiB", "--out", "run"]


def lay_out(folder):
    Path(folder, "gain.csv").write_text("0,1\n4,1\n")
    write(PROBLEM, Path(folder, "p.json"))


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
    before, job = len(slices()), start(*SOLVE, ranks=ranks)
    wait_for(lambda: len(slices()) >= before + more, job)
    job.send_signal(how)
    return finish(job)


@pytest.mark.parametrize(("how", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 1), (signal.SIGINT, 1)])
def test_a_signal_stops_resumably_again_and_again(how, ranks, unbroken):
    for _ in range(2):
        code, out, _ = stopped(how, ranks)
        assert code == 75 and "Run the same command again" in out
    kept = slices()
    assert len(os.listdir("run/unfinished")) == 4
    assert ask(*SOLVE, "--time-limit", 1e-3, status=75)["status"] == "unknown"
    assert kept == slices()
    assert ask(*SOLVE, "--store-limit", "1KiB", ranks=3)["resumed"] and tables("run") == unbroken[0]
    assert sorted(os.listdir("run")) == ["result.json", "stages.csv", "store.h5", "trajectory.csv"]


def test_random_kills_of_the_job_or_of_one_rank_lose_nothing(unbroken):
    rng, kills = random.Random(1), 0
    while kills < int(os.environ.get("KILLS", 3)):
        before, job = set(slices()), start(*SOLVE, ranks=rng.choice([1, 2, 3]))
        if kills % 3 == 2:  # while the store is being finished, or just after
            wait_for(lambda job=job: any(piece[0] == 0 for piece in slices()) or job.poll() is not None)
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
            assert before <= set(slices())
    ask(*SOLVE, ranks=2)
    assert tables("run") == unbroken[0]


def flip(piece, name="value"):
    """One bit of a slice, where the layout says that it lies."""
    stage, start, _, _ = piece
    value_at, policy_at = json.loads(Path("run/unfinished/layout.json").read_text())["content"]["offsets"][stage]
    with next(Path("run/unfinished").glob("*.h5")).open("r+b") as file:
        at = value_at + 8 * start if name == "value" else policy_at + start
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ 1]), at)


def test_altered_slices_are_redone_and_no_others(unbroken):
    stopped(ranks=2, more=4)
    first, second, *others = slices()
    flip(first)
    flip(second, "policy")
    with next(Path("run/unfinished").glob("*.h5")).open("r+b") as file:
        file.write(b"?" * 1000)  # the metadata
    _, _, err = stopped(ranks=2)
    assert "2 of the slices were damaged" in err and all(slices().count(piece) == 1 for piece in others)
    assert "damaged" not in run(*SOLVE, ranks=2)[2] and tables("run") == unbroken[0]


@pytest.mark.parametrize("name", ["*.h5", "layout.json", "log.jsonl"])
def test_a_truncated_file_costs_only_time(name, unbroken):
    stopped(ranks=2, more=3)
    path = next(Path("run/unfinished").glob(name))
    os.truncate(path, path.stat().st_size // 2)
    ask(*SOLVE, ranks=2)
    assert tables("run") == unbroken[0]


@pytest.mark.parametrize("harm", [flip, lambda _: next(Path("run/unfinished").glob("*.h5")).unlink()])
def test_a_slice_lost_during_the_run_is_redone(harm, unbroken):
    job = start(*SOLVE, ranks=2)
    wait_for(slices, job)
    harm(slices()[0])
    code, _, err = finish(job)
    assert code == 0 and "damaged or missing" in err and tables("run") == unbroken[0]


def test_a_changed_table_starts_afresh_and_the_old_run_resumes_from_its_numbered_folder(unbroken):
    stopped()
    Path("gain.csv").write_text("0,1\n4,2\n")
    code, out, _ = run(*SOLVE, "--time-limit", 1e-3)
    assert code == 75 and "now in run.1" in out and slices("run.1") and not slices()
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
    stopped()
    code, _, err = run(*SOLVE, prefix=["bash", "-c", 'ulimit -f 6000; exec "$@"', "-"])
    assert code == 1 and "Cannot write" in err and "the same command goes on" in err
    assert ask(*SOLVE, ranks=2)["resumed"] and tables("run") == unbroken[0]


def test_the_wrong_launcher_is_refused():
    code, _, err = run(*SOLVE, SLURM_STEP_NUM_TASKS="4")
    assert code == 2 and "does not match the library" in err and not Path("run").exists()
    assert run(*SOLVE, "--set", "steps=3", SLURM_NTASKS="4")[0] == 0


@pytest.mark.parametrize("words", [["plan", "p.json"], ["--help"], ["example"]])
def test_commands_for_one_rank_need_no_mpi_and_answer_once(words):
    step = {"SLURM_STEP_NUM_TASKS": "4", "MPI4PY_LIBMPI": "/nowhere"}
    code, out, _ = run(*words, SLURM_PROCID="0", **step)
    assert code == 0 and out and run(*words, SLURM_PROCID="1", **step) == (0, "", "")


def test_files_that_are_not_ours_stay_where_they_are():
    for steps in 3, 4:
        vdp_mpi.solve(OSCILLATOR, out="run", set={"steps": steps})
        Path("run/notes.txt").touch()
    assert len(vdp_mpi.load_result("run.1").times) == 4 and not Path("run.1/notes.txt").exists()
