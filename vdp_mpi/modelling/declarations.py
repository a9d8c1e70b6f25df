"""The first half of a Model: the calls that return symbols."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import numpy as np

from .. import formula as fm
from ..formula.tree import node
from ..problem import Source
from ..problem.forms import FORMS
from ..symbolic import Expression, Name, Value, elementwise
from ..symbolic.graph import call
from .draft import Draft, entries, error, formulas, plain

Shape = int | tuple[int, ...]
Unit = Literal["seconds", "minutes", "hours", "days"]


class Declarations(Source):
    t = Expression(fm.variable(fm.T))
    """The present time; in an integrand or a kernel, the upper end of the integral."""
    s = Expression(fm.variable(fm.S))
    """The time that is integrated over; outside an integral, the present time."""
    T = Expression(node("name", data=Name("T", None)))
    """The final time."""
    h = Expression(node("name", data=Name("h", None)))
    """The length of a step."""

    def __init__(self) -> None:
        self._draft = Draft()
        self._functions: dict[str, Callable[..., Any]] = {}

    def state(self, name: str, initial: Value, *, before: Value | None = None, shape: Shape = ()) -> Expression:
        """Declare a state, or an array of them. Then give it a `derivative`, an `integrand`, a `next` or an `equation`.

        Args:
            name: Its name in the result. The entries of an array `heat` are heat_0, heat_1, … in the file, and
                `result.states["heat"]` has a row of them for each time.
            initial: x0, as a number or a formula of `t`; an array makes an array of states. For a state with an
                `equation`, it is where Newton's method starts.
            before: Its value before the start, as a number or a formula of `t`.
            shape: The shape of an array whose entries share one `initial`.
        """
        shape = _as_tuple(shape) or _shape_of(initial, "initial")
        pairs = zip(entries(initial, shape, "initial"), entries(before, shape, "before"))
        return self._draft.declare("states", name, shape, [{"initial": x0, "before": past} for x0, past in pairs])

    def control(
        self,
        name: str,
        values: Value | None = None,
        *,
        min: Value | None = None,
        max: Value | None = None,
        levels: Value | Literal["auto"] | None = None,
        max_rate: Value | None = None,
        min_dwell: Value | Sequence[float | None] | None = None,
        max_dwell: Value | Sequence[float | None] | None = None,
        max_switches: int | Expression | None = None,
        changes_at: Value | None = None,
        before: Value | None = None,
        shape: Shape = (),
    ) -> Expression:
        """Declare a control, with either `values`, or `min`, `max` and `levels`.

        Args:
            name: Its name in the result.
            values: The settings of a control that has only these.
            min: The lower end of its range.
            max: The upper end of its range.
            levels: How many evenly spaced values sample the range. "auto" takes the fewest that suit `max_rate`.
            max_rate: The most change in a unit of time.
            min_dwell: The least time at a value after a switch to it; or a list, with a time or None for each value.
            max_dwell: The longest unbroken time at a value; or such a list.
            max_switches: How often the value may change.
            changes_at: The only times at which it may change.
            before: Its value before the start, as a number or a formula of `t`.
            shape: The shape of an array of controls. `min`, `max`, `levels`, `max_rate` and `before` may be arrays.
        """
        shape = _as_tuple(shape)
        own = {"min": min, "max": max, "levels": levels, "max_rate": max_rate, "before": before}
        rules = {"min_dwell": min_dwell, "max_dwell": max_dwell, "max_switches": max_switches, "changes_at": changes_at}
        rows = zip(*(entries(value, shape, key) for key, value in own.items()))
        contents = [{"values": values} | dict(zip(own, row)) | rules for row in rows]
        return self._draft.declare("controls", name, shape, contents)

    def parameter(self, name: str, value: Value) -> Expression:
        """Declare a constant that a run can change, as in `solve(model, set={name: 2})`.

        Args:
            name: Its name in the file.
            value: A number, a formula of other parameters, or an array of those.
        """
        shape = _shape_of(value, "the value")
        return self._draft.declare("parameters", name, shape, entries(value, shape, "the value"))

    def unknown(
        self,
        name: str,
        values: Value | None = None,
        *,
        min: Value | None = None,
        max: Value | None = None,
        levels: int | Expression | None = None,
    ) -> Expression:
        """Declare a quantity that is chosen once. It may stand wherever a parameter may, but not for the steps.

        Args:
            name: Its name in `result.unknowns`.
            values: The values to choose from, in place of the next three.
            min: The lower end of its range.
            max: The upper end of its range.
            levels: How many evenly spaced values sample the range.
        """
        return self._draft.declare("unknowns", name, (), [{"values": values, "min": min, "max": max, "levels": levels}])

    def define(self, name: str, formula: Value) -> Expression:
        """Give a formula a name, under which the file states it and the report plots it.

        Args:
            name: That name.
            formula: The formula, or an array of them. To use it in an integrand, write its time as `s`.
        """
        shape = _shape_of(formula, "the formula")
        return self._draft.declare("definitions", name, shape, entries(formula, shape, "the formula"))

    def table(
        self,
        name: str,
        at: Any = None,
        values: Any = None,
        *,
        interpolation: Literal["linear", "hold"] | None = None,
        outside: float | Expression | Literal["hold"] | None = None,
        unit: Unit | None = None,
        file: str | PathLike[str] | None = None,
        argument: str | int | None = None,
        column: str | int | None = None,
        rows: Mapping[str, Any] | None = None,
        decimal: Literal[".", ","] | None = None,
        arguments: Literal[1, 2] | None = None,
    ) -> Callable[..., Expression]:
        """Declare measured data, and return it as a function of symbols.

        Args:
            name: Its name in the file and the report.
            at: The arguments, as numbers or timestamps; for two arguments, a pair of lists. Or a pandas Series, or for
                two arguments a DataFrame, which brings the values too.
            values: A value for each argument; for two arguments, a row for each of the first.
            interpolation: "linear" by default; "hold" keeps each value until the next argument.
            outside: The value beyond the data, or "hold" for that at the nearest end. By default there is none.
            unit: The model's unit of time, if the arguments are timestamps and the Model has no `unit`.
            file: A CSV file to read, in place of `at` and `values`. The remaining keywords go with it.
            argument: The heading or the number of the column of arguments.
            column: The heading or the number of the column of values.
            rows: Headings, each with the cell that a row must have there to be read.
            decimal: The decimal mark, where the file leaves it in doubt.
            arguments: 2 if the first argument runs down the first column and the second along the header.
        """
        of_file = {"file": file, "argument": argument, "column": column, "rows": rows, "decimal": decimal}
        entry = plain(
            table_data(at, values) | of_file | {"interpolation": interpolation, "outside": outside, "unit": unit}
        )
        own = self._function_name(name)
        self._draft.put(["tables", own.text], entry | {"arguments": arguments})
        return _calling(own)

    def function(self, name: str, function: Callable[..., Any]) -> Callable[..., Expression]:
        """Declare a Python function that does not work on symbols, and return one that does.

        No file can hold it. On states or controls it costs the C kernel and the bounds; on times alone, as in a kernel,
        it costs neither.
        A function of plain arithmetic and NumPy needs none of this: just call it on the symbols.

        Args:
            name: Its name in the file.
            function: It takes NumPy arrays, and returns an array of their shape.
        """
        own = self._function_name(name)
        self._functions[own.text] = function
        return _calling(own)

    def _function_name(self, name: str) -> Name:
        if name in (*fm.FUNCTIONS, *FORMS):
            raise error(f"'{name}' would hide the built-in function of that name", "Choose another name.")
        return self._draft.name(name, is_function=True)

    def delayed(self, formula: Value, lag: Value, longest: Value | None = None) -> Expression:
        """Return a formula as it was earlier.

        Args:
            formula: Any formula of states, controls and time.
            lag: How much earlier: a number, or a formula of time.
            longest: With this limit on it, the lag may depend on states and controls too.
        """
        return _form("delayed", formula, lag, *([] if longest is None else [longest]))

    def prev(self, formula: Value) -> Expression:
        """Return `formula` as it was one step earlier."""
        return _form("prev", formula)

    def integral(self, formula: Value) -> Expression:
        """Return the integral of `formula` over the horizon, for the terminal cost or a terminal constraint."""
        return _form("integral", formula)

    def peak(self, formula: Value) -> Expression:
        """Return the largest value of `formula` over the horizon, for the terminal cost or a terminal constraint."""
        return _form("peak", formula)

    def caputo(self, state: Expression, order: Value) -> Expression:
        """Return the Caputo derivative of `state`, of an `order` below that of the state's own equation."""
        return _form("caputo", state, order)


def _as_tuple(shape: Shape) -> tuple[int, ...]:
    return tuple(np.ravel(shape).tolist())


def _shape_of(value: Any, what: str) -> tuple[int, ...]:
    return () if isinstance(value, str) else formulas(value, what).shape


def _form(name: str, *args: Value) -> Expression:
    return elementwise(lambda *parts: call(name, *parts), *args)


def _calling(name: Name) -> Callable[..., Expression]:
    return lambda *args: elementwise(lambda *parts: node("apply", parts, name), *args)


def table_data(at: Any, values: Any) -> dict[str, Any]:
    """Return `at` and `values`. A Series or a DataFrame is known by its attributes, so pandas need not be there."""
    alone: Any = at if values is None else values if at is None else None
    if not (hasattr(alone, "to_numpy") and hasattr(alone, "index")):
        return {"at": at, "values": values}
    values = alone.to_numpy()
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise error("the table has missing values", "Leave them out with .dropna(), or fill them with .interpolate().")
    at = alone.index.to_timestamp() if hasattr(alone.index, "to_timestamp") else alone.index  # periods, by their starts
    if values.ndim == 2 and values.shape[1] > 1:
        return {"at": [at, alone.columns], "values": values}
    return {"at": at, "values": values.ravel()}
