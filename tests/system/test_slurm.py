import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ROOT, slices, wait_for, write

import vdp_mpi


def slurm(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("VDP_PYTHON", sys.executable)
        daemons = subprocess.Popen([ROOT / "tests/system/start-slurm", folder], env=os.environ)
        try:
            wait_for(
                lambda: Path(folder, "slurmd.pid").exists() and slurm("sinfo", "-h", "-o", "%t") == "idle", daemons, 30
            )
            yield
            slurm("scancel", "--user", "root")
            time.sleep(1)
        finally:
            daemons.terminate()
            daemons.wait()


def submit(script, *args, flags=()):
    return slurm("sbatch", "--parsable", "--ntasks=2", *flags, ROOT / "launch" / script, *args)


def to_the_end(script, *args, flags=()):
    return ended(submit(script, *args, flags=flags))


def ended(job):
    for _ in range(400):
        fields = dict(re.findall(r"(\w+)=(\S*)", slurm("scontrol", "show", "job", job)))
        if fields["JobState"] == "PENDING" and fields["Reason"] == "BeginTime":
            time.sleep(3)  # a job that restarts within the second finds its credential revoked
            slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
        elif fields["JobState"] not in ("PENDING", "RUNNING", "COMPLETING"):
            break
        time.sleep(1)
    return fields, Path(f"slurm-{job}.out").read_text()


def test_a_job_hits_its_limit_requeues_and_ends_with_the_right_cost():
    problem = OSCILLATOR | {"steps": 24}
    fields, log = to_the_end(
        "slurm.sbatch", write(problem, "my problem.json"), flags=["--time=1", "--signal=B:USR1@30"]
    )
    assert fields["JobState"] == "COMPLETED" and int(fields["Restarts"]) >= 1 and "Stopped by a signal" in log, log
    result = vdp_mpi.load_result("results/my problem")
    assert (result.method, result.ranks, result.resumed) == ("full", 2, True)
    assert result.cost == pytest.approx(vdp_mpi.solve(problem, method="search").cost)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_dead_rank_ends_the_job_at_once_and_the_same_submission_resumes(rank):
    problem = write(OSCILLATOR | {"steps": 22})
    job = submit("slurm.sbatch", problem)
    wait_for(lambda: slices("results/p"))
    tasks = [line.split() for line in slurm("scontrol", "listpids", f"{job}.0").splitlines()[1:]]
    os.kill(next(int(pid) for pid, *_, number in tasks if number == str(rank)), signal.SIGKILL)
    killed = time.monotonic()
    fields, log = ended(job)
    assert fields["JobState"] == "FAILED" and time.monotonic() - killed < 10, log
    assert to_the_end("slurm.sbatch", problem)[0]["JobState"] == "COMPLETED"
    assert vdp_mpi.load_result("results/p").resumed


@pytest.mark.parametrize("mpi", ["none", "pmi2"])
def test_the_shell_of_an_srun_is_no_launcher(mpi):
    write(OSCILLATOR)
    ours = f"{sys.executable} -m vdp_mpi"
    Path("typed").write_text(f"""
        {ours} --help > help; {ours} plan p.json > plan; {ours} p.json --out alone
        srun --overlap --mpi=pmi2 --ntasks=2 {ours} p.json --out both
    """)
    shell = f"srun --mpi={mpi} --ntasks=2 --pty bash -c '[ $SLURM_PROCID = 1 ] || bash typed; true'"
    subprocess.run(["script", "-qec", shell, "/dev/null"], stdin=subprocess.DEVNULL, timeout=60, check=True)
    assert "usage" in Path("help").read_text() and "Forecast" in Path("plan").read_text()
    assert [vdp_mpi.load_result(folder).ranks for folder in ("alone", "both")] == [1, 2]


def test_bad_input_ends_the_job_and_is_not_requeued():
    fields, log = to_the_end("slurm.sbatch", write(OSCILLATOR | {"steps": 0}))
    assert (fields["ExitCode"], fields["Restarts"], log.count("will not do")) == ("2:0", "0", 1)


def test_a_scaling_study_runs_inside_one_allocation():
    fields, log = to_the_end("slurm-scale.sbatch", write(OSCILLATOR), "--repeats", 1, flags=["--ntasks=4"])
    assert fields["JobState"] == "COMPLETED", log
    assert [run["ranks"] for run in json.loads(Path("results/p-scale/scale.json").read_text())["runs"]] == [1, 2, 4]
