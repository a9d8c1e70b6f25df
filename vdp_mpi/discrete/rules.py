"""The controls' rules as one automaton, whose paths are the admissible histories.

A *mode* is all that the rules remember: each control's last level, the time it has been held, and the switches used.
Counting paths numbers the histories of a stage in lexicographic order, so work and storage follow their true number.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np

from ..arrays import Array, Bools, Ints, Scalar, distinct


def ragged_range(starts: Ints, counts: Ints) -> Ints:
    """Return the concatenation of range(start, start + count) for each start and count."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


@dataclass(frozen=True, eq=False)
class Rules:
    """The automaton, as a sparse matrix by rows. A *move* is a transition by a `level` to a `target` mode.

    The moves out of mode m are numbered first[m] to first[m+1] - 1, by rising level. Histories start in mode 0.
    """

    level_count: int
    first: Ints
    level: Ints
    target: Ints
    _paths: list[Ints] = field(default_factory=list, repr=False)

    @property
    def free(self) -> bool:
        """Whether there are no rules, so that any level may follow any other."""
        return len(self.first) == 2 and len(self.level) == self.level_count

    @cached_property
    def degree(self) -> Ints:
        """The number of moves out of each mode."""
        return np.diff(self.first)

    @cached_property
    def source(self) -> Ints:
        """The mode that each move leaves."""
        return np.repeat(np.arange(len(self.degree)), self.degree)

    @cached_property
    def keys(self) -> Ints:
        """For each move, its mode × the number of levels + its level. They rise, and end with a sentinel."""
        return np.append(self.source * self.level_count + self.level, np.iinfo(np.int64).max)

    def moves(self, modes: Ints) -> tuple[Ints, Ints, Ints]:
        """Return three arrays over every move out of these modes: its index in `modes`, its level and its next mode."""
        if self.free:
            parents = np.arange(len(modes)).repeat(self.level_count)
            return parents, np.tile(self.level, len(modes)), np.zeros(len(parents), np.int32)
        counts = self.degree[modes]
        moves = ragged_range(self.first[modes], counts)
        return np.arange(len(modes)).repeat(counts), self.level[moves], self.target[moves]

    def after(self, modes: Ints, levels: Ints) -> Ints:
        """Return the modes after taking these levels. Mode -1 means that a rule is broken, now or earlier."""
        keys = np.asarray(modes, np.int64) * self.level_count + levels
        moves = np.searchsorted(self.keys, keys)
        return np.where(self.keys[moves] == keys, self._targets[moves], -1)

    @cached_property
    def _targets(self) -> Ints:
        return np.append(self.target, -1)

    def modes_along(self, history: Sequence[int] | Ints) -> list[int]:
        """Return the mode at each stage of a history, from the root on, with -1 once a rule is broken."""
        modes = [0]
        for level in history:
            key = modes[-1] * self.level_count + int(level)
            move = self.keys.searchsorted(key)
            modes.append(int(self.target[move]) if self.keys[move] == key else -1)
        return modes

    def sum_over_moves(self, by_mode: Array[Scalar]) -> Array[Scalar]:
        """For each mode, return the sum of these values over the targets of its moves."""
        sums = np.add.reduceat(np.append(by_mode[self.target], np.zeros(1, by_mode.dtype)), self.first[:-1])
        return np.where(self.degree > 0, sums, 0).astype(by_mode.dtype)

    def paths(self, length: int) -> Ints:
        """Return each mode's number of continuations of this length.

        It is exact if the stage has under 2^63 histories.
        """
        while len(self._paths) <= length:
            self._paths.append(self.sum_over_moves(self._paths[-1]) if self._paths else np.ones(len(self.degree), int))
        return self._paths[length]

    def rank(self, history: Sequence[int] | Ints) -> int:
        """Return the number of a history among those of its stage, in lexicographic order."""
        number = 0
        for j, (mode, level) in enumerate(zip(self.modes_along(history), history)):
            moves = slice(self.first[mode], self.first[mode + 1])
            number += int(self.paths(len(history) - j - 1)[self.target[moves][self.level[moves] < level]].sum())
        return number

    def unrank(self, stage: int, number: int) -> tuple[int, ...]:
        """Return the history that has this number at this stage."""
        history, mode = [], 0
        for j in range(stage):
            ends = np.cumsum(self.paths(stage - j - 1)[self.target[self.first[mode] : self.first[mode + 1]]])
            k = int(np.searchsorted(ends, number, "right"))
            number -= int(ends[k - 1]) if k else 0
            history.append(int(self.level[self.first[mode] + k]))
            mode = self.target[self.first[mode] + k]
        return tuple(history)

    def first_child(self, stage: int, number: int) -> int:
        """Return the number of the first history of the next stage that continues this one."""
        if self.free:
            return number * self.level_count
        history = self.unrank(stage, number)
        return self.rank([*history, self.level[self.first[self.modes_along(history)[-1]]]])

    def reachable(self, steps: int) -> Iterator[Bools]:
        """Yield, for each stage, which levels some history can take there."""
        modes = np.zeros(1, int)
        for _ in range(steps):
            _, levels, modes = self.moves(distinct(modes))
            yield np.bincount(levels, minlength=self.level_count) > 0


