"""The cheapest path through the rules' automaton, for costs that depend on each stage's key alone.

A *key* is what the bound knows of the decision at a stage: its level, and where that matters the level before it too.
At a temperature τ > 0 the minimum becomes the soft minimum −τ·log Σ exp(−cost/τ), and the paths get Gibbs weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints
from ...discrete import Rules

MOST_MOVES = 4e6  # with more moves over all stages, the rules are relaxed to the levels that each stage can reach
MOST_PAIRS = 1024  # keys hold two levels only if there are at most this many pairs


@dataclass(frozen=True, eq=False)
class Automaton:
    """The rules' automaton, with a key in place of a level on each move.

    Move k goes from mode `source[k]` to `target[k]`. The moves are sorted by source, and paths start in mode 0.
    """

    level: Ints
    """The level of each key."""
    previous: Ints | None
    """The previous level of each key, if keys hold one. At stage 0 it equals the level, as a lagged control does."""
    source: Ints
    key: Ints
    target: Ints
    modes: int
    rules_mode: Ints | None
    """For each mode, the mode of the rules that it refines. It is None if the rules are relaxed."""
    reachable: Bools
    """Whether each key can occur at each stage, with shape (stages, keys)."""
    entered: Ints | None = None
    """If keys hold two levels, a sorted code for each mode after 0: its rules' mode × `level_count` + its last level.
    """
    level_count: int = 0

    @staticmethod
    def of(rules: Rules, steps: int, wants_pairs: bool) -> Automaton:
        count, reachable = rules.level_count, np.array(list(rules.reachable(steps)))
        levels = np.arange(count)
        if len(rules.level) * steps > MOST_MOVES or (rules.free and not wants_pairs):
            return Automaton(levels, None, 0 * levels, levels, 0 * levels, 1, None, reachable)
        if wants_pairs and count**2 <= MOST_PAIRS and (paired := _paired(rules, reachable)):
            return paired
        modes = len(rules.degree)
        return Automaton(levels, None, rules.source, rules.level, rules.target, modes, np.arange(modes), reachable)

    @cached_property
    def relaxed(self) -> Automaton:
        """The automaton of one mode, in which any key may follow any other."""
        if self.modes == 1:
            return self
        keys = np.arange(len(self.level))
        return replace(self, source=0 * keys, key=keys, target=0 * keys, modes=1, rules_mode=None)

    @cached_property
    def _by_target(self) -> Ints:
        return np.argsort(self.target, kind="stable")

    def to_go(self, costs: Floats, temperature: float = 0.0) -> Floats:
        """Return the least cost from each stage and mode to the end, for `costs` of shape (stages, keys)."""
        costs = np.where(self.reachable, costs, np.inf)
        values = np.zeros((len(costs) + 1, self.modes))
        if self.modes == 1:
            values[:-1, 0] = never_nan(np.cumsum(soft_minimum(costs[:, self.key], temperature)[::-1])[::-1])
            return values
        clock.spend(len(costs) * (2e-5 + 2e-8 * len(self.key)))
        least = _Segments(self.source, self.modes)
        for i in reversed(range(len(costs))):
            values[i] = least(costs[i, self.key] + values[i + 1, self.target], temperature)
        return values

    def reduced_costs(self, costs: Floats, temperature: float = 0.0) -> Floats:
        """For each stage and move, return by how much the cheapest path through it exceeds the cheapest of all."""
        costs = np.where(self.reachable, costs, np.inf)[:, self.key]
        if self.modes == 1:
            return never_nan(costs - soft_minimum(costs, temperature)[:, None])
        by_key = np.full(self.reachable.shape, np.inf)
        by_key[:, self.key] = costs
        to_go, so_far = self.to_go(by_key, temperature), np.full((len(costs), self.modes), np.inf)
        clock.spend(len(costs) * (2e-5 + 3e-8 * len(self.key)))
        order, so_far[0, 0] = self._by_target, 0.0
        least = _Segments(self.target[order], self.modes)
        for i in range(len(costs) - 1):
            so_far[i + 1] = least((so_far[i, self.source] + costs[i])[order], temperature)
        return never_nan(so_far[:, self.source] + costs + to_go[1:, self.target] - to_go[0, 0])

    def by_key(self, of_moves: Floats, temperature: float = 0.0) -> Floats:
        """Reduce an array of shape (stages, moves) to (stages, keys), by the minimum over each key's moves."""
        order = np.argsort(self.key, kind="stable")
        return _Segments(self.key[order], len(self.level))(of_moves[:, order].T, temperature).T

    def gibbs(self, costs: Floats, temperature: float) -> Floats:
        """Return the Gibbs weight of each key, at each stage and at T."""
        return self._flows(gibbs_weights(self.reduced_costs(costs, temperature) / temperature)).of_keys

    def cautious_flows(self, costs: Floats, temperature: float) -> Flows:
        """Return those of paths that also take dear moves, with the weights of a logarithmic barrier.

        A soft minimum does not feel a path until a step has gone far past it. These flows let Newton's matrix do so.
        """
        slack = np.maximum(self.reduced_costs(costs, temperature) / temperature, 0.0)
        if self.modes == 1:  # each block's own samples see to it
            return self._flows(gibbs_weights(slack))
        moves, chances = gibbs_weights(slack) + 1 / (1 + slack) ** 2, np.eye(1, self.modes)[0]
        for own in moves:
            clock.spend(1e-5 + 2e-8 * len(own))
            own *= (chances / (np.bincount(self.source, own, self.modes) + 1e-100))[self.source]
            chances = np.bincount(self.target, own, self.modes)
        return self._flows(moves)

    def _flows(self, moves: Floats) -> Flows:
        of_keys = np.zeros((len(self.level), len(moves) + 1))
        np.add.at(of_keys[:, :-1], self.key, moves.T)
        of_keys[0, -1] = 1.0
        return Flows(self, moves, of_keys.T)

    def at_nodes(self, values: Floats, modes: Ints, last_levels: Ints | None) -> Floats:
        """Given a value for each mode, return those of tree nodes with these modes of the rules and
        these last levels.
        """
        if self.rules_mode is None:
            return values
        if self.previous is None:
            return values[modes]
        if last_levels is None:
            return _Segments(self.rules_mode, self.rules_mode.max() + 1)(values, 0.0)[modes]
        assert self.entered is not None
        return values[1 + np.searchsorted(self.entered, modes.astype(int) * self.level_count + last_levels)]


