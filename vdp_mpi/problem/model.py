"""Minimise J = F0(x(T)) + ∫ F(t, x, u) dt, where x(t) = x0(t) + ∫ f(t, s, x(s), u(s)) ds: (1.1) and (1.2).

In these formulas the symbol S is the time at which states and controls are taken. T, the outer time, occurs only in
kernels and integrands. A symbol's lag counts integration steps; delays.py has the lags that do not.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, distinct
from ..formula import EPSILON, ONE, Expr, decimal_sum, in_terms_of_lag, nodes
from .exports.gaps import Gap
from .exports.timeline import Timeline
from .place import Place
from .present import Before, Present
from .surfaces import Surface

Functions = Mapping[str, Callable[..., Any]]
COMPARISON_RULE = 3  # raise it with any change in the discrete problem, and tell older/meaning.py
RULE_SLACK = 1e-9  # a rule is kept if it is missed by less than this share of its own limit


@dataclass(frozen=True)
class Formula:
    place: Place
    text: str
    expr: Expr
    loose: Expr | None = None
    """For a constraint with a margin, this is the constraint without it."""

    @property
    def label(self) -> str:
        return f"{self.place.key} ({self.text})"


@dataclass(frozen=True)
class Integral:
    """One integral in a state's equation, of kernel × integrand.

    A derivative of order α has the kernel (t-s)^(α-1)/Γ(α), and no kernel means α = 1.
    """

    integrand: Formula
    kernel: Formula | None = None
    order: float = 1.0
    is_step_response: bool = False
    """Whether `kernel` is given by its integral from s to t, which counts as 0 at s = t."""

    @property
    def kernel_of_lag(self) -> Expr:
        """The formula of `kernel` with t - s as one symbol, or 1 if there is none."""
        return in_terms_of_lag(self.kernel.expr) if self.kernel else ONE


@dataclass(frozen=True)
class State:
    name: str
    initial: Formula
    before: Formula | None
    terms: tuple[Integral, ...]
    next: Formula | None = None
    """A state without terms may have this formula for its value at the next decision."""
    peak_of: Formula | None = None
    """A state without terms may instead be the largest value of this formula so far."""
    is_total: bool = False
    """It is read only at T, so its integrand is needed only where the running cost is."""
    past_terms: tuple[Integral, ...] = ()
    """Its terms over the `past`, with `before` in place of the states and controls."""


@dataclass(frozen=True, eq=False)
class Event:
    at: tuple[int, ...]
    """Its times, in integration steps from the start."""
    constraints: tuple[Formula, ...]
    cost: Formula
    jumps: dict[int, Formula]
    """The jump of each state, by its number. All these formulas read the states as they are before any jump."""


@dataclass(frozen=True, eq=False)
class Control:
    name: str
    levels: Floats
    span: tuple[float, float] | None
    """Its min and max, if the levels only sample that range."""
    before: Formula | None
    max_rate: float | None
    min_dwell: Floats
    max_dwell: Floats
    """Each has an entry for each level: 0 and inf where there is no limit."""
    max_switches: int | None
    may_change: Bools | None = None
    """For each step, whether changes_at lets the value change as it begins. Without `before`, the first step may."""
    inherited: Before | None = None
    """How the steps that have passed have left the rules. If it is None, that is worked out from `before`."""

    @property
    def has_rules(self) -> bool:
        return self.max_rate is not None or self.counts_switches or self.may_change is not None

    @property
    def counts_switches(self) -> bool:
        return bool(self.min_dwell.any() or self.max_dwell.min() < math.inf) or self.max_switches is not None

    @cached_property
    def spacing(self) -> float:
        """The least distance between two levels; inf if there is only one."""
        with np.errstate(all="ignore"):
            gaps = np.diff(distinct(self.levels))
            return float(gaps[gaps > self._round_off].min(initial=np.inf))

    @cached_property
    def _round_off(self) -> float:
        return 4 * EPSILON * float(np.abs(self.levels).max())

    def reach(self, h: float) -> float:
        """Return the largest change in one step that max_rate allows."""
        return math.inf if self.max_rate is None else self.max_rate * h * (1 + RULE_SLACK) + self._round_off

    def switches(self, old: Any, new: Any) -> Any:
        unit = self.spacing if self.spacing < math.inf else abs(self.levels[0])
        return np.abs(new - old) > RULE_SLACK * unit + self._round_off

    def too_soon(self, held_for: Any, level: Any) -> Any:
        """Whether leaving this level after this time breaks min_dwell."""
        return held_for < self.min_dwell[level] * (1 - RULE_SLACK)

    def too_long(self, held_for: Any, level: Any) -> Any:
        return held_for > self.max_dwell[level] * (1 + RULE_SLACK)

    def nearest_levels(self, values: Floats) -> Ints:
        return np.array([np.abs(self.levels - value).argmin() for value in values], int)


@dataclass(frozen=True, eq=False)
class Unknown:
    name: str
    levels: Floats
    span: tuple[float, float] | None


class Written(NamedTuple):
    """A document as it was given, to read again with other settings."""

    document: Any
    folder: Path
    texts: dict[str, str]
    """The texts of the tables' files that have been read."""


