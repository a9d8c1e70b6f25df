"""The frame of the search: jobs that go on where they were cut off, and the rule for whose turn it is."""

import threading
from collections import Counter
from dataclasses import dataclass

import pytest

from vdp_mpi import clock
from vdp_mpi.errors import Stopped
from vdp_mpi.search.jobs import Job, checkpoint
from vdp_mpi.search.schedule import Schedule
from vdp_mpi.search.settings import Settings


def counting(seen, last):
    for number in range(last):
        seen.append(number)
        checkpoint(1.0)


def test_a_job_goes_on_where_its_budget_ended_and_its_work_counts_for_the_caller():
    seen, before = [], clock.spent()
    job = Job(lambda: counting(seen, 7), lambda: False)
    job.run(3)
    assert seen == [0, 1, 2] and not job.is_done
    job.run(100)
    assert seen == list(range(7)) and job.is_done and clock.spent() - before == pytest.approx(7)


def test_a_job_raises_in_its_caller_and_can_be_stopped():
    with pytest.raises(ZeroDivisionError):
        Job(lambda: 1 / 0, lambda: False).run(1)
    seen = []
    with pytest.raises(Stopped):
        Job(lambda: counting(seen, 100), lambda: len(seen) == 5).run(100)
    assert len(seen) == 5


def test_an_abandoned_job_does_no_more_and_its_thread_ends():
    seen, others = [], set(threading.enumerate())
    job = Job(lambda: counting(seen, 7), lambda: False)
    job.run(2)
    (thread,) = set(threading.enumerate()) - others
    job.abandon()
    thread.join()
    assert seen == [0, 1] and job.is_done


@dataclass
class Toy:
    name: str
    credit: float = 0.0
    gain_per_work: float = 0.0
    steps_per_turn: int = 0

    def patience(self, failures):
        return self.credit * 0.5**failures


def shares(*parts):
    schedule, work = Schedule(Settings()), Counter()
    while schedule.elapsed < 300:
        part, budget = schedule.ranked(parts)[0], schedule.budget
        schedule.book(part.name, budget, part.gain_per_work * budget, part.steps_per_turn)
        schedule.pass_time(budget)
        work[part.name] += budget
    return {name: each / schedule.elapsed for name, each in work.items()}


def test_the_part_that_closes_the_gap_gets_most_of_the_work_and_none_starves():
    found = shares(Toy("idle"), Toy("useful", gain_per_work=0.005))
    assert found["useful"] > 0.75 and found["idle"] > 0.02


def test_with_no_gains_the_work_is_shared_as_the_patience_is():
    assert shares(Toy("a", 0.98), Toy("b", 0.48))["a"] == pytest.approx(2 / 3, abs=0.04)


def test_patience_wears_out_with_steps_that_fail():
    assert shares(Toy("failing", 1.0, steps_per_turn=1), Toy("under way", 1.0))["failing"] < 0.05
