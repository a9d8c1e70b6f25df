"""max_rate, min_dwell and max_switches as one automaton, whose paths are the admissible histories.

A *mode* is all that the rules remember: each control's last level, the time it has been held, and the switches used.
Counting paths numbers the histories of a stage in lexicographic order, so work and storage follow their true number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from itertools import islice

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats, Ints
from ..problem import Control, Problem, limits
from .coverage import check_tables


def ragged_range(starts: Ints, counts: Ints) -> Ints:
    """start, start + 1, … for `count` numbers, for each start in turn."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


@dataclass(frozen=True, eq=False)
class Rules:
    """The moves out of mode m are first[m] to first[m+1] - 1, by rising level. Histories start in mode 0."""

    level_count: int
    first: Ints
    level: Ints
    target: Ints
    _paths: list[Ints] = field(default_factory=list, repr=False)

    @property
    def free(self) -> bool:
        return len(self.first) == 2 and len(self.level) == self.level_count

    @cached_property
    def degree(self) -> Ints:
        return np.diff(self.first)

    @cached_property
    def source(self) -> Ints:
        return np.repeat(np.arange(len(self.degree)), self.degree)

    @cached_property
    def _keys(self) -> Ints:
        return np.append(self.source * self.level_count + self.level, np.iinfo(np.int64).max)

    def moves(self, modes: Ints) -> tuple[Ints, Ints, Ints]:
        """Every move out of these modes, in order: its place in `modes`, its level and its next mode."""
        if self.free:
            parents = np.arange(len(modes)).repeat(self.level_count)
            return parents, np.tile(self.level, len(modes)), np.zeros(len(parents), np.int32)
        counts = self.degree[modes]
        moves = ragged_range(self.first[modes], counts)
        return np.arange(len(modes)).repeat(counts), self.level[moves], self.target[moves]

    def after(self, modes: Ints, levels: Ints) -> Ints:
        """The next modes; -1 where a rule forbids the level, and from there on."""
        keys = np.asarray(modes, np.int64) * self.level_count + levels
        moves = np.searchsorted(self._keys, keys)
        return np.where(self._keys[moves] == keys, self._targets[moves], -1)

    @cached_property
    def _targets(self) -> Ints:
        return np.append(self.target, -1)

    def modes_along(self, history: Sequence[int] | Ints) -> list[int]:
        modes = [0]
        for level in history:
            key = modes[-1] * self.level_count + int(level)
            move = self._keys.searchsorted(key)
            modes.append(int(self.target[move]) if self._keys[move] == key else -1)
        return modes

    def sum_over_moves(self, by_mode: Floats) -> Floats:
        sums = np.add.reduceat(np.append(by_mode[self.target], by_mode[:1] * 0), self.first[:-1])
        return np.where(self.degree > 0, sums, 0).astype(by_mode.dtype)

    def paths(self, length: int) -> Ints:
        """For each mode, its number of continuations of this length. Exact wherever a stage has under 2^63 in all."""
        while len(self._paths) <= length:
            self._paths.append(self.sum_over_moves(self._paths[-1]) if self._paths else np.ones(len(self.degree), int))
        return self._paths[length]

    def rank(self, history: Sequence[int] | Ints) -> int:
        """The number of a history among those of its stage."""
        number = 0
        for j, (mode, level) in enumerate(zip(self.modes_along(history), history)):
            moves = slice(self.first[mode], self.first[mode + 1])
            number += int(self.paths(len(history) - j - 1)[self.target[moves][self.level[moves] < level]].sum())
        return number

    def unrank(self, stage: int, number: int) -> tuple[int, ...]:
        history, mode = [], 0
        for j in range(stage):
            ends = np.cumsum(self.paths(stage - j - 1)[self.target[self.first[mode] : self.first[mode + 1]]])
            k = int(np.searchsorted(ends, number, "right"))
            number -= int(ends[k - 1]) if k else 0
            history.append(int(self.level[self.first[mode] + k]))
            mode = self.target[self.first[mode] + k]
        return tuple(history)

    def first_child(self, stage: int, number: int) -> int:
        """The number of the first history of the next stage that continues this one."""
        if self.free:
            return number * self.level_count
        history = self.unrank(stage, number)
        return self.rank([*history, self.level[self.first[self.modes_along(history)[-1]]]])

    def reachable(self, steps: int) -> Iterator[Bools]:
        """For each stage, which levels some history can take there."""
        modes = np.zeros(1, int)
        for _ in range(steps):
            _, levels, modes = self.moves(np.unique(modes))
            yield np.bincount(levels, minlength=self.level_count) > 0

    def starting_with(self, history: Sequence[int]) -> Rules:
        """The rules that allow only the continuations of an admissible history."""
        n = len(history)
        if not n:
            return self
        chain = np.append(np.arange(1, n), self.modes_along(history)[-1] + n)
        first = np.append(np.arange(n), self.first + n)
        return _rules(self.level_count, first, np.append(history, self.level), np.append(chain, self.target + n))