class Choice(NamedTuple):
    """Values for what a document leaves open. By default each unknown has its first level, and "auto" the fewest."""

    unknowns: Mapping[str, float] = {}
    substeps: int | None = None
    shift: int | None = None
    """For a horizon that recedes: by how many steps T has moved on. Later events are then passed over."""


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousProblem:
    """All that a document says, checked, for one Choice. So an unknown is a parameter to all the formulas."""

    place: Place
    document: dict[str, Any]
    """The problem file in a form that stands alone, with its tables as numbers."""
    written: Written
    start: float
    horizon: float
    steps: int
    substeps: int
    scheme: str
    states: tuple[State, ...]
    algebraic: dict[str, Formula]
    """The states with an `equation`, each as its solution. They are not among `states`."""
    hidden: tuple[State, ...]
    """The states that hidden.py adds."""
    controls: tuple[Control, ...]
    running_cost: Formula
    terminal_cost: Formula
    step_cost: Formula
    constraints: tuple[Formula, ...]
    terminal_constraints: tuple[Formula, ...]
    events: tuple[Event, ...]
    definitions: dict[str, Formula]
    """The definitions that have a value at each time, for the report."""
    unknowns: tuple[Unknown, ...]
    chosen: dict[str, float]
    """The value of each unknown."""
    warnings: tuple[str, ...] = ()
    functions: Functions = field(default_factory=dict)
    timeline: Timeline | None = None
    """The instant at which t is 0, if `start` is a timestamp."""
    gaps: Mapping[str, list[Gap]] = field(default_factory=dict)
    """The gaps in each table that comes from a file."""
    past: float = 0.0
    """How far before the start the integrals reach."""
    surfaces: Mapping[str, Surface] = field(default_factory=dict)
    """The tables of two arguments. In the formulas, each is several of one argument that have its name."""
    timed_tables: tuple[str, ...] = ()
    """The tables whose arguments are written as timestamps."""
    shift: int | None = None
    """The steps by which T has receded, as in Choice. The events and changes_at reach that far."""
    present: Present | None = None
    """It is set if this is what remains of another problem, whose `document` it still has."""

    def fingerprint(self, rule: int = COMPARISON_RULE) -> str:
        """Hash the document as the version with this rule did. run/fingerprint.py adds Python functions."""
        meaning = {key: value for key, value in self.document.items() if key not in ("name", "description", "$schema")}
        text = json.dumps([sorted(meaning.items()), None])
        return hashlib.sha256(text.encode()).hexdigest() + (f"-{rule}" if rule > 1 else "")

    @property
    def all_states(self) -> tuple[State, ...]:
        return self.states + self.hidden

    @property
    def jumping_states(self) -> list[int]:
        """The numbers of the states to which some event gives a jump."""
        return sorted({state for event in self.events for state in event.jumps})

    @property
    def dynamics(self) -> list[Formula]:
        """The integrands and derivatives."""
        return [term.integrand for state in self.all_states for term in state.terms]

    @property
    def formulas(self) -> list[Formula]:
        """All the formulas that may name a state or a control."""
        costs = self.running_cost, self.step_cost, self.terminal_cost
        updates = [formula for state in self.all_states for formula in (state.next, state.peak_of) if formula]
        at_events = [each for event in self.events for each in (*event.constraints, event.cost, *event.jumps.values())]
        return [*self.dynamics, *updates, *at_events, *costs, *self.constraints, *self.terminal_constraints]

    @property
    def every_formula(self) -> list[Formula]:
        """The `formulas`, and those of time alone."""
        kernels = [term.kernel for state in self.states for term in state.terms]
        of_time = [*kernels, *(state.initial for state in self.states), *(state.before for state in self.states)]
        of_time += [control.before for control in self.controls]
        return [*self.formulas, *filter(None, of_time)]

    @property
    def h(self) -> float:
        return self.horizon / self.steps

    @property
    def end(self) -> float:
        """The final time, T."""
        return decimal_sum(self.start, self.horizon)

    @property
    def polishable(self) -> list[str]:
        """The controls and unknowns whose levels only sample a range."""
        both: list[Control | Unknown] = [*self.controls, *self.unknowns]
        return [each.name for each in both if each.span and len(each.levels) > 1]

    @property
    def finds_substeps(self) -> bool:
        return self.document.get("substeps") == "auto"

    @property
    def solves_equations(self) -> bool:
        """Whether a point of the grid may take Newton's method, which costs many times more than a plain one."""
        return self.scheme == "implicit" or any(p.op == "solve" for p in nodes(each.expr for each in self.formulas))

    @property
    def is_continuous(self) -> bool:
        """Whether the grid only stands for the model."""
        return self.scheme != "discrete"

    @property
    def is_under_way(self) -> bool:
        """Whether some steps have passed before its start."""
        return bool(self.present and self.present.step)

    @property
    def least_substeps(self) -> int:
        """Every multiple of this has points where the lags and the events need them."""
        lags = [symbol.lag for formula in self.formulas for symbol in formula.expr.symbols if symbol.lag > 0]
        return self.substeps // math.gcd(self.substeps, *lags, *(at for event in self.events for at in event.at))
