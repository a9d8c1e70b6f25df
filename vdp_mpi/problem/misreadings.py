"""Warnings for a file that is legal, and probably does not say what its author meant. No number changes."""

from collections.abc import Iterator

import numpy as np

from .. import formula as fm
from ..formula import Symbol
from .model import ContinuousProblem


def misreadings(problem: ContinuousProblem) -> Iterator[str]:
    yield from _unread_before(problem)
    yield from _missing_before(problem)
    yield from _kernel_of_a_discrete_model(problem)
    yield from _last_row_cut_short(problem)
    yield from _prev_between_decisions(problem)
    yield from gaps_that_are_read(problem)


def looked_back_at(problem: ContinuousProblem) -> set[Symbol]:
    """Return the states and controls that a delay reads."""
    symbols = frozenset().union(*(formula.expr.symbols for formula in problem.formulas))
    return {symbol._replace(lag=0) for symbol in symbols if symbol.lag}


def _unread_before(problem: ContinuousProblem) -> Iterator[str]:
    reaching_back = [term.integrand.expr for state in problem.states if state.past_terms for term in state.terms]
    read = looked_back_at(problem).union(*(integrand.symbols for integrand in reaching_back))
    has_caputo = any(state.name.startswith("caputo") for state in problem.hidden)
    cure = 'an "integrand" does too, as far back as the top-level key "past" says.'
    for number, state in enumerate(problem.states):
        if state.before and Symbol("state", number) not in read and not has_caputo:
            yield f"{state.before.place.key}: nothing reads it. Only delayed and prev do; {cure}"
    for number, control in enumerate(problem.controls):
        if control.before and not control.has_rules and Symbol("control", number) not in read:
            yield f"{control.before.place.key}: nothing reads it. Only delayed, prev and the rules do; {cure}"
        elif control.before and (name := next(_states_that_forget(problem, Symbol("control", number)), None)):
            yield (
                f"{control.before.place.key}: the memory of {name} does not read it, and begins at the start. For an "
                f'"integrand", set the top-level key "past"; or add what the past gives to the "initial" of {name}.'
            )


def _states_that_forget(problem: ContinuousProblem, control: Symbol) -> Iterator[str]:
    """Yield the states that remember this control through a kernel, and that its `before` would still be driving.

    One whose `initial` is a formula of time is taken to hold that past already.
    """
    before = problem.controls[control.number].before
    assert before
    for state in problem.states:
        for term in state.terms if not (state.initial.expr.symbols or state.past_terms) else ():
            integrand = term.integrand.expr
            has_memory = (term.kernel and term.kernel.expr.uses("t")) or integrand.uses("t") or term.order % 1
            is_at_rest = before.expr is fm.ZERO or fm.substitute(integrand, {control: before.expr}) is fm.ZERO
            if has_memory and control in integrand.symbols and not is_at_rest:
                yield state.name


def _kernel_of_a_discrete_model(problem: ContinuousProblem) -> Iterator[str]:
    for state in problem.states if not problem.is_continuous else ():
        for kernel in (term.kernel for term in state.terms if not term.is_step_response):
            if kernel and kernel.expr.uses("s"):
                yield (
                    f'{kernel.place.key}: a kernel is integrated over each step, even with "scheme": "discrete". For '
                    'a sum with its values at the steps as the weights, make it a factor of the "integrand".'
                )


def _missing_before(problem: ContinuousProblem) -> Iterator[str]:
    """Warn of a delayed control without `before`. prev(u) in a cost or a constraint only frees the first step."""
    delayed = set()
    dynamics = [*problem.dynamics, *(state.next for state in problem.states if state.next)]
    for formula in [*dynamics, problem.running_cost, problem.step_cost, *problem.constraints]:
        for symbol in formula.expr.symbols:
            if symbol.kind == "control" and symbol.lag and (symbol.lag != problem.substeps or formula in dynamics):
                delayed.add(symbol.number)
    for number, control in enumerate(problem.controls):
        if number in delayed and control.before is None:
            yield (
                f'controls.{control.name}: it is delayed and has no "before", so its first value also fills the whole '
                'lag, at no cost. Give "before", its value before the start.'
            )