def _rules(level_count: int, first: Ints, level: Ints, target: Ints) -> Rules:
    return Rules(level_count, first.astype(np.int32), level.astype(np.int32), target.astype(np.int32))


def _check_size(moves: int, problem: Problem) -> None:
    if moves > limits.RULE_MOVES or moves * problem.steps > limits.RULE_WORK:
        cause = "max_rate, min_dwell and max_switches leave too many cases to keep track of with so many levels"
        raise (problem.place / "controls").error(cause, "Take fewer levels, fewer steps, or a tighter max_rate.")


def _of_control(control: Control, problem: Problem) -> Rules:
    values = control.levels
    h = problem.h
    steps = problem.steps
    count = len(values)
    if not control.has_rules:
        return _rules(count, np.array([0, count]), np.arange(count), np.zeros(count))
    dwell = 1 + int(np.count_nonzero(control.too_soon(np.arange(1, steps) * h)))
    binding = control.max_switches is not None and control.max_switches < steps
    budgets = control.max_switches + 1 if binding and control.max_switches is not None else 1
    reach = control.reach(h)
    start = math.nan
    if control.before:
        earlier = {fm.S: problem.start - h}
        check_tables(control.before.expr, earlier, control.before)
        if not math.isfinite(start := float(fm.evaluate(control.before.expr, earlier))):
            raise control.before.place.error(f"it is not finite at t = {earlier[fm.S]:g}", "Give a finite value.")

    # The levels within reach of each last value, the value before time 0 included; NaN there reaches all.
    last, order = np.append(start, values), np.argsort(values, kind="stable")
    low = np.searchsorted(values[order], np.fmax(last - reach * (1 + 1e-12), -np.inf), "left")
    high = np.searchsorted(values[order], np.fmin(last + reach * (1 + 1e-12), np.inf), "right")
    _check_size(int((high - low).sum() + count * (dwell - 1)) * budgets, problem)
    origin = np.arange(count + 1).repeat(high - low)
    level = order[ragged_range(low, high - low)]
    near = ~(np.abs(values[level] - last[origin]) > reach)
    origin, level = origin[near], level[near]
    moved = control.switches(last[origin], values[level])

    def mode(level: Ints, wait: Ints | int, used: Ints | int) -> Ints:
        return 1 + (level * dwell + wait) * budgets + used

    parts = []
    for used in range(budgets):
        free = (origin > 0) | (used == 0)  # the moves out of a mode that need not wait
        free &= ~moved | (not binding) | (used + 1 < budgets)
        source = np.where(origin == 0, 0, mode(origin - 1, 0, used))
        parts.append(np.array([source, level, mode(level, moved * (dwell - 1), used + moved * binding)])[:, free])
        stay = np.flatnonzero(~moved & (origin > 0))[:, None]
        wait = np.arange(1, dwell)
        waiting = mode(origin[stay] - 1, wait, used), level[stay] + 0 * wait, mode(level[stay], wait - 1, used)
        parts.append(np.array(waiting).reshape(3, -1))
    return _sorted(count, 1 + count * dwell * budgets, *np.concatenate(parts, axis=1))


def _sorted(level_count: int, mode_count: int, source: Ints, level: Ints, target: Ints) -> Rules:
    order = np.lexsort((level, source))
    first = np.append(0, np.cumsum(np.bincount(source, minlength=mode_count)))
    return _rules(level_count, first, level[order], target[order])


def _product(a: Rules, b: Rules) -> Rules:
    modes = len(b.degree)
    source, level, target = (
        np.add.outer(left.astype(int) * size, right).ravel()
        for left, size, right in [
            (a.source, modes, b.source),
            (a.level, b.level_count, b.level),
            (a.target, modes, b.target),
        ]
    )
    return _sorted(a.level_count * b.level_count, len(a.degree) * modes, source, level, target)


@lru_cache(maxsize=1)  # a replay lowers one problem many times
def rules_of(problem: Problem) -> Rules:
    with np.errstate(all="ignore"):
        each = [_of_control(control, problem) for control in problem.controls]
    if not all(rules.free for rules in each):
        _check_size(math.prod(max(len(rules.level), len(rules.degree)) for rules in each), problem)
    return reduce(_product, each)


def histories_by_stage(rules: Rules) -> Iterator[int]:
    """The admissible histories of stages 0, 1, …, exactly, however many."""
    paths = np.ones(len(rules.degree), int)
    while True:
        yield int(paths[0])
        if paths.dtype != object and int(paths.max()) * rules.level_count >= 2**63:
            paths = paths.astype(object)
        paths = paths * rules.level_count if rules.free else rules.sum_over_moves(paths)


def count_histories(rules: Rules, steps: int) -> list[int]:
    return list(islice(histories_by_stage(rules), steps + 1))
