import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from jobs import OSCILLATOR, ROOT, wait_for, write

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


def to_the_end(script, *args, flags=()):
    job = slurm("sbatch", "--parsable", "--ntasks=2", *flags, ROOT / "launch" / script, *args)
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


def test_bad_input_ends_the_job_and_is_not_requeued():
    fields, log = to_the_end("slurm.sbatch", write(OSCILLATOR | {"steps": 0}))
    assert (fields["ExitCode"], fields["Restarts"], log.count("will not do")) == ("2:0", "0", 1)


def test_a_scaling_study_runs_inside_one_allocation():
    fields, log = to_the_end("slurm-scale.sbatch", write(OSCILLATOR), "--repeats", 1, flags=["--ntasks=4"])
    assert fields["JobState"] == "COMPLETED", log
    assert [run["ranks"] for run in json.loads(Path("results/p-scale/scale.json").read_text())["runs"]] == [1, 2, 4]
