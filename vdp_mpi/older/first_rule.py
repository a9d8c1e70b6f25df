"""Where version 1.0 read a problem differently by its rule for comparisons.

It counted two numbers as equal within 1e-12·max(1, the start of any state in them) + 1e-9·(the larger). It took floor,
ceil, mod and sign exactly, on times and levels that were rounded more than once. A `hold` table ended at its last row.
"""

from collections.abc import Iterator

import numpy as np

from .. import formula as fm
from ..analysis.round_off import RoundOff
from ..arrays import Floats
from ..discrete import Discrete
from ..discrete.form import Comparison
from ..formula import Kind
from ..problem import Problem
from ..problem.misreadings import table_uses

ABSOLUTE, RELATIVE = 1e-12, 1e-9
VISIBLE = 1e-6  # an allowance above this share of its numbers decides comparisons that no sample need show


def changes_since_first_rule(problem: Problem, round_off: RoundOff) -> Iterator[str]:
    """Yield the places in the problem whose meaning has changed. `round_off` is that of a sample of histories."""
    discrete = round_off.path.discrete
    yield from _in_time(problem, discrete)
    yield from _in_levels(problem, discrete)
    yield from _in_tables(problem)
    yield from (each.label for each in discrete.comparisons if _differs(each, round_off))


def _old_allowance(kind: Kind, a: Floats, b: Floats, tolerance: Floats | float, start: float = 1.0) -> Floats:
    if kind is Kind.JUMP:
        return np.zeros(1)
    return (tolerance if kind is Kind.TOLERANCE else ABSOLUTE * start) + RELATIVE * np.maximum(np.abs(a), np.abs(b))


def _in_time(problem: Problem, discrete: Discrete) -> Iterator[str]:
    last = discrete.grid.last
    times = np.arange(last + 1) * (discrete.grid.dt / discrete.grid.per_step)
    for formula in problem.every_formula:
        for part in fm.nodes([formula.expr]):
            if part.op == "allowance" and part.only("t", "s") and part.data is not Kind.TOLERANCE:
                at = {fm.S: times, fm.T: times[-1] if fm.S in part.symbols else times}
                a, b, allowance = (fm.evaluate(arg, at) for arg in part.args)
                is_equal = np.abs(a - b) <= allowance + part.data.relative * np.abs(b)
                if np.any(is_equal != (np.abs(a - b) <= _old_allowance(part.data, a, b, 0.0))):
                    yield formula.label


def _in_levels(problem: Problem, discrete: Discrete) -> Iterator[str]:
    for control in problem.controls:
        levels = control.levels
        old = np.linspace(*control.span, len(levels)) if control.span else levels
        slack = ABSOLUTE + RELATIVE * np.abs(levels)
        moved = np.any(np.abs(old - levels) > slack)
        if (moved and discrete.comparisons) or (control.has_rules and (moved or slack.max() > 1e-4 * control.spacing)):
            yield f"controls.{control.name}"


def _in_tables(problem: Problem) -> Iterator[str]:
    for table, argument in table_uses(problem):
        slack = ABSOLUTE + RELATIVE * np.abs(table.at).max()
        crowded = slack > 1e-4 * np.diff(table.at).min(initial=np.inf)
        if crowded or (table.end > table.at[-1] and argument.uses("state", "control")):
            yield f"tables.{table.name}"


def _differs(comparison: Comparison, round_off: RoundOff) -> bool:
    formulas = comparison.a, comparison.b, comparison.allowance
    a, b, allowance = (round_off.evaluate(formula, comparison.points) for formula in formulas)
    states = [symbol.number for symbol in comparison.a.symbols | comparison.b.symbols if symbol.kind == "state"]
    start = np.abs(round_off.path.discrete.x0[states, 0]).max(initial=1.0)
    old = _old_allowance(comparison.kind, a, b, allowance, start)
    new = old if comparison.kind is Kind.TOLERANCE else allowance + comparison.kind.relative * np.abs(b)
    gap, error = round_off.of_comparison(comparison)
    if np.any(((gap <= old) != (gap <= new)) | ((gap <= new) & (error > old) & (comparison.row is not None))):
        return True
    if comparison.kind is not Kind.COMPARISON:
        return False
    size = np.nanmedian(np.maximum(np.abs(a), np.abs(b)), axis=1).max()
    return bool(np.any(new > 100 * old) or 0 < size < ABSOLUTE * start / VISIBLE)
