"""Whether an earlier version read a problem differently, so that what it computed cannot be mixed with what we compute.

Version 1.1 took each comparison's allowance from the round-off of the probes that came closest to a tie. It had only
plain Newton steps, could look back past a jump, took `integral` at half steps too, and counted no time served.
`first_rule.py` has what version 1.0 did besides.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..analysis.round_off import RoundOff
from ..arrays import Floats, Ints
from ..discrete import Discrete, Trajectory, lower, path_of
from ..discrete.before import before_of
from ..discrete.form import Comparison
from ..discrete.probes import around, probes
from ..errors import ProblemError
from ..problem import Problem
from .first_rule import VISIBLE, changes_since_first_rule

VERSIONS = {2: "1.1", 1: "1.0"}
"""The release that had each earlier COMPARISON_RULE."""
NEAREST = 1 / 3  # the share of the probes that version 1.1 counted as close to a tie


@np.errstate(all="ignore")
def changed_since(rule: int, problem: Problem, discrete: Discrete, winners: Sequence[Sequence[int]]) -> str | None:
    """Return the first place in the problem whose meaning may have changed since this COMPARISON_RULE.

    `winners` are the best histories that the run has found, which lie nearer to the constraints than any sample.
    """
    return next(_changes(rule, problem, discrete, winners), None) if rule in VERSIONS else None


def _changes(rule: int, problem: Problem, discrete: Discrete, winners: Sequence[Sequence[int]]) -> Iterator[str]:
    """Yield the changed places. Version 1.1 went on with the runs of 1.0, so those must pass the tests of both."""
    yield from _in_dwell_times(problem)
    yield from _in_lags(problem)
    sampled = probes(discrete)
    histories = np.column_stack([around(discrete, list(sampled.T)), *winners])
    paths = path_of(discrete, histories)
    yield from _in_implicit_steps(problem, paths)
    yield from _in_totals(problem, paths, histories)
    round_off = RoundOff(paths)
    if rule == 1:
        yield from changes_since_first_rule(problem, round_off)
    for comparison in discrete.comparisons:
        if comparison.row is not None and _differs(comparison, round_off, sampled.shape[1]):
            yield comparison.label


def _in_dwell_times(problem: Problem) -> Iterator[str]:
    for control in problem.controls:
        if control.before and control.has_rules:
            before = before_of(control, problem)
            value = fm.evaluate(control.before.expr, {fm.S: problem.start - problem.h})
            if before.least or before.most < problem.steps or control.switches(value, before.value):
                yield f"controls.{control.name}"


def _in_lags(problem: Problem) -> Iterator[str]:
    jumping = {("state", state) for state in problem.jumping_states}
    for formula in problem.formulas:
        for part in fm.nodes([formula.expr]):
            if part.op == "delayed" and part.args[0].data[:2] in jumping and not part.args[1].only("s"):
                yield formula.label


def _in_implicit_steps(problem: Problem, paths: Trajectory) -> Iterator[str]:
    """Yield the scheme if plain Newton steps fail on a sample, or could at an edge of the equations' domain."""
    points = np.arange(paths.discrete.grid.last)
    for part in fm.nodes(paths.discrete.formulas):
        if part.op == "solve":
            given = paths.evaluate(list(part.args), points)
            if part.data.has_edges or np.any(part.data.needs_safeguards(*given) & np.isfinite(given).all(axis=0)):
                yield f'the steps of "scheme": "{problem.scheme}"'


def _in_totals(problem: Problem, paths: Trajectory, histories: Ints) -> Iterator[str]:
    totals = [state for state in problem.hidden if state.is_total]
    if not totals or paths.discrete.grid.lasting.all():
        return
    try:
        old = lower(replace(problem, hidden=tuple(replace(state, is_total=False) for state in problem.hidden)))
        is_same = np.array_equal(path_of(old, histories).broken().any(axis=0), paths.broken().any(axis=0))
    except ProblemError:
        is_same = False
    if not is_same:
        yield totals[0].initial.label


def _differs(comparison: Comparison, round_off: RoundOff, probe_count: int) -> bool:
    """Whether version 1.1 may have decided this comparison otherwise.

    That is so if a sample is judged otherwise, if the probes blew the allowance up, or if none of them was finite.
    """
    gap, error = round_off.of_comparison(comparison)
    b, allowance = (round_off.evaluate(formula, comparison.points) for formula in (comparison.b, comparison.allowance))
    relative = comparison.kind.relative * np.abs(b)
    old = fm.SAFETY * _near_a_tie(gap[:, :probe_count], error[:, :probe_count])[:, None]
    if np.any((gap <= old + relative) != (gap <= allowance + relative)):
        return True
    if not (comparison.a.uses("state") or comparison.b.uses("state")):
        return False
    size = np.fmin.reduce(np.where(b != 0, np.abs(b), np.median(np.nan_to_num(gap))), axis=1, keepdims=True)
    is_blown_up = (old > 100 * allowance) & (old > VISIBLE * size)
    return bool(is_blown_up.any() or np.isnan(gap[:, :probe_count]).all(axis=1).any())


def _near_a_tie(gap: Floats, error: Floats) -> Floats:
    """Return the largest error at each point among the probes that come closest to a tie, as version 1.1 chose them."""
    telling = np.isfinite(gap) & np.isfinite(error) & (error > 8 * fm.EPSILON * gap)
    ranked = np.sort(np.where(telling, gap, np.inf), axis=1)
    last_close = (telling.sum(axis=1, keepdims=True) * NEAREST).astype(int)
    close = (gap <= np.take_along_axis(ranked, last_close, axis=1)) | (gap <= error)
    return np.where(telling & close, error, 0.0).max(axis=1)
