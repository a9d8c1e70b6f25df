"""The Model that users build: its grid, its equations, its constraints and its cost."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from ..formula import Expr
from ..problem import as_problem
from ..problem.keys import STATE
from ..problem.place import Place, suggest
from ..symbolic import Expression, Value
from ..symbolic.graph import add
from .declarations import Declarations, Unit
from .display import as_latex
from .draft import entries, error, formulas, plain, users_line

_GRID = ("horizon", "steps", "substeps", "scheme", "start", "unit", "past", "tolerance", "name", "description")


class Model(Declarations):
    """A problem, written in Python. Give it to `solve`, or write it as a problem file with `save`.

    Declare its states and controls, and write formulas in them with arithmetic and NumPy's functions. Wherever a number
    is asked for, a formula of parameters will do.

    Args:
        horizon: How long the problem lasts. If it is a parameter or an unknown, give it later, to `set`.
        steps: How many times the controls are chosen.
        substeps: The integration steps in each of those, or "auto". The default is 1.
        scheme: How the equations are integrated. The default is "euler"; prefer "midpoint".
        start: The first time, 0 by default; or the timestamp at which t is 0.
        unit: The unit of time, for timestamps.
        past: How far before the start kernels and integrands reach back. They read `before` there.
        tolerance: Numbers count as equal within this. By default, they do within their round-off.
        name: The title of the report.
        description: Text for the report.
    """

    def __init__(
        self,
        horizon: float | None = None,
        steps: int | None = None,
        *,
        substeps: int | Literal["auto"] | None = None,
        scheme: Literal["euler", "midpoint", "implicit", "discrete"] | None = None,
        start: float | str | datetime | None = None,
        unit: Unit | None = None,
        past: float | None = None,
        tolerance: float | None = None,
        name: str | None = None,
        description: str | None = None,
    ) -> None:
        super().__init__()
        self._draft.origins[""] = users_line()
        given = horizon, steps, substeps, scheme, start, unit, past, tolerance, name, description
        self.set(**{key: value for key, value in zip(_GRID, given) if value is not None})

    def set(self, **keys: Any) -> None:
        """Give any of the Model's own arguments anew.

        Args:
            keys: Those arguments. Here they may be formulas of parameters, and `horizon` may be an unknown.
        """
        for key, value in keys.items():
            if key not in _GRID:
                raise error(f"a Model has no argument '{key}'", suggest(key, _GRID))
            self._draft.put([key], value)

    def derivative(self, state: Expression, formula: Value, order: Value | None = None) -> None:
        """State a differential equation, ordinary or fractional.

        Args:
            state: A state, or an array of them.
            formula: Its derivative.
            order: The order of a Caputo derivative; 1 by default. Above 1, `initial` is the Taylor polynomial.
        """
        self._dynamics(state, derivative=formula, order=order)

    def integrand(
        self, state: Expression, formula: Value, kernel: Value | None = None, *, step_response: Value | None = None
    ) -> None:
        """Add ∫ kernel(t, s)·formula(t, s) ds, from the start to t, to a state. Each call adds one integral.

        Args:
            state: A state, or an array of them.
            formula: The integrand, with its states and controls taken at `s`.
            kernel: A formula of `t` and `s` alone, which is integrated over each step. It may be singular at s = t.
            step_response: In place of `kernel`, the response at `t` to a unit step of the integrand at `s`.
        """
        self._dynamics(state, integrand=formula, kernel=kernel, step_response=step_response)

    def next(self, state: Expression, formula: Value) -> None:
        """State a recurrence.

        Args:
            state: A state that changes only at decisions, or an array of them.
            formula: Its value at the next decision, from the values at this one.
        """
        self._dynamics(state, next=formula)

    def equation(self, state: Expression, equality: Value) -> None:
        """Make a state algebraic, so that it is solved for wherever it is read.

        Args:
            state: A state, or an array of them. Its `initial` picks the root.
            equality: `left == right`.
        """
        self._dynamics(state, equation=equality)

    def _dynamics(self, state: Expression, **keys: Any) -> None:
        draft = self._draft
        names, shape = draft.states_in(state)
        columns = [entries(value, shape, f"the {key}") for key, value in keys.items()]
        for name, *row in zip(names, *columns):
            entry, new = draft.document["states"][name], plain(dict(zip(keys, row)))
            form = next((form for (form,) in STATE.forms if form in entry), None)
            if form is None:
                for key, value in ({"terms": [new]} if "integrand" in new else new).items():
                    draft.put(["states", name, key], value)
            elif form == "terms" and "integrand" in new:
                draft.origins[f"states.{name}.terms[{len(entry['terms'])}]"] = users_line()
                entry["terms"].append(new)
            else:
                cause = f"{name} has its equation already, from {draft.origins[f'states.{name}.{form}']}"
                raise error(cause, "Give each state one. Only integrands add up.")

    def constrain(
        self, *conditions: Value | Iterable[Value], terminal: bool = False, margin: Value | None = None
    ) -> None:
        """Require conditions to hold.

        Args:
            conditions: Comparisons, which `&`, `|` and `~` may join, or arrays of them.
            terminal: Whether they must hold at T alone, and not at every integration step.
            margin: The room that the grid must leave in each inequality, as a number or a formula of `t`.
        """
        key = "terminal_constraints" if terminal else "constraints"
        for condition in _conditions(conditions):
            self._give_margin(self._draft.append(key, condition), margin)

    def _give_margin(self, place: str, margin: Value | None) -> None:
        if margin is not None:
            (room,) = entries(margin, (), "the margin")
            self._draft.append("constraint_margins", {"constraint": place, "margin": room})

    def minimize(
        self, running: Value | None = None, *, terminal: Value | None = None, step: Value | None = None
    ) -> None:
        """Add to the cost. To maximise, negate it.

        Args:
            running: It is integrated over time.
            terminal: It is paid at T.
            step: It is paid at each decision, as for a switch.
        """
        draft = self._draft
        for key, value in ("running_cost", running), ("terminal_cost", terminal), ("step_cost", step):
            if value is not None:
                (cost,) = entries(Expression(formulas(value, "the cost")), (), "the cost")
                lines = dict.fromkeys([*draft.origins.get(key, "").split("; "), users_line()])
                draft.put([key], add(draft.document[key], cost) if key in draft.document else cost)
                draft.origins[key] = "; ".join(filter(None, lines))

    def event(
        self,
        at: Value,
        *,
        jump: Mapping[Expression, Value] | None = None,
        cost: Value | None = None,
        constraints: Value | Sequence[Value] = (),
        margin: Value | None = None,
    ) -> None:
        """Let something happen at given instants. Its formulas read the states as they are before any jump.

        Args:
            at: A time or several, each the start of an integration step, or T.
            jump: States or arrays of them, each with what is added to it.
            cost: It is paid at each of the times.
            constraints: Conditions that must hold then.
            margin: The room that the grid must leave in each of their inequalities.
        """
        jumps: dict[str, Any] = {}
        for state, amount in (jump or {}).items():
            names, shape = self._draft.states_in(state)
            if not jumps.keys().isdisjoint(names):
                raise error("a state has two jumps in this event", "Add them up.")
            jumps.update(zip(names, entries(amount, shape, "the jump")))
        (paid,) = entries(cost, (), "the cost")
        conditions = _conditions(constraints)
        event = {"at": at, "constraints": conditions or None, "cost": paid, "jump": jumps or None}
        place = self._draft.append("events", event)
        for number in range(len(conditions)):
            self._give_margin(f"{place}.constraints[{number}]", margin)

    def to_dict(self) -> dict[str, Any]:
        """Check the model, and return it as a problem file that stands alone, with the data of any CSV file in it."""
        document, _ = self._written()
        checked = as_problem(self).document
        for name, table in document.get("tables", {}).items():
            if "file" in table:
                document["tables"][name] = checked["tables"][name]
                document |= {"start": checked["start"]} if "start" in checked else {}  # the file may give it its date
        return document

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_dict()` to the file at `path`, as JSON with a line for each state, control and formula."""
        Path(path).write_text(_as_json(self.to_dict(), levels=2) + "\n", encoding="utf-8")

    def _written(self) -> tuple[dict[str, Any], Place]:
        document, origins = self._draft.written()
        for name, state in document.get("states", {}).items():
            key = f"states.{name}"
            if not any(form in state for (form,) in STATE.forms):
                cure = "Give it one with Model.derivative, integrand, next or equation."
                raise Place("model", key, origins=origins).error("this state has no equation", cure)
            if len(state.get("terms", ())) == 1:
                state |= state.pop("terms")[0]
                origins |= {f"{key}.{own}": origins[f"{key}.terms"] for own in ("integrand", "kernel", "step_response")}
        return document, Place("model", origins=origins)

    def __repr__(self) -> str:
        sections = (", ".join(self._draft.document.get(key, ["none"])) for key in ("states", "controls"))
        return "<Model: states {}; controls {}>".format(*sections)

    def _repr_latex_(self) -> str:
        return as_latex(self._draft.document)


def _conditions(value: Any) -> list[Expr | str]:
    if isinstance(value, list | tuple | Iterator):
        return [condition for each in value for condition in _conditions(each)]
    return [value] if isinstance(value, str) else list(formulas(value, "the condition").flat)


def _as_json(data: Any, levels: int, margin: str = "\n") -> str:
    if not (levels and data and isinstance(data, dict | list)):
        return json.dumps(data, ensure_ascii=False)
    keys = [f"{json.dumps(key, ensure_ascii=False)}: " for key in data] if isinstance(data, dict) else [""] * len(data)
    values = data.values() if isinstance(data, dict) else data
    rows = [f"{margin}  {key}{_as_json(value, levels - 1, margin + '  ')}" for key, value in zip(keys, values)]
    return ("{%s}" if isinstance(data, dict) else "[%s]") % (",".join(rows) + margin)
