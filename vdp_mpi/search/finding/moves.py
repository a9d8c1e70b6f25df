"""Random neighbours of a few histories, hundreds at a time. A batch of histories has shape (stages, count).

A move changes one control over a stretch of stages. Most stretches are short, and most begin or end at a switch.
`_transfer` and `_rotate` keep the control's total, and so a budget. `Moves` then makes each candidate keep the rules.
"""

import math
from functools import cached_property

import numpy as np

from ... import clock
from ...arrays import Bools, Ints
from ...discrete import Discrete

ANOTHER_MOVE = 0.3  # the chance that a batch of candidates is changed by one more move
TABLED_MOVES = 2**21  # the rules are looked up in a table if modes × levels is at most this
MOVING = 2e-4, 4e-9  # the work of a move: for a batch, and for each of its entries
FOLLOWING = 2e-6, 4e-9  # the work of keeping the rules: for a stage, and for each candidate there


class _Draw:
    """Random numbers for a batch, one for each candidate. Its stretches begin within the first `reach` stages."""

    def __init__(self, rows: Ints, parents: Ints, size: int, reach: int, rng: np.random.Generator) -> None:
        """`rows` holds the histories' levels of one control, which has `size` of them."""
        self.size, self.reach, self.rng, self._parents = size, min(reach, len(rows)), rng, parents
        self.steps, self.each = len(rows), np.arange(len(parents), dtype=np.int32)
        self.stage = np.arange(self.steps, dtype=np.int16)[:, None]
        is_switch = np.ones((self.steps + 1, rows.shape[1]), bool)
        is_switch[1:-1] = rows[1:] != rows[:-1]
        switches = np.where(is_switch, np.arange(self.steps + 1)[:, None], self.steps)
        self._next_switch = np.minimum.accumulate(switches[::-1])[::-1]

    def coin(self, chance: float = 0.5) -> Bools:
        return self.rng.random(len(self.each)) < chance

    def sign(self) -> Ints:
        return np.where(self.coin(), np.int16(1), np.int16(-1))

    def number(self, most: Ints | int, skew: float = 2) -> Ints:
        """Draw integers from 1 to `most`.

        With a skew of 1 they are log-uniform, and with more they are mostly small.
        """
        lengths: Ints = ((most + 1) ** self.rng.random(len(self.each)) ** skew).astype(int)
        return lengths

    def at_switch(self, stages: Ints, chance: float) -> Ints:
        """Return these stages, each moved on to its parent's next switch with this chance."""
        stages = np.minimum(stages, self.steps)
        return np.where(self.coin(chance), self._next_switch[stages, self._parents], stages)

    def start(self, length: Ints | int = 1, anywhere: bool = False) -> Ints:
        """Draw the first stage of a stretch of this length. Most stretches begin or end at a switch."""
        edge = self.at_switch(self.rng.integers(self.steps if anywhere else self.reach, size=len(self.each)), 0.7)
        return np.maximum(np.minimum(edge - length * self.coin(), self.steps - length), 0)

    def within(self, start: Ints, end: Ints) -> Bools:
        return (self.stage >= start.astype(np.int16)) & (self.stage < end.astype(np.int16))

    def read(self, rows: Ints, stages: Ints) -> Ints:
        """Return each candidate's levels at the stages in its own column of `stages`."""
        return rows.ravel().take(stages.astype(np.int32) * len(self.each) + self.each)


def _fill(rows: Ints, draw: _Draw) -> Ints:
    """A stretch takes the level next to it, which moves a switch.

    If it has that level already, it takes a random one.
    """
    length = draw.number(draw.steps)
    start = draw.start(length)
    end = draw.at_switch(start + length, 0.2)
    beside = draw.read(rows, np.where(draw.coin(), np.maximum(start - 1, 0), np.minimum(end, draw.steps - 1)))
    other = (beside + draw.rng.integers(1, draw.size, len(beside), np.int32)) % draw.size
    level: Ints = np.where(beside == draw.read(rows, start), other, beside)
    return rows + draw.within(start, end) * (level - rows)


