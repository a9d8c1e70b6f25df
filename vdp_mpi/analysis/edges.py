"""The times at which a problem's formulas jump or bend, and the stretches between them that a grid never samples.

formula/edges.py finds them. Times here count from the start.
"""

from dataclasses import dataclass

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr, S, T
from ..formula.edges import changes, indicator_of
from ..problem import Formula, Problem

SAME_TIME = 5e-9  # of the horizon: edges this close are one, since a tolerance may move a condition by 1e-9
MAX_PULSES = 1_000
STANDS_OUT = 0.1  # of a formula's whole range: a missed value this far beyond the samples around it is a pulse


@dataclass(frozen=True)
class Missed:
    """A stretch of time in which a formula does something that no sample shows."""

    key: str
    start: float
    end: float


def _soft_indicator(expr: Expr) -> Expr | None:
    """Return an indicator for a pulse that has no jump: a tent, or a bell to five times its width."""
    if expr.op == "exp":
        depth = fm.apply("min", fm.apply("max", fm.apply("negate", expr.args[0]), 0), 30)
        return fm.apply("floor", fm.apply("sqrt", depth))
    return fm.piece_of(expr) if fm.joint_of(expr) is fm.Joint.KINK and expr.op != "table" else None


def _merged(times: list[Floats], horizon: float) -> Floats:
    """Return these times in order, each once, without 0 and T."""
    found = np.sort(np.concatenate([[0.0], *times]))
    found = found[1:][np.diff(found) > SAME_TIME * horizon]
    return found[found < horizon * (1 - SAME_TIME)]


def parts_in_time(formula: Formula, start: float) -> list[Expr]:
    """Return the parts that depend on one time alone, as formulas of s, except those inside an allowance."""
    parts = fm.nodes([formula.expr], lambda part: part.op in ("allowance", "call"))
    of_one_time = [part for part in parts if part.symbols in ({S}, {T}) and part.args]
    of_one_time = [part for part in of_one_time if part.op not in ("allowance", "solve")]
    clock = fm.total([fm.constant(start), fm.variable(S)])
    return [fm.substitute(part, {T: clock, S: clock}) for part in of_one_time]


class Edges:
    @np.errstate(all="ignore")
    def __init__(self, problem: Problem) -> None:
        self.horizon = horizon = problem.horizon
        self._formulas: list[tuple[Formula, list[Expr], Floats]] = []
        hard = []
        starts = [state.initial for state in problem.states]
        for formula in [*problem.dynamics, *starts, problem.running_cost, *problem.constraints]:
            parts = parts_in_time(formula, problem.start)
            own = [changes(indicator, horizon) for indicator in set(map(indicator_of, parts)) if indicator]
            soft = [changes(indicator, horizon) for indicator in set(map(_soft_indicator, parts)) if indicator]
            hard += own
            self._formulas.append((formula, parts, _merged(own + soft, horizon)))
        self.times = _merged(hard, horizon)
        """The times at which a condition or a table changes."""

    @np.errstate(all="ignore")
    def missed(self, samples: Floats) -> list[Missed]:
        """Return the stretches between two edges that hold none of these times, and whose values stand out."""
        found = []
        for formula, parts, edges in self._formulas:
            ends = np.concatenate([[0], edges, [self.horizon]]) - SAME_TIME * self.horizon
            following = np.searchsorted(samples, ends)
            unsampled = np.flatnonzero(np.diff(following) == 0)
            if not len(edges) or not len(unsampled):
                continue
            middles = (ends[unsampled] + ends[unsampled + 1]) / 2
            after = following[unsampled]
            around = np.clip([after - 1, after], 0, len(samples) - 1)
            stands_out = np.zeros(len(unsampled), bool)
            for part in parts:
                if _may_pulse(part):
                    seen, unseen = (fm.evaluate(part, {S: times}) for times in (samples, middles))
                    beyond = np.maximum(unseen - seen[around].max(axis=0), seen[around].min(axis=0) - unseen)
                    stands_out |= beyond > STANDS_OUT * np.ptp(np.append(seen, unseen))
            ends += SAME_TIME * self.horizon
            found += [Missed(formula.place.key, ends[k], ends[k + 1]) for k in unsampled[stands_out]]
        return found

    def around(self, missed: list[Missed]) -> Floats:
        """Return all the edges of a formula, soft ones too, within a few widths of its stretches in `missed`."""
        found = []
        for formula, _, edges in self._formulas:
            for stretch in missed[:MAX_PULSES]:
                if stretch.key == formula.place.key:
                    reach = 4 * (stretch.end - stretch.start)
                    found.append(edges[(edges > stretch.start - reach) & (edges < stretch.end + reach)])
        return _merged(found, self.horizon)


def _may_pulse(part: Expr) -> bool:
    return any(indicator_of(inner) or _soft_indicator(inner) for inner in fm.nodes([part]) if inner.symbols)


def missed_warning(missed: list[Missed], problem: Problem) -> list[str]:
    if not missed:
        return []
    first = min(missed, key=lambda stretch: stretch.start)
    begin, end = (problem.start + float(f"{time:.6g}") for time in (first.start, first.end))
    others = f", and in {len(missed) - 1} more stretches" if len(missed) > 1 else ""
    needed = np.ceil(problem.h / min(stretch.end - stretch.start for stretch in missed))
    return [
        f"The grid misses what {first.key} does from t = {begin:.10g} to {end:.10g}{others}: no point falls "
        f'there, so the answer ignores it. Raise "substeps" to {needed:.0f} or more, or spread it over a whole step.'
    ]
