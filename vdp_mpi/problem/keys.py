"""Every key of a problem file: its shape, its meaning, and the keys that it goes with.

The reader's checks of shape and schema.json both come from this table. After a change, write the schema anew:

    python -m vdp_mpi.problem.schema
"""

from . import limits
from .exports.spellings import UNITS
from .schemes import SCHEMES
from .shapes import RESERVED, Entry, Key, ListOf, Named, OneOf, RowFilter, Scalar, ScalarOrList, Text

NUMBER = Scalar()  # or a formula of constants
FORMULA = Scalar()
TEXT = Text()
NUMBERS = ListOf(NUMBER, limits.TABLE_ROWS)
NUMBERS_OR_ROWS = ListOf(ScalarOrList(NUMBER, NUMBERS), limits.TABLE_ROWS)
CONDITIONS = ListOf(FORMULA, may_be_empty=True, may_be_bare=True)
DWELL = ScalarOrList(NUMBER, ListOf(Scalar(may_be_null=True)))

TERM = Entry(
    "a term",
    {
        "integrand": Key(FORMULA, "t is the outer time; states and controls are taken at s.", is_required=True),
        "kernel": Key(FORMULA, "A formula of t and s, integrated over each step. It may be weakly singular at s = t."),
        "step_response": Key(FORMULA, "The response at t to a unit step of the integrand at s.", replaces="kernel"),
    },
)
STATE = Entry(
    "a state",
    {
        "initial": Key(FORMULA, "x0: a number or a formula of t. For an equation, the first guess.", is_required=True),
        "before": Key(FORMULA, "The value before the start."),
        "integrand": TERM.keys["integrand"]._replace(is_required=False),
        "kernel": TERM.keys["kernel"]._replace(goes_with=("integrand",)),
        "step_response": TERM.keys["step_response"]._replace(goes_with=("integrand",)),
        "terms": Key(ListOf(TERM), "Several integrals, summed."),
        "derivative": Key(FORMULA, "x', or the Caputo derivative of the given order."),
        "order": Key(NUMBER, "Default 1.", goes_with=("derivative",)),
        "next": Key(FORMULA, "The value at the next decision, from those at this one."),
        "equation": Key(FORMULA, "left == right, which is solved for this state wherever it is read."),
    },
    forms=(("integrand",), ("terms",), ("derivative",), ("next",), ("equation",)),
)
UNKNOWN = Entry(
    "an unknown",
    {
        "values": Key(NUMBERS, "The levels."),
        "min": Key(NUMBER, "The lowest level."),
        "max": Key(NUMBER, "The highest level."),
        "levels": Key(Scalar("auto"), 'How many, evenly spaced. A control with max_rate may have "auto".'),
    },
    forms=(("values",), ("min", "max", "levels")),
)
CONTROL = Entry(
    "a control",
    {
        **UNKNOWN.keys,
        "max_rate": Key(NUMBER, "The most change in a unit of time."),
        "min_dwell": Key(DWELL, "The least time at a value after a switch to it: one number, or one for each value."),
        "max_dwell": Key(DWELL, "The longest unbroken time at a value: one number, or one for each value."),
        "changes_at": Key(
            ListOf(NUMBER, limits.TABLE_ROWS, may_be_empty=True, may_be_bare=True),
            "The only times at which the value may change.",
        ),
        "max_switches": Key(NUMBER, "The most changes of value."),
        "before": Key(FORMULA, "The value before the start."),
    },
    UNKNOWN.forms,
)
TABLE = Entry(
    "a table",
    {
        "at": Key(NUMBERS_OR_ROWS, "The arguments; for a table of two, a list for each."),
        "values": Key(NUMBERS_OR_ROWS, "A value for each argument; for two, a row for each of the first."),
        "arguments": Key(
            OneOf([1, 2]), "With 2, a file has the first down its first column, the second in its header."
        ),
        "file": Key(TEXT, "A CSV file, relative to the problem file."),
        "argument": Key(TEXT, "The heading or number of its column. Default: the first.", goes_with=("file",)),
        "column": Key(TEXT, "The heading or number of the values' column. Default: the next.", goes_with=("file",)),
        "rows": Key(
            RowFilter(), "Heading to cell, or to a list of cells: only such rows are read.", goes_with=("file",)
        ),
        "decimal": Key(OneOf([".", ","]), "Needed only where the file is ambiguous.", goes_with=("file",)),
        "unit": Key(OneOf(list(UNITS)), "The problem's unit of time, for a column of dates or clock times."),
        "interpolation": Key(OneOf(["linear", "hold"]), "Default linear."),
        "outside": Key(Scalar("hold"), 'The value out of range: a number, or "hold".'),
    },
    forms=(("at", "values"), ("file",)),
)
EVENT = Entry(
    "an event",
    {
        "at": Key(
            ListOf(NUMBER, limits.TABLE_ROWS, may_be_bare=True),
            "A time, or a list of them: starts of integration steps, or T.",
            is_required=True,
        ),
        "constraints": Key(CONDITIONS, "Conditions just before the jump."),
        "cost": Key(FORMULA, "Paid at each of the times."),
        "jump": Key(Named(FORMULA), "State to what is added to it."),
    },
)
MARGIN = Entry(
    "a margin",
    {
        "constraint": Key(TEXT, "Its place in the file, such as constraints[0].", is_required=True),
        "margin": Key(FORMULA, "In the constraint's own units: a number or a formula of t.", is_required=True),
    },
)
PROBLEM = Entry(
    "a problem",
    {
        "start": Key(NUMBER, "The first time: a number, or with unit a timestamp, at which t is 0. Default 0."),
        "unit": Key(OneOf(list(UNITS)), "The unit of time, for a start or tables with dates or clock times."),
        "past": Key(NUMBER, "How far before the start kernels and integrands reach. They read before there."),
        "horizon": Key(NUMBER, "How long the problem lasts: T is start + horizon.", is_required=True),
        "steps": Key(NUMBER, "N, the number of decisions.", is_required=True),
        "substeps": Key(Scalar("auto"), 'Integration steps in each control step, or "auto". Default 1.'),
        "scheme": Key(OneOf(list(SCHEMES)), "Default euler."),
        "states": Key(Named(STATE, limits.STATES), "Name to state."),
        "controls": Key(Named(CONTROL, limits.CONTROLS, may_be_empty=False), "Name to control.", is_required=True),
        "running_cost": Key(FORMULA, "F(t, x, u), integrated over time."),
        "terminal_cost": Key(FORMULA, "F0(x), at T."),
        "step_cost": Key(FORMULA, "Added once at each decision."),
        "constraints": Key(CONDITIONS, "Conditions at every integration point."),
        "terminal_constraints": Key(CONDITIONS, "Conditions at T."),
        "constraint_margins": Key(ListOf(MARGIN, may_be_empty=True), "Room that inequalities must keep on the grid."),
        "tolerance": Key(NUMBER, "Numbers count as equal within this, plus 1e-9 of the larger. Default: round-off."),
        "parameters": Key(Named(NUMBER), "Name to number, or to a formula of other parameters."),
        "definitions": Key(Named(FORMULA), "Name to formula."),
        "tables": Key(Named(TABLE, reserved=(*RESERVED, "prev", "delayed")), "Name to data, called as a function."),
        "name": Key(TEXT, "The title of the report."),
        "description": Key(TEXT, "Text for the report."),
        "$schema": Key(TEXT, "For editors: the path of this schema."),
        "events": Key(ListOf(EVENT, limits.EVENTS, may_be_empty=True), "What happens, or must hold, at instants."),
        "unknowns": Key(Named(UNKNOWN, limits.UNKNOWNS), "Name to a quantity that is chosen once."),
    },
)
ALL_KEYS = sorted({key for entry in (PROBLEM, STATE, TERM, CONTROL, UNKNOWN, TABLE, EVENT) for key in entry.keys})