def _rules(level_count: int, first: Ints, level: Ints, target: Ints) -> Rules:
    return Rules(level_count, first.astype(np.int32), level.astype(np.int32), target.astype(np.int32))


def from_moves(level_count: int, mode_count: int, source: Ints, level: Ints, target: Ints) -> Rules:
    order = np.lexsort((level, source))
    first = np.append(0, np.cumsum(np.bincount(source, minlength=mode_count)))
    return _rules(level_count, first, level[order], target[order])


def product(a: Rules, b: Rules) -> Rules:
    """Return the product automaton, for two controls together. The level of `b` is the faster digit."""
    modes = len(b.degree)
    source, level, target = (
        np.add.outer(left.astype(int) * size, right).ravel()
        for left, size, right in [
            (a.source, modes, b.source),
            (a.level, b.level_count, b.level),
            (a.target, modes, b.target),
        ]
    )
    return from_moves(a.level_count * b.level_count, len(a.degree) * modes, source, level, target)


def reachable_part(rules: Rules) -> Rules:
    reached = np.zeros(len(rules.degree), bool)
    new = np.zeros(1, int)
    while len(new):
        reached[new] = True
        targets = distinct(rules.moves(new)[2])
        new = targets[~reached[targets]]
    number, kept = np.cumsum(reached) - 1, reached[rules.source]
    source, target = number[rules.source[kept]], number[rules.target[kept]]
    return from_moves(rules.level_count, int(reached.sum()), source, rules.level[kept], target)


def without_dead_ends(rules: Rules, steps: int) -> Rules:
    """Return an automaton with the same histories of this length, in which every shorter history can be completed.

    Whether a move is a dead end depends on the steps that are left, so each stage gets modes of its own.
    """
    can_last = [np.ones(len(rules.degree), bool)]
    while len(can_last) < steps:
        can_last.append(rules.sum_over_moves(can_last[-1].astype(int)) > 0)
    modes, first, parts = np.zeros(1, int), 0, []
    while can_last:
        parents, levels, targets = rules.moves(modes)
        kept = can_last.pop()[targets]
        following = first + len(modes)
        modes, numbers = np.unique(targets[kept], return_inverse=True)
        parts.append([first + parents[kept], levels[kept], following + (numbers if can_last else targets[kept])])
        first = following
    return followed_by(rules, parts, first)


def followed_by(rules: Rules, stages: list[list[Ints]], first: int) -> Rules:
    """Return the automaton with these stages' moves, and `rules` from mode `first` on, to count longer histories."""
    parts = [*stages, [first + rules.source, rules.level, first + rules.target]]
    return from_moves(rules.level_count, first + len(rules.degree), *np.concatenate(parts, axis=1))


def histories_by_stage(rules: Rules) -> Iterator[int]:
    """Yield the number of histories that keep the rules at stages 0, 1, …, as exact integers of any size."""
    paths = np.ones(len(rules.degree), int)
    while True:
        yield int(paths[0])
        if paths.dtype != object and int(paths.max()) * rules.level_count >= 2**63:
            paths = paths.astype(object)
        paths = paths * rules.level_count if rules.free else rules.sum_over_moves(paths)


def count_histories(rules: Rules, steps: int) -> list[int]:
    return list(islice(histories_by_stage(rules), steps + 1))
