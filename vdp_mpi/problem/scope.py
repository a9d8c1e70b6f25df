"""What the names in a problem's formulas mean, and which of them may stand where."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import formula as fm
from ..errors import ProblemError, UnknownFunction
from ..formula import Expr, FormulaError, S, Symbol, T
from ..formula.decimals import meant
from ..symbolic import traced
from . import limits
from .algebraic import placeholder, placeholders_in, solved
from .contexts import CONSTANT, DEFINITION, END, EVENT_AT_END, INTEGRAND, NOW, TIME, Context
from .delays import with_last_controls
from .forms import FORMS, apply_form
from .hidden import HiddenStates
from .model import Formula, Functions, Written
from .place import Place, shown, suggest
from .surfaces import Surface
from .tables import TableReader, looked_up

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")


class _NoSuchFunction(FormulaError):
    pass


class Scope(fm.Names):
    """Resolves names on demand, so that they may come in any order."""

    def __init__(self, written: Written, place: Place, functions: Functions) -> None:
        self.written = written
        self.document: dict[str, Any] = written.document
        document = self.document
        self.place = place = replace(place, warnings=[])  # each reading collects its own warnings
        self.functions = functions
        self.chosen: dict[str, float] | None = None
        """The values of the unknowns. What is read before they are set cannot depend on them."""
        self.shift: int | None = None
        """The steps by which T has receded, as in Choice."""
        states = document.get("states", {})
        self.integrated = [name for name, entry in states.items() if "equation" not in entry]
        self.algebraic = {name: placeholder(k) for k, name in enumerate(n for n in states if "equation" in states[n])}
        """What stands for each of the other states: a placeholder, until `solve_equations` has been called."""
        self.hidden = HiddenStates(len(self.integrated))
        self.tables = TableReader(self)
        self._context = CONSTANT
        self._source = Formula(place, "", fm.ZERO)  # the text that is being parsed
        self._known: dict[str, Any] = {}
        self._open: list[str] = []
        self._outer_time: dict[str, str] = {}  # definition → the one within it that has t and no s
        self._times_written: set[str] = set()  # of t and s, in the text that is being parsed
        self._with_both_times: set[str] = set()  # the definitions whose own text has both
        self._characters = self._size = 0
        self._section_of: dict[str, str] = {}
        for section in ("states", "controls", "parameters", "unknowns", "definitions"):
            for name in document.get(section, {}):
                if name in self._section_of:
                    raise (place / section).error(f"'{name}' is in {self._section_of[name]} too", "Rename one.")
                self._section_of[name] = section

    def formula(self, value: Any, place: Place, context: Context) -> Formula:
        expr, both_times = self._parse_timed(value, place, context)
        if both_times and not context.two_times:
            self.place.warn(
                f"{place.key}: t and s are both the present time here, so t - s is 0. For an integral over the past, "
                'give a state of its own that formula as its "integrand".'
            )
        size = len(fm.nodes([expr], lambda part: part.op == "allowance"))
        self._size += size
        if size > limits.FORMULA_SIZE or self._size > limits.PROBLEM_SIZE:
            cure = f"The limits are {limits.FORMULA_SIZE:,} operations in one, and {limits.PROBLEM_SIZE:,} in all."
            raise place.error("the formula is too large once its definitions are expanded", cure)
        return Formula(place, str(value), expr if context.two_times else fm.substitute(expr, {T: fm.variable(S)}))

    def optional(self, entry: dict[str, Any], place: Place, key: str, context: Context) -> Formula | None:
        return self.formula(entry[key], place / key, context) if key in entry else None

    def conditions(self, texts: list[Any], place: Place, context: Context) -> tuple[Formula, ...]:
        found = tuple(self.formula(text, place / k, context) for k, text in enumerate(texts))
        for formula in found:
            if formula.expr not in (fm.ZERO, fm.ONE) and not any(
                e.op in fm.CONDITIONS for e in fm.nodes([formula.expr])
            ):
                raise formula.place.error(f"{shown(formula.text)} is not a condition", "Compare it: x - 1 >= 0.")
        return found

    def number(self, value: Any, place: Place) -> float:
        number = self._parse(value, place, CONSTANT).data if isinstance(value, str) else float(value)
        if not math.isfinite(number):
            raise place.error(f"{shown(value)} is {number}, not a finite number", "Check the formula.")
        return float(number)

    def whole(self, value: Any, place: Place, least: int, most: int) -> int:
        number = self.number(value, place)
        if abs(number - round(number)) > 1e-9 or not least <= round(number) <= most:
            raise place.error(f"{number:g} will not do", f"Give a whole number from {least} to {most:,}.")
        return round(number)

    def positive(self, value: Any, place: Place, or_zero: bool = False) -> float:
        number = self.number(value, place)
        if number < 0 or (number == 0 and not or_zero):
            raise place.error(f"{number:g} will not do", "Give a positive number" + (", or 0." if or_zero else "."))
        return number

    def once(self, name: str, compute: Callable[[], Any]) -> Any:
        if name in self._open:
            cycle = " → ".join([*self._open[self._open.index(name) :], name])
            cure = "Give one of them a number."
            if self._section_of.get(name) == "definitions":
                cure = (
                    f'To have it solved for, make it a state: "{name}": {{"initial": 0, "equation": "{name} == ..."}}.'
                )
            raise FormulaError(f"these depend on each other in a cycle: {cycle}", cure)
        if name not in self._known:
            self._open.append(name)
            self._known[name] = compute()
            self._open.pop()
        return self._known[name]

    def grid(self, key: str) -> Any:
        """Return the value of `start`, `horizon`, `steps` or `substeps`."""
        value, place = self.document.get(key, 0 if key == "start" else 1), self.place / key
        if key == "start":
            return 0.0 if self.tables.start else self.once("the start", lambda: self.number(value, place))
        if key == "horizon":
            return self.once("the horizon", lambda: self.positive(value, place))
        if (key, value) == ("substeps", "auto") and "the substeps" not in self._known:
            raise FormulaError(
                'this needs the substeps, which "auto" has yet to find', "Give a number for one of the two."
            )
        most = limits.STEPS if key == "steps" else limits.INTEGRATION_STEPS
        return self.once(f"the {key}", lambda: self.whole(value, place, 1, most))

    def _until_end(self) -> float:
        """Return the time from the start to T, which may have receded."""
        horizon, steps = self.grid("horizon"), self.grid("steps")
        return float(meant(horizon) * (steps + (self.shift or 0)) / steps)

    def order_of(self, state: int) -> float | None:
        """Return the order of a state's `derivative`, or None if it has none or is hidden."""
        name = self.integrated[state] if 0 <= state < len(self.integrated) else None
        if name is None or "derivative" not in (entry := self.document["states"][name]):
            return None
        return self.positive(entry.get("order", 1), self.place / "states" / name / "order")

    def named(self, name: str) -> Expr:
        section = self._section_of[name]
        value, place = self.document[section][name], self.place / section / name
        if section == "parameters":
            return fm.constant(self.once(name, lambda: self.number(value, place)))
        if section == "unknowns":
            if self.chosen is None:
                cure = "steps, substeps, the levels of unknowns, and start with timestamps must be known beforehand."
                raise FormulaError(f"'{name}' is an unknown, which cannot stand here", cure)
            return fm.constant(self.chosen[name])
        if name in self.algebraic:
            return self.algebraic[name]
        if section != "definitions":
            names = self.integrated if section == "states" else list(self.document[section])
            return fm.variable(Symbol(section[:-1], names.index(name)))
        expr: Expr = self.once(name, lambda: self._definition(name, value, place))
        if name in self._with_both_times:
            self._times_written |= {"t", "s"}
        if T in expr.symbols and S not in expr.symbols:
            self._outer_time.setdefault(name, name)
        return expr

    def solve_equations(self) -> dict[str, Formula]:
        """Return the algebraic states as formulas, which their names mean from now on."""
        equations, starts = {}, {}
        for name in self.algebraic:
            entry, place = self.document["states"][name], self.place / "states" / name
            if "before" in entry:
                raise (place / "before").error("an algebraic state follows its equation there too", "Remove it.")
            equations[name] = self.formula(entry["equation"], place / "equation", NOW)
            starts[name] = self.formula(entry["initial"], place / "initial", TIME)
        found = solved(equations, starts)
        self.algebraic = {name: formula.expr for name, formula in found.items()}
        for name in self.document.get("definitions", {}):
            if name in self._known and placeholders_in(self._known[name]):
                del self._known[name]
        return found

    def _definition(self, name: str, value: Any, place: Place) -> Expr:
        expr, both_times = self._parse_timed(value, place, DEFINITION)
        if both_times:
            self._with_both_times.add(name)
        return expr

    def _parse_timed(self, value: Any, place: Place, context: Context) -> tuple[Expr, bool]:
        """Return the formula, and whether both t and s are written in it."""
        outer, self._times_written = self._times_written, set()
        expr = self._parse(value, place, context)
        written, self._times_written = self._times_written, outer
        return expr, len(written) == 2

    def table(self, name: str) -> fm.Table | Surface:
        return self.once(f"{name}()", partial(self.tables.read, name))

    def _parse(self, value: Any, place: Place, context: Context) -> Expr:
        if not isinstance(value, str):
            return fm.constant(value)
        if _PLAIN_NUMBER.fullmatch(value) and math.isfinite(float(value)):  # a long table may be all quoted numbers
            return fm.constant(float(value))
        self._characters += len(value)
        if self._characters > limits.FORMULA_CHARACTERS:
            cause = f"the formulas have more than {limits.FORMULA_CHARACTERS:,} characters in all"
            raise place.error(cause, "Put data in tables, and repeated parts in definitions.")
        outer, self._source = self._source, Formula(place, value, fm.ZERO)
        with self._inside(context):
            try:
                return fm.parse(value, self)
            except FormulaError as error:
                kind = UnknownFunction if isinstance(error, _NoSuchFunction) else ProblemError
                raise place.error(error.cause, error.cure, value, error.position, kind) from None
            finally:
                self._source = outer

    @contextmanager
    def _inside(self, context: Context) -> Iterator[None]:
        outer, self._context = self._context, context
        self.nesting += 1
        yield
        self.nesting -= 1
        self._context = outer

    def _allowed(self, name: str, expr: Expr) -> Expr:
        if expr.symbols & self.hidden.totals and "total" not in self._context.allows:
            cure = "Use it in terminal_cost or terminal_constraints. For an integral so far, make a state of it."
            raise FormulaError(f"'{name}' covers the whole horizon, so it has no meaning here", cure)
        for symbol in sorted(expr.symbols):
            if not self._context.admits(symbol):
                what = "time" if symbol in (T, S) else f"a {symbol.kind}"
                is_formula = self._section_of.get(name) == "definitions" or name in self.algebraic
                verb = "depends on" if is_formula else "is"
                raise FormulaError(f"'{name}' {verb} {what}, which has no meaning here", self._context.cure)
        return expr

    def value(self, name: str) -> Expr:
        if name in ("t", "s"):
            self._times_written.add(name)
            return self._allowed(name, fm.variable(Symbol(name)))
        if name in self._section_of:
            expr = self.named(name)
            if self.algebraic and self._context in (END, EVENT_AT_END) and self._section_of[name] != "controls":
                roots, substeps = set(self.algebraic.values()), self.grid("substeps")
                expr = fm.rewrite(expr, lambda part: with_last_controls(part, substeps) if part in roots else None)
            self._allowed(name, expr)
            if (culprit := self._outer_time.get(name)) and self._context is DEFINITION:
                self._outer_time[self._open[-1]] = culprit
            elif culprit and self._context is INTEGRAND:
                cause = f"the definition '{culprit}' has t and no s, which is ambiguous in an integrand"
                raise FormulaError(cause, "Write s in it: outside an integral, s is the current time.")
            return expr
        if name == "T":
            return fm.constant(fm.decimal_sum(self.grid("start"), self._until_end()))
        if name == "h":
            return fm.constant(self.grid("horizon") / self.grid("steps"))
        if name in ("pi", "π", "e"):
            return fm.constant(math.e if name == "e" else math.pi)
        if name in self._callable():
            raise FormulaError(f"'{name}' is a function", f"Give it an argument: {name}(t).")
        raise FormulaError(f"unknown name '{name}'", suggest(name, [*self._section_of, "t", "pi", "T", "h"]))

    def _callable(self) -> list[str]:
        return [*self.document.get("tables", {}), *self.functions, *fm.FUNCTIONS, *FORMS]

    def check_function(self, name: str) -> None:
        if name in self._callable():
            return
        if self._section_of.get(name) in ("states", "controls"):
            cure = f"Write {name} alone for its value, delayed({name}, lag) for its past, or {name}*(...)."
            raise FormulaError(f"'{name}' is not a function", cure)
        if name in self._section_of or name in ("t", "s", "pi", "T", "h"):
            raise FormulaError(f"'{name}' is not a function", f"Write {name}*(...) for a product.")
        cure = "Write log for the natural logarithm." if name == "ln" else suggest(name, self._callable())
        raise _NoSuchFunction(f"unknown function '{name}'", cure)

    def call(self, name: str, args: list[Expr]) -> Expr:
        if self._is_form(name):
            return self._allowed(f"{name}(...)", apply_form(name, [self._of_one_time(name, a) for a in args], self))
        if name in self.document.get("tables", {}):
            return looked_up(self.table(name), args)
        if name not in self.functions:
            return super().call(name, args)
        return self._python_call(name, args)

    def _python_call(self, name: str, args: list[Expr]) -> Expr:
        """Return the function's formula, if calling it on symbols gives one; or else a node that calls it."""
        symbols = [Symbol("argument", k) for k in range(len(args))]
        if formula := self.once(f"{name}/{len(args)}", partial(traced, name, self.functions[name], symbols)):
            return fm.substitute(formula, dict(zip(symbols, args)))
        try:
            with np.errstate(all="ignore"):
                np.broadcast_to(np.asarray(self.functions[name](*[np.ones(2)] * len(args)), float), 2)
        except Exception as error:
            cure = "It must take NumPy arrays, and return an array of their shape."
            raise FormulaError(f"the function '{name}' failed on arrays of ones: {error!r}", cure) from None
        return fm.apply("call", *args, data=self.functions[name])

    def _is_form(self, name: str) -> bool:
        """Whether the name means one of FORMS. A user's table or function hides any that version 1.0 did not have."""
        is_hidden = name in self.functions or name in self.document.get("tables", {})
        return name in ("delayed", "prev") or (name in FORMS and not is_hidden)

    def first_argument(self, function: str) -> AbstractContextManager[None]:
        return self._inside(NOW) if self._is_form(function) and "state" in self._context.allows else nullcontext()

    def _of_one_time(self, function: str, expr: Expr) -> Formula:
        is_plain = not self._context.two_times or (self._context is DEFINITION and S not in expr.symbols)
        if T in expr.symbols and not is_plain:
            raise FormulaError(f"t is the upper end of an integral, and cannot stand in {function}", "Write s in it.")
        return replace(self._source, expr=fm.substitute(expr, {T: fm.variable(S)}))

    def tolerance(self) -> float | None:
        if "tolerance" not in self.document:
            return None
        value, place = self.document["tolerance"], self.place / "tolerance"
        return float(self.once("the tolerance", lambda: self.positive(value, place, or_zero=True)))

    def comparison(self, op: str, a: Expr, b: Expr) -> Expr:
        kind = fm.Kind.COMPARISON if self.tolerance() is None else fm.Kind.TOLERANCE
        return fm.compare(op, a, b, partial(self.allowance, kind), kind)

    def allowance(self, kind: fm.Kind, a: Expr, b: Expr) -> Expr:
        """Build a comparison's allowance. It is final for formulas of time, and otherwise only a start."""
        difference = fm.apply("-", a, b)
        if kind is fm.Kind.TOLERANCE:
            value = fm.constant(self.tolerance() or 0.0)
        elif difference.only("t", "s"):
            latest = abs(self.grid("start")) + self._until_end() if difference.symbols else 0.0
            value = fm.apply("*", fm.SAFETY, fm.total(fm.rounding_error(side, latest) for side in (a, b)))
        else:
            value = fm.constant(fm.SAFETY * fm.number_error(b.data) if b.op == "constant" else 0.0)
        return fm.apply("allowance", a, b, value, data=kind)
