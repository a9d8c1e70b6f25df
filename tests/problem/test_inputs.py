import json
import re
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
from helpers.jobs import OSCILLATOR, run, write

from vdp_mpi import Problem, ProblemError, solve
from vdp_mpi.discrete import lower
from vdp_mpi.problem.schema import schema_text

CLEAN = OSCILLATOR | {"name": "café “x” // it's, ]"}
TEXT = json.dumps(CLEAN, indent=2, ensure_ascii=False)


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
        *(TEXT.replace("\n", end).encode() for end in ["\r\n", "\r", ", \n".strip(",")]),
        ("// it's a note\n# another\n" + TEXT.replace('"x^2"', '"x^2" /* "end" */').replace("1\n", "1,\n")).encode(),
        TEXT.replace('"horizon"', '" Horizon "').replace("running_cost", "Running Cost").encode(),
        TEXT.replace('"horizon"', "horizon").replace('"steps"', "'steps'").replace('"x^2"', "“x^2”").encode(),
        TEXT.replace(" -1,", "\xa0−1,").replace('"steps"', "“steps”").encode(),
    ],
)
def test_a_file_as_people_write_it_reads_like_a_clean_one(data):
    Path("p.json").write_bytes(data)
    assert Problem.from_file("p.json").to_dict() == CLEAN


def test_quoted_numbers_and_choices_in_any_case():
    problem = Problem.from_dict(OSCILLATOR | {"horizon": " 4 ", "steps": 6.0, "substeps": "2", "scheme": " MidPoint"})
    assert (problem.horizon, problem.steps, problem.substeps, problem.scheme) == (4, 6, 2, "midpoint")


def test_cyrillic_names_in_a_windows_code_page_are_read_with_a_warning():
    text = json.dumps(OSCILLATOR | {"description": "Температура печи и частота переключений"}, ensure_ascii=False)
    Path("p.json").write_bytes(text.encode("cp1251"))
    problem = Problem.from_file("p.json")
    assert problem.to_dict() == json.loads(text) and "cp1251" in problem.warnings[0]


def state(**entry):
    return {"states": {"x": {"initial": 0} | entry}}


