"""Tables as a meter or a market exports them."""

from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR

from vdp_mpi import Problem, ProblemError


def read(text, start=0, **entry):
    Path("data.csv").write_text(text, encoding="utf-8")
    return Problem.from_dict(OSCILLATOR | {"start": start, "tables": {"p": {"file": "data.csv"} | entry}})


def rows(problem):
    table = problem.to_dict()["tables"]["p"]
    return list(zip(table["at"], table["values"]))


@pytest.mark.parametrize(
    "times",
    [
        ["2024-02-28 23:00", "2024-02-29 00:30", "2024-02-29 02:00"],
        ["2024-03-31T00:00:00+01:00", "2024-03-31T01:30:00+01:00", "2024-03-31T04:00:00+02:00"],
        ["2024-10-27T02:00+0200", "2024-10-27T02:30+0100", "2024-10-27T03:00:00.000Z"],
        ["31.12.2023 23:00", "01.01.2024 00:30", "01.01.2024 02:00"],
        ["01.03.2024 23:00 - 02.03.2024 00:30", "02.03.2024 00:30 - 02.03.2024 02:00", "02.03.2024 02:00"],
        ["3/12/2024 11:00 PM", "3/13/2024 12:30 AM", "3/13/2024 2:00 AM"],
        ["12/03/24 23:00", "13/03/24 00:30", "13/03/24 02:00"],
        ["31-Dec-23 23:00", "1 January 2024 00:30", "Jan 1, 2024 2:00 AM"],
        ["2024-03-01 21:00-22:30", "2024-03-01 22:30-24:00", "2024-03-02 00:00-01:30"],
        ["23:00", "00:30", "02:00"],
        ["21:00-22:30", "22:30-24:00", "24:00"],
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_dates_and_clock_times_count_from_the_earliest(times, newest_first):
    lines = [f"{time};{value}" for time, value in zip(times, ["1,5", "2", "-3"])]
    text = "\n".join(["Export of 2024", "time;price", *(reversed(lines) if newest_first else lines)])
    assert rows(read(text, start=10, unit="hours")) == [(10, 1.5), (11.5, 2), (13, -3)]
    assert rows(read(text, unit="minutes"))[-1] == (180, -3)


def test_the_argument_may_stand_beside_other_columns():
    text = "meter,Date,Time,kW,price\nA7,2024-05-01,23:00,1,5\nA7,2024-05-02,01:00,2,6\n"
    assert rows(read(text, argument="date", column="price", unit="hours")) == [(0, 5), (2, 6)]
    assert rows(read(text, argument="Time", unit="hours")) == [(0, 1), (2, 2)]
    assert rows(read("price;hour\n5,5;0\n6;1\n", argument="hour")) == [(0, 5.5), (1, 6)]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", [0, 1, 3, 4, 5]), ("2024-10-27", [0, 1, 2, 2, 3])])
@pytest.mark.parametrize("order", [1, -1])
def test_local_times_across_a_change_of_summer_time_are_read_with_a_warning(day, hours, order):
    problem = read("".join([f"{day} {hour:02}:00,{k}\n" for k, hour in enumerate(hours)][::order]), unit="hours")
    assert rows(problem) == [(k, k) for k in range(5)] and "summer time" in problem.warnings[0]


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        ("day,p\n2024-01-01,1\n", {}, 'no unit is given\nGive the table the "unit"'),
        ("00:00,1\n12:00,2\n06:00,3\n18:00,4", {"unit": "days"}, "where midnight falls"),
        ("18:00,1\n08:00,2", {"unit": "days"}, "where midnight falls"),
        ("24-03-13,1\n24-03-14,2", {"unit": "days"}, "the day and the year could go either way"),
        ("1:00 PM,1\n37:00 PM,2", {"unit": "days"}, "line 2.*is not a time"),
        ("t,p\n0,ca. 1\n1,2\n", {}, "line 2: 'ca. 1' is not a number"),
        ("t,p\n0,1\n", {"unit": "days"}, "these arguments are numbers"),
        ("03/04/2024,1\n03/05/2024,2\n", {"unit": "days"}, "line 1.*could go either way"),
        ("2023-02-28,1\n2023-02-29,2\n", {"unit": "days"}, "line 2: there is no such day"),
        ("2024-01-01 00:00Z,1\n2024-01-01 01:00,2\n", {"unit": "days"}, "line 2.*has no offset"),
        ("2024-01-01 00:00,1\ntotal,2\n2024-01-01 01:00,1", {"unit": "days"}, "line 2: 'total' is not a time like"),
        ("2024-01-02 02:00,1\n2024-01-02 02:00,2\n", {"unit": "days"}, "two values"),
        ("site,hour,p\nA,0,1\nA,1,2\n", {}, '"argument"'),
        ("p,hour,day\n5,0,1\n6,1,1\n", {"column": "p"}, '"argument"'),
        ("p,hour\n5,0\n6,1\n", {"argument": "hours"}, "no column is called 'hours'.*mean 'hour'"),
    ],
)
def test_what_could_be_misread_is_refused(text, entry, message):
    with pytest.raises(ProblemError, match=f"(?s){message}"):
        read(text, **entry)
