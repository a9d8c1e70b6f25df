"""Section 5 as a cost model: at each stage, φ_eval + φ_comm + φ_sel on that stage's workers.

It assumes a core for each rank, and a folder that serves every worker as fast as it served one.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice, takewhile

from ..discrete import histories_by_stage
from ..kernels import Layout
from ..parallel import TASK_SECONDS
from .calibrate import Rates
from .ledger import StageRow
from .schedule import SLICE_HISTORIES, SweepSchedule, ratio, slice_seconds

MOST_STEPS = 1000
SLICE_BYTES = 230  # its line in the log, and its checksum in the store
FINISH = 0.03  # seconds to lay the store out, to add its records, and to follow its policy
WAKE = 4e-3  # seconds until a sleeping worker notices a slice, and the master its answer


@dataclass(frozen=True)
class Forecast:
    stages: list[StageRow]
    seconds: float
    master: float
    """The seconds for which workers wait for the master to hand out slices."""
    join: float
    """The seconds to finish the store: to write its checksums and timings, and to wait for the disk."""
    top: float
    """The seconds spent in the stages that have fewer workers than there are ranks."""
    log: int
    """The bytes of the log and the checksums, which come on top of the tables."""

    @property
    def bottleneck(self) -> str:
        shares = {"the master": self.master, "the store": self.join, "the top stages": self.top}
        return max(shares, key=shares.__getitem__)


def _stage(schedule: SweepSchedule, rates: Rates, stage: int) -> tuple[StageRow, float, float]:
    """Return the stage's predicted row, the seconds that it waits for the master, and its number of slices."""
    count = schedule.histories[stage]
    workers = schedule.workers(stage)
    deepest = stage == schedule.deepest
    share = ratio(count, workers)
    children = 0 if deepest else ratio(schedule.histories[stage + 1], workers)
    nodes = ratio(schedule.below + count if deepest else schedule.walked(stage), workers)
    work = nodes * (rates.deep if deepest else rates.walk)
    if deepest:  # where stages grow slowly, the way down costs more than the subtrees
        work = max(work, ratio(schedule.reached[stage], workers) * rates.walk / 2)
    usual, least = slice_seconds(workers, min(work, 1e300))
    shrinking = 2 * math.log(max(min(work / 2, usual) / least, 1)) if workers > 1 else 0
    slices = max(work / usual + shrinking, max(share, children) / SLICE_HISTORIES, 1)
    compute = work + slices * rates.descent * (stage + 1)
    comm = slices * rates.file + share * rates.write + children * rates.read
    select = children * rates.select
    busy = compute + comm + select + (WAKE * min(slices, 1e9) if workers > 1 else 0)
    ramps = 0 if workers == 1 else workers * TASK_SECONDS + min(least, work) / 2  # the first slices out, the last in
    wall = max(busy + ramps, slices * workers * TASK_SECONDS)
    return (
        StageRow(stage, count, workers, compute, comm, select, wall),
        wall - busy if wall < math.inf else 0.0,
        slices * workers,
    )


def forecast(schedule: SweepSchedule, rates: Rates) -> Forecast:
    rows, waits, slices = zip(*(_stage(schedule, rates, stage) for stage in range(schedule.deepest + 1)))
    join = FINISH + sum(slices) * TASK_SECONDS / 20
    top = sum(row.wall - wait for row, wait in zip(rows, waits) if row.workers < schedule.ranks)
    log = int(min(sum(slices), 1e30)) * SLICE_BYTES
    return Forecast(list(rows), sum(row.wall for row in rows) + join, sum(waits), join, top, log)


def useful_ranks(schedule: SweepSchedule, rates: Rates) -> int:
    """Return the least power of two whose time is within a tenth of the best on up to a million ranks."""
    times = {2**k: forecast(replace(schedule, ranks=2**k), rates).seconds for k in range(21)}
    return min((ranks for ranks, seconds in times.items() if seconds < 1.1 * min(times.values())), default=max(times))


def steps_within(seconds: float, schedule: SweepSchedule, rates: Rates) -> int:
    """Return the most steps, up to MOST_STEPS, that can be swept in this time if the rules stay the same."""
    counts = list(
        takewhile(lambda count: count < 2**63, islice(histories_by_stage(schedule.discrete.rules), MOST_STEPS + 1))
    )
    low = 0
    high = len(counts) - 1
    rates = replace(rates, deep=rates.subtree)
    while low < high:
        middle = (low + high + 1) // 2
        fits = forecast(replace(schedule, histories=counts[: middle + 1]), rates).seconds <= seconds
        low, high = (middle, high) if fits else (low, middle - 1)
    return low


def paper_operations(levels: int, steps: int, c0: int = 1, c1: int = 1, a: int = 1) -> tuple[int, int]:
    """Return the paper's count of operations, as printed and as corrected.

    The first is (5.3) summed by (5.4). The second is (5.1) at stage 0, with M^N histories at stage N and each stage
    counted once.
    """
    histories = levels**steps
    last = histories * (c0 + steps * c1)
    cumulative = printed = levels * last
    for i in range(steps - 1, -1, -1):
        histories //= levels
        cumulative += histories * (levels * (c0 + i * c1) + a)
        if i > 0:
            printed += cumulative
    return printed, cumulative - (levels - 1) * last


def our_operations(layout: Layout, histories: list[int]) -> int:
    """Return our count: at each point of each node, one evaluation of the formulas and a multiply-add for each row."""
    return sum(count * layout.per_stage * (1 + layout.rows(stage)) for stage, count in enumerate(histories) if stage)