def control(**entry):
    return {"controls": {"u": entry}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminal_cots": 1}, "unknown key 'terminal_cots'.*Did you mean 'terminal_cost'"),
        ({"Steps": 3}, "'steps' is given twice"),
        ({"running_cost": "x + 0.1*U"}, r"running_cost: unknown name 'U'\n    x \+ 0.1\*U\n {12}\^\n.*mean 'u'"),
        ({"running_cost": "2x"}, r"missing before 'x'.*Write \*"),
        ({"running_cost": "x(t)"}, "'x' is not a function"),
        ({"running_cost": "0,5*x"}, "decimals with a point"),
        ({"running_cost": "sin(x"}, "not closed"),
        ({"running_cost": "__import__('os')"}, "unknown function"),
        ({"terminal_cost": "u"}, "terminal_cost: 'u' is a control"),
        ({"definitions": {"d": "u"}, "terminal_cost": "d"}, "'d' depends on a control"),
        ({"constraints": ["x = 1"]}, r"constraints\[0\].*Write =="),
        ({"constraints": ["x - 1"]}, "is not a condition"),
        ({"parameters": {"a": "b", "b": "2*a"}}, "cycle: a → b → a"),
        ({"parameters": {"a": "T"}, "horizon": "a"}, "cycle"),
        ({"parameters": {"x": 1}}, "'x' is in states too"),
        ({"parameters": {"t": 1}}, "reserved"),
        ({"steps": 2.5}, "steps: 2.5 will not do.*whole number"),
        ({"steps": True}, "steps: expected a number"),
        ({"horizon": float("nan")}, "not a finite number"),
        (state(integrand="u", derivative="u"), "either 'integrand', or 'terms'.*has 'integrand' and"),
        (state(integrand="u", order=0.5), "'order' goes with 'derivative'"),
        (state(integrand="u", kernel="x"), "kernel: 'x' is a state"),
        (state(derivative="delayed(u, x)"), "has no limit.*third argument"),
        (state(derivative="delayed(u, x, t)"), "longest lag of delayed must be a constant"),
        (state(derivative="delayed(u, -1)"), "the lag of delayed is -1.*not negative"),
        (state(derivative="delayed(u, 1 - t)"), "derivative: a lag of delayed is -2.33333 at t = 3.33333.*max"),
        (state(derivative="delayed(u)"), r"cannot take 1 argument.*delayed\(x, 1\)"),
        (state(integrand="delayed(u, t)"), "upper end of an integral.*Write s"),
        (state(derivative="delayed(x, x, 3)") | {"steps": 5000}, "ranges over 3,751 points"),
        ({"terminal_cost": "delayed(u, 0)"}, "is a control"),
        ({"running_cost": "peak(x)"}, "covers the whole horizon.*terminal_cost"),
        ({"definitions": {"d": "integral(u)"}, "constraints": ["d < 1"]}, "'d' covers the whole horizon"),
        ({"terminal_cost": "peak(integral(u))"}, "covers the whole horizon"),
        ({"running_cost": "caputo(x, 0.5)"}, "a state that has a 'derivative'"),
        (state(derivative="u - caputo(x, 1)"), "below 1, the order.*highest derivative"),
        (state(derivative="u - caputo(x, 0.5)", initial="cos(t)"), "initial: caputo reads this state.*a constant"),
        ({"events": [{"at": 1, "cost": "x"}]}, "at: 1 is not the start.*steps fit: 4, 8, 12.*6 steps with 2 substeps"),
        ({"events": [{"at": "pi", "cost": "x"}]}, "No usual number of steps"),
        ({"events": [{"at": [2, 5], "cost": "x"}]}, "5 lies outside the horizon.*from 0 to 4"),
        ({"events": [{"at": [2, 2], "cost": "x"}]}, "2 is given twice"),
        ({"events": [{"at": 2}]}, r"events\[0\]: nothing happens"),
        ({"events": [{"at": 4, "cost": "u"}]}, "cost: 'u' is a control.*No control acts at T"),
        ({"events": [{"at": 2, "jump": {"X": 1}}]}, "'X' is not a state.*mean 'x'"),
        ({"events": [{"at": 2, "cost": 1}] * 101}, "more than 100 entries"),
        (state(derivative="caputo(x, 0.5)") | {"events": [{"at": 2, "jump": {"x": 1}}]}, "a jump and caputo"),
        (control(values=[0, 1], min_dwell=[1]), "min_dwell: it has 1 entries, and 'values' has 2.*null"),
        (control(min=0, max=1, levels=2, max_dwell=[1, 2]), "a list goes with 'values'"),
        (control(values=[0, 1], min_dwell=2, max_dwell=[None, 1]), "value 1, min_dwell 2 is above max_dwell 1"),
        ({"unknowns": {"n": {"values": [4]}}, "steps": "n"}, "steps: 'n' is an unknown, which cannot stand here"),
        ({"unknowns": {"d": {"values": [0]}}, "horizon": "d"}, "with d = 0: horizon: 0 will not do"),
        ({"unknowns": {"a": {"min": 0, "max": 1, "levels": 2000}}}, "2,000 levels, and the limit is 1,000"),
        ({"substeps": "auto", "scheme": "discrete"}, '"auto" and "scheme": "discrete" cannot go together'),
        ({"start": 1e18}, "start: 1e.18 is so large"),
        (state(derivative="u", initial="1/t"), "initial: it is not finite at t = 0"),
        (state(integrand="b") | {"definitions": {"a": "t", "b": "a*s"}}, "'a' has t and no s.*Write s"),
        (control(min=0, max=1, levels="auto"), "needs a positive max_rate"),
        (control(min=1, max=0, levels=2), "no range"),
        (control(values=[0], levels=2), "either 'values', or"),
        (
            {"tables": {"p": {"at": [0, 2], "values": [1, 2]}}, "running_cost": "p(t)"},
            "'p' is asked for 3.33333, but covers 0 to 2",
        ),
        (
            {"tables": {"p": {"at": [0, 2], "values": [1, 2]}}} | state(kernel="p(t-s)", integrand="u"),
            "'p' is asked for",
        ),
        ({"tables": {"p": {"at": [0, 2], "values": [1, 2]}}, "terminal_cost": "p(T)*x"}, "'p' is asked for 4"),
        ({"tables": {"p": {"at": [0, 0], "values": [1, 2]}}}, r"at\[0\] and at\[1\] give two values"),
        ({"steps": 10**9}, "from 1 to 10,000"),
        ({"steps": 1000, "substeps": 1000}, "steps × substeps"),
        (control(min=0, max=1, levels="auto", max_rate=1e-12), "levels"),
        (control(min=0, max=1, levels=10**5, max_switches=2), "too many cases"),
        (state(kernel="t*s", integrand="u") | {"steps": 10_000}, "too many pairs"),
        ({"terminal_cost": "(" * 500 + "x" + ")" * 500}, "nested more than 100"),
        ({"terminal_cost": "-" * 5000 + "x"}, "nested more than 100"),
        ({"parameters": {f"a{k}": f"a{k + 1}" for k in range(900)}}, "nested more than 100"),
        ({"terminal_cost": "+".join(f"x^{k}" for k in range(3000))}, "too large"),
    ],
)
def test_an_error_names_its_place_cause_and_cure(change, message):
    with pytest.raises(ProblemError, match=re.compile(message, re.DOTALL)):
        lower(Problem.from_dict(OSCILLATOR | change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"steps": 1, "steps": 2}', "'steps' is given twice"),
        ('{\n"steps": 1\n"horizon": 2}', "line 3: this is not JSON"),
        ('{"values": [1,, 2]}', "line 1"),
        ("", "empty"),
        ("[" * 100_000, "nested too deeply"),
        ("[1]", "expected an object"),
        (" " * (16 * 2**20 + 1), "larger than 16 MiB"),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused(text, message):
    Path("p.json").write_text(text)
    with pytest.raises(ProblemError, match=message):
        Problem.from_file("p.json")


def test_bad_input_is_said_once_under_mpi_and_leaves_nothing():
    code, out, err = run(write(OSCILLATOR | {"running_cost": "volts"}), ranks=3)
    assert (code, out, err.count("unknown name 'volts'")) == (2, "", 1) and not Path("results").exists()


def test_a_setting_replaces_a_value_that_is_wrong_in_the_file():
    wrong = OSCILLATOR | {"Scheme": "rk4", "steps": [], "parameters": {"a": True}, "terminal_cost": "a*x^2"}
    mended = solve(wrong, set={"scheme": "euler", "steps": 6, "a": 1}, backend="numpy")
    assert mended.cost == solve(OSCILLATOR, backend="numpy").cost


def test_levels_that_cannot_move_are_warned_of():
    assert "can never move" in solve(OSCILLATOR | control(values=[0, 1], max_rate=0.1), backend="numpy").warnings[0]


def table(text, encoding="utf-8", **entry):
    Path("data.csv").write_bytes(text.encode(encoding))
    found = Problem.from_file(write(OSCILLATOR | {"tables": {"p": {"file": "data.csv"} | entry}})).to_dict()["tables"][
        "p"
    ]
    return dict(zip(found["at"], found["values"]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "t,prix €\n0,1.5\n1,-2\n2.5,1000\n",
        "t;prix\r\n0;1,5\r\n1;-2\r\n2,5;1.000,0\r\n",
        "t\tprix\r0\t1,5\r1\t-2\r2,5\t1E+03",
        "sep=;\nPrices, 2024;\n\nt;p\n2.5;1000\n;\n0;1.5\n1;-2\n1;-2\n\n",
        "0,1.5\n1,-2\n2.5,1e3",
        '"t","p"\n"0","1,5"\n"1","-2"\n"2,5","1000"\n',
        ",t,p,\n,0, 1.5 ,\n,1,-2,\n,2.5,1000,\n",
        "2024\nt p\n0 1.5\n1 -2\n2.5 1000\n",
    ],
)
def test_a_table_as_spreadsheets_save_it(text, encoding):
    assert table(text, encoding) == {0: 1.5, 1: -2, 2.5: 1000}


def test_a_column_is_found_by_name_above_a_row_of_units():
    assert table("t,a, Price \ns,m,EUR\n0,,5\n1,2,6\n", column="price") == {0: 5, 1: 6}
    assert table("t,2023,2024\n0,1,5\n", column="2024") == {0: 5}
    assert table("t;p\n0;1.234\n", decimal=",") == {0: 1234}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,p\n,1\n1,2\n", "line 2: the argument is missing"),
        ("t,p\n0,1\nnote,\n1,2\n", "line 3: 'note' is not a number"),
        ("t,p\n0,1\n1O,2\n", "line 3: '1O' is not a number"),
        ("t,p\n0,on\n1,off\n", "line 2: 'on' is not a number.*\n.*wrong column"),
        ("t,p\nO,1\n1,2\n", "line 2: 'O' is not a number"),
        ("t,p\n0,1\n1,2O\n", "line 3: '2O' is not a number"),
        ("t,p\n0,1\n1,2\n0,3\n", "line 2 and line 4 give two values"),
        ("t,p\n0,1,5\n1,2,5\n", "line 2: it has 3 cells"),
        ("t;p\n0;1.234\n", "line 2: 1.234 may have a decimal mark or"),
        ("t;p\n0;1.5\n1;2,5\n", "line 3: '2,5' is not a number"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_line(text, message):
    with pytest.raises(ProblemError, match=message):
        table(text)


def test_the_schema_is_in_step_with_the_reader():
    text = files("vdp_mpi").joinpath("schema.json").read_text()
    assert text == schema_text(), "Run python -m vdp_mpi.problem.schema"
    schema = json.loads(text)
    for example in files("vdp_mpi").joinpath("examples").iterdir():
        jsonschema.validate(json.loads(example.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(OSCILLATOR | state(order=2, integrand="u"), schema)