def _raise(rows: Ints, draw: _Draw) -> Ints:
    """A stretch goes up or down by one level."""
    length = draw.number(draw.steps // 2)
    start = draw.start(length)
    return (rows + draw.within(start, start + length) * draw.sign()).clip(0, draw.size - 1)


def _transfer(rows: Ints, draw: _Draw) -> Ints:
    """One stretch goes up by as many levels as another goes down."""
    length = draw.number(draw.steps // 8)
    first = draw.start(length)
    nearby = np.minimum(first + length - 1 + draw.number(draw.steps), draw.steps - length)
    second = np.where(draw.coin(), nearby, draw.start(length, anywhere=True))
    a, b = draw.read(rows, first), draw.read(rows, second)
    up, down = np.minimum(draw.size - 1 - a, b), np.minimum(a, draw.size - 1 - b)
    room = np.where((up == 0) | (draw.coin() & (down > 0)), -down, up)
    amount = (np.sign(room) * draw.number(np.abs(room))).astype(np.int32)
    change = draw.within(first, first + length).astype(np.int32) - draw.within(second, second + length)
    return (rows + change * amount).clip(0, draw.size - 1)


def _rotate(rows: Ints, draw: _Draw) -> Ints:
    """The beginning of a stretch is moved to its end, or the reverse."""
    start = draw.start()
    end = np.minimum(draw.at_switch(start + 1 + draw.number(draw.steps, 1), 0.5) + draw.coin(), draw.steps)
    by = draw.number((end - start) // 2) * draw.sign() % (end - start)
    ahead, back = by.astype(np.int16), (end - start - by).astype(np.int16)
    return draw.read(rows, draw.stage + draw.within(start, end - by) * ahead - draw.within(end - by, end) * back)


def _slide(rows: Ints, draw: _Draw) -> Ints:
    """A stretch comes a little earlier or later, which changes the phase of a control that chatters."""
    start = draw.start()
    end = draw.at_switch(start + 1 + draw.number(2 * draw.steps, 1), 0.5)
    by = draw.number(draw.steps // 16).astype(np.int16) * draw.sign()
    return draw.read(rows, (draw.stage + draw.within(start, end) * by).clip(0, draw.steps - 1))


def _splice(rows: Ints, draw: _Draw) -> Ints:
    """A stretch is taken from another candidate. Where the memory fades, that joins the best parts of two."""
    start = draw.start()
    others = rows[:, draw.rng.permutation(draw.each)]
    return rows + draw.within(start, start + 1 + draw.number(2 * draw.steps, 0.5)) * (others - rows)


MOVES = _fill, _raise, _transfer, _rotate, _slide, _splice


class Moves:
    def __init__(self, discrete: Discrete, rng: np.random.Generator) -> None:
        self._rules, self._rng = discrete.rules, rng
        sizes = [len(set(row)) for row in discrete.levels.tolist()]
        sizes = sizes if math.prod(sizes) == self._rules.level_count else [self._rules.level_count]
        self._digits = [(math.prod(sizes[k + 1 :]), size) for k, size in enumerate(sizes) if size > 1]
        """A level's number has one digit for each control. This lists the place value and the base of each digit."""

    def neighbours(self, histories: Ints, parents: Ints) -> tuple[int, Ints]:
        """Return the first stage that any move changes, and a neighbour of each parent from that stage on.

        Mostly the moves of a batch begin near each other, so that the stages before need be simulated only once.
        """
        rng, steps = self._rng, len(histories)
        reach = steps if rng.random() < 0.3 else max(steps // 4, 1)
        first = 0 if reach == steps else max(int(rng.integers(steps)) - reach // 2, 0)
        candidates, count = histories[first:].take(parents, axis=1), int(rng.geometric(1 - ANOTHER_MOVE))
        for _ in range(count):
            clock.spend(MOVING[0] + MOVING[1] * candidates.size)
            value, size = self._digits[rng.integers(len(self._digits))]
            draw, reach = _Draw(histories[first:] // value % size, parents, size, reach, rng), steps
            move = MOVES[rng.integers(len(MOVES) - (histories.shape[1] == 1))]
            if len(self._digits) == 1:
                candidates = move(candidates, draw)
            else:
                rows = (np.arange(self._rules.level_count, dtype=np.int32) // value % size).take(candidates)
                candidates += (move(rows, draw) - rows) * value
        return first, self.within_rules(candidates, self._followed(histories[:first])[1][parents])

    def anywhere(self, steps: int, count: int) -> Ints:
        """Return random histories within the rules. Most have few switches."""
        rng, histories = self._rng, np.zeros((steps, count), np.int32)
        for value, size in self._digits:
            clock.spend(5 * (MOVING[0] + MOVING[1] * histories.size))
            switches = rng.random((steps, count)) < steps ** (rng.random(count) ** 2 - 1) * 2
            changes = switches * rng.integers(1, size, switches.shape)
            histories += value * ((rng.integers(size, size=count) + changes.cumsum(axis=0)) % size)
        return self.within_rules(histories).astype(np.int32)

    def within_rules(self, wanted: Ints, modes: Ints | None = None) -> Ints:
        """Return histories that keep the rules and follow the wanted ones.

        Each stage takes the wanted level if the rules allow it, and else one near it. So a switch that comes too early
        is put off.
        """
        return self._followed(wanted, modes)[0]

    def _followed(self, wanted: Ints, modes: Ints | None = None) -> tuple[Ints, Ints]:
        """Return the levels that are taken, and the modes at the end."""
        rules, modes = self._rules, np.zeros(wanted.shape[1], int) if modes is None else modes
        if rules.free:
            return wanted, modes
        clock.spend(len(wanted) * FOLLOWING[0] + wanted.size * FOLLOWING[1])
        is_tabled = len(rules.degree) * rules.level_count <= TABLED_MOVES
        moves, move_for = np.empty(wanted.shape, int), self._table.take if is_tabled else self._move_for
        keys = modes * rules.level_count
        for stage, levels in enumerate(wanted):
            moves[stage] = move_for(keys + levels)
            keys = self._next_keys.take(moves[stage])
        return rules.level[moves], keys // rules.level_count

    @cached_property
    def _next_keys(self) -> Ints:
        return self._rules.target.astype(int) * self._rules.level_count

    def _move_for(self, keys: Ints) -> Ints:
        last = self._rules.first[keys // self._rules.level_count + 1] - 1
        return np.minimum(self._rules.keys.searchsorted(keys), last)

    @cached_property
    def _table(self) -> Ints:
        return self._move_for(np.arange(len(self._rules.degree) * self._rules.level_count))