class Flows(NamedTuple):
    """The chances that a random path takes each move, and each key."""

    automaton: Automaton
    of_moves: Floats
    """Stages × moves."""
    of_keys: Floats
    """Stages and T × keys."""


def _paired(rules: Rules, reachable: Bools) -> Automaton | None:
    """Return the automaton whose modes also remember the last level, or None if it would be too large."""
    count = rules.level_count
    entered = np.unique(rules.target.astype(int) * count + rules.level)
    modes, last = np.append(0, entered // count), np.append(-1, entered % count)
    if rules.degree[modes].sum() * len(reachable) > MOST_MOVES:
        return None
    source, level, target = rules.moves(modes)
    previous = np.where(source == 0, level, last[source])
    pairs, key = np.unique(previous * count + level, return_inverse=True)
    target = 1 + np.searchsorted(entered, target.astype(int) * count + level)
    may_follow = (
        reachable[:, pairs % count] & reachable[np.maximum(np.arange(len(reachable)) - 1, 0)][:, pairs // count]
    )
    return Automaton(pairs % count, pairs // count, source, key, target, len(modes), modes, may_follow, entered, count)


def never_nan(sums: Floats) -> Floats:
    """Replace NaN by inf. A sum inf − inf means that a path is impossible, whatever else it costs."""
    return np.where(np.isnan(sums), np.inf, sums)


def gibbs_weights(slack: Floats) -> Floats:
    """Return exp(−slack), with 0 for what is negligible, since subnormal numbers are very slow."""
    return np.where(slack < 200, np.exp(-np.minimum(slack, 200)), 0.0)


def soft_minimum(values: Floats, temperature: float) -> Floats:
    """Return the soft minimum over the last axis, or the plain minimum at temperature 0."""
    least = values.min(axis=-1)
    if not temperature:
        return least
    total = np.exp(np.maximum((least[..., None] - values) / temperature, -200)).sum(axis=-1)
    return np.where(np.isfinite(least), least - temperature * np.log(total), least)


class _Segments:
    """Takes soft minima over the first axis, among the values that share a number. The numbers must be sorted."""

    def __init__(self, numbers: Ints, count: int) -> None:
        self.numbers, self.count = numbers, count
        self.present, self.starts = np.unique(numbers, return_index=True)

    def __call__(self, values: Floats, temperature: float) -> Floats:
        values, least = never_nan(values), np.full((self.count, *values.shape[1:]), np.inf)
        least[self.present] = np.minimum.reduceat(values, self.starts)
        if temperature:
            total = np.add.reduceat(np.exp((least[self.numbers] - values) / temperature), self.starts)
            least[self.present] -= temperature * np.log(np.fmax(total, 1.0))
        return least
