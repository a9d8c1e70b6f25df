"""No PBS runs here. The script is real, and so are mpirun and the solver unless a test has stand-ins for them."""

from pathlib import Path

import pytest
from helpers.pbs import job, stand_in


@pytest.mark.parametrize(("steps", "options"), [(26, "--time-limit 1000"), (300, "--method search")])
def test_a_job_that_is_cut_short_is_submitted_again_like_the_first(steps, options):
    variables = ["-V", "-v", "PROBLEM,OPTIONS,VDP_PYTHON,VDP_ROUND"]
    resources = ["-l", "walltime=00:00:03", "-l", "select=1:ncpus=2:mpiprocs=2", "-l", "place=scatter:excl"]
    assert job(steps, options)[1][:-1] == [*variables, "-q", "long", *resources, "-P", "two words", "-N", "mine"]


def test_a_job_that_fails_is_not_submitted_again():
    assert job(0, "") == (2, None)


@pytest.mark.parametrize(
    ("mark", "expected"), [("nothing", "module"), ("pyvenv.cfg", "python"), ("conda-meta/history", "python")]
)
def test_the_mpirun_of_a_module_gives_way_only_to_that_of_a_python_environment(mark, expected):
    """The module is on the submitter's PATH alone, as after a login shell has reset the job's."""
    for owner in "module", "python":
        stand_in(f"{owner}/bin/mpirun", f"echo {owner} > launched")
    stand_in(f"python/{mark}", "")
    job(4, "", VDP_PYTHON=f"{Path.cwd()}/python/bin/python3", PBS_O_PATH=f"{Path.cwd()}/module/bin")
    assert Path("launched").read_text().split() == [expected]


def test_open_mpi_is_given_the_hosts_of_this_job_and_the_next_job_inherits_none():
    stand_in("module/mpirun", "env > launched; exit 75")
    job(4, "--set a=1,2", VDP_PYTHON="/no/python", PBS_O_PATH=f"{Path.cwd()}/module")
    launched, exported = (set(Path(name).read_text().splitlines()) for name in ("launched", "exported"))
    hosts = {"OMPI_MCA_orte_default_hostfile=nodes", "PRTE_MCA_prte_default_hostfile=nodes"}
    assert hosts <= launched and not hosts & exported
    assert {"PROBLEM=p.json", "OPTIONS=--set a=1,2", "VDP_PYTHON=/no/python", "VDP_ROUND=1"} <= exported
