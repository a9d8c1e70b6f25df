"""Neighbours of a history, many at a time. Each function gives stages × candidates; the rules are checked later."""

import numpy as np

from ...arrays import Floats, Ints

Generator = np.random.Generator


def _copies(history: Ints, count: int) -> Ints:
    return np.repeat(history[:, None], count, axis=1)


def _product(sizes: list[int]) -> Ints:
    return np.indices(sizes).reshape(len(sizes), -1)


def window_length(level_count: int, count: int) -> int:
    return max(int(np.log(count) / np.log(np.clip(level_count, 2, 3)) + 1e-9), 1)


def window(history: Ints, start: int, levels: Floats, count: int, rng: Generator) -> Ints:
    """Every choice in a window, the rest held. With more than three levels, each stage tries two besides its own."""
    level_count = levels.shape[1]
    stages = range(start, min(start + window_length(level_count, count), len(history)))
    picks = _product([min(level_count, 3)] * len(stages))
    candidates, nearby = _copies(history, picks.shape[1]), rng.random() < 0.75
    for stage, pick in zip(stages, picks):
        options = np.arange(level_count)
        if level_count > 3:
            distance = np.abs(levels - levels[:, history[stage], None]).sum(axis=0) if nearby else np.ones(level_count)
            distance *= rng.uniform(1, 1.9, level_count)
            distance[history[stage]] = -1
            options = np.argpartition(distance, 2)[:3]
        candidates[stage] = options[pick]
    return candidates


def shifts(history: Ints, level_count: int, count: int, rng: Generator) -> Ints:
    """A few switching times moved together, in every way."""
    switches = np.flatnonzero(np.diff(history)) + 1
    if not len(switches):
        return spans(history, level_count, count, rng)
    number = min(len(switches), int(rng.integers(2, window_length(3, count) + 1)))
    first = rng.integers(len(switches) - number + 1)
    chosen = switches[first : first + number] if rng.random() < 0.5 else rng.choice(switches, number, replace=False)
    reach = int(np.clip((count ** (1 / number) - 1) / 2, 1, len(history)))
    offsets = _product([2 * reach + 1] * number) - reach
    candidates = _copies(history, offsets.shape[1])
    for switch, offset in zip(chosen, offsets):
        near = slice(max(switch - reach, 0), min(switch + reach, len(history)))
        distance = np.arange(near.start, near.stop)[:, None] - switch
        candidates[near][(offset <= distance) & (distance < 0)] = history[switch]
        candidates[near][(distance >= 0) & (distance < offset)] = history[switch - 1]
    return candidates


def _stretches(steps: int, count: int, rng: Generator) -> tuple[Ints, Ints]:
    """Starts and ends, as many of them short as long."""
    length = (steps ** rng.random(count) ** 2).astype(int) if rng.random() < 0.5 else rng.integers(1, steps + 1, count)
    start = rng.integers(1 - length, steps)
    return start, start + length


def spans(history: Ints, level_count: int, count: int, rng: Generator) -> Ints:
    """Two stretches set to one level each. The first may be a whole run, which frees switches for the second."""
    candidates = _copies(history, count)
    stage = np.arange(len(history))[:, None]
    edges = np.concatenate([[0], np.flatnonzero(np.diff(history)) + 1, [len(history)]])
    run = rng.integers(len(edges) - 1, size=count)
    first = (edges[run], edges[run + 1]) if rng.random() < 0.5 else _stretches(len(history), count, rng)
    for (start, end), used in (first, rng.random(count) < 0.7), (_stretches(len(history), count, rng), True):
        anywhere = rng.integers(level_count, size=count)
        nearby = history + rng.choice([-1, 1])
        level = anywhere if level_count < 4 or rng.random() < 0.5 else np.clip(nearby, 0, level_count - 1)[:, None]
        np.copyto(candidates, level, "unsafe", (start <= stage) & (stage < end) & used)
    return candidates


def slides(history: Ints, level_count: int, count: int, rng: Generator) -> Ints:
    """A stretch moved a little earlier or later, which changes the phase of a control that chatters."""
    stage = np.arange(len(history))[:, None]
    (start, end) = _stretches(len(history), count, rng)
    moved = np.clip(stage + rng.choice([-2, -1, -1, 1, 1, 2], count), 0, len(history) - 1)
    return history[np.where((start <= stage) & (stage < end), moved, stage)]