def _prev_between_decisions(problem: ContinuousProblem) -> Iterator[str]:
    """Warn of a constraint on prev(u) whose condition on time changes within a step.

    u and prev(u) stay as they are through a step. So if a condition on time excuses them, it must do so for all.
    """

    def is_condition_on_time(part: fm.Expr) -> bool:
        return part.symbols == {fm.S} and part.op in fm.CONDITIONS

    times = fm.evenly_spaced(problem.start, problem.end, problem.steps * problem.substeps + 1)[:-1]
    for constraint in problem.constraints if problem.substeps > 1 else ():
        if not any(symbol.kind == "control" and symbol.lag == problem.substeps for symbol in constraint.expr.symbols):
            continue
        for part in filter(is_condition_on_time, fm.nodes([constraint.expr], is_condition_on_time)):
            values = fm.evaluate(part, {fm.S: times}).reshape(problem.steps, -1)
            if (differs := (values != values[:, :1]).ravel()).any():
                yield (
                    f"{constraint.place.key}: it is checked between decisions too, as at t = {times[differs][0]:.10g}, "
                    "where prev still reads the step before. To let a control move only at some times, give it "
                    '"changes_at". For any other condition on a decision, put it in "events".'
                )
                break


def _last_row_cut_short(problem: ContinuousProblem) -> Iterator[str]:
    """Warn of a `hold` table whose last value lasts no time, since a number given as `outside` takes over there."""
    times = {fm.S: np.linspace(problem.start, problem.end, 1000)}
    for table, argument in table_uses(problem):
        if table.outside is None or table.end == table.held_until or table.outside == table.values[-1]:
            continue
        asked = fm.evaluate(argument, times) if argument.only("s") else table.held_until
        if np.any(asked > table.domain[1]):
            yield (
                f'tables.{table.name}: "outside" takes over at {table.end:g}, so the last value, {table.values[-1]:g}, '
                f"is never held. To hold it, add a row at {table.held_until:g}."
            )


def gaps_that_are_read(problem: ContinuousProblem) -> Iterator[str]:
    for table, (low, high) in _arguments_asked(problem) if any(problem.gaps.values()) else ():
        slack = 1e-9 * problem.h
        read = [
            gap
            for gap in problem.gaps.get(table.name, [])
            if low < gap.end - slack and high > gap.felt_from + (-slack if table.hold else slack)
        ]
        if read:
            gap = max(read, key=lambda gap: gap.end - gap.start)
            length = f"{gap.end - gap.start:.6g} {problem.document.get('unit', '')}".strip()
            others = f", the longest of {len(read):,}" if len(read) > 1 else ""
            filling = "The value before it is held" if table.hold else "It is bridged by a straight line"
            if gap.start == table.at[0] or gap.end > table.at[-1]:
                filling = "The nearest value is held"
            yield (
                f"tables.{table.name}: the run reads a gap of length {length} in the data, from {gap.start:.6g} to "
                f"{gap.end:.6g} ({gap.label}){others}. {filling}."
            )


def _arguments_asked(problem: ContinuousProblem) -> Iterator[tuple[fm.Table, tuple[float, float]]]:
    """Yield each use of a table with the range of its argument, which is unlimited if a state or a control sets it."""
    start, end, h = problem.start, problem.end, problem.h
    befores = [each.before for each in problem.states] + [each.before for each in problem.controls]
    lags = [symbol.lag * h / problem.substeps for each in problem.formulas for symbol in each.expr.symbols]
    reaching_back = [term for state in problem.states if state.past_terms for term in state.terms]
    for formula in problem.every_formula:
        first, last = start, end - 1e-6 * h  # a row that begins at T is of no account to an integral
        if formula in befores:
            first, last = start - max([h, *lags]) - problem.past, start - 1e-6 * h
        elif formula is problem.terminal_cost or formula in problem.terminal_constraints:
            first = last = end
        elif any(formula in (term.integrand, term.kernel) for term in reaching_back):
            first -= problem.past
        t, s = (np.linspace(first, last, 50)[k] for k in np.tril_indices(50))
        for part in (part for part in fm.nodes([formula.expr]) if part.op == "table"):
            asked = fm.evaluate(part.args[0], {fm.T: t, fm.S: s}) if part.args[0].only("t", "s") else [-np.inf, np.inf]
            yield part.data, (np.min(asked), np.max(asked))


def table_uses(problem: ContinuousProblem) -> list[tuple[fm.Table, fm.Expr]]:
    """Return each table of one argument, with each argument that it is given."""
    parts = fm.nodes(formula.expr for formula in problem.every_formula)
    return [
        (part.data, part.args[0]) for part in parts if part.op == "table" and part.data.name not in problem.surfaces
    ]
