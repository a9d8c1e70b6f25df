"""Files as they really come: several series, gaps, notes, typical years, and the problem's one clock."""

import base64
import random
import re
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from helpers.random_exports import random_export
from helpers.seeds import seeds

from vdp_mpi import Problem, ProblemError, solve

BUYER = {"horizon": 4, "steps": 4, "controls": {"u": {"values": [0, 1]}}, "running_cost": "(p(t) - 2.5)*u"}


def read(text, problem=None, **entry):
    Path("data.csv").write_text(text, encoding="utf-8")
    return Problem.from_dict(BUYER | {"tables": {"p": {"file": "data.csv"} | entry}} | (problem or {}))


def rows(problem, name="p"):
    table = problem.to_dict()["tables"][name]
    return dict(zip(table["at"], table["values"]))


def hourly(first, values, spelling="%Y-%m-%d %H:%M"):
    times = (datetime.fromisoformat(first) + timedelta(hours=k) for k in range(len(values)))
    return "".join(f"{time:{spelling}},{value}\n" for time, value in zip(times, values))


def test_any_mix_of_habits_gives_the_series_that_was_written():
    for seed in seeds(0, 400):
        text, entry, truth = random_export(random.Random(seed))
        found = rows(read(text, {"start": "2025-01-14T20:00Z", "unit": "hours"}, **entry))
        assert {hour: found.get(hour) for hour in truth} == truth and len(found) <= len(truth) + 2, seed
        if entry.pop("rows", None):
            with pytest.raises(ProblemError, match=r'(?s)several series.*"rows"'):
                read(text, **entry)


@pytest.mark.parametrize("zone", ["BZN|FR", "north;south"])
def test_a_mark_within_a_name_is_no_delimiter(zone):
    assert rows(read(f"t,zone,price\n0,{zone},1.5\n4,{zone},2\n", column="price")) == {0: 1.5, 4: 2}
    assert rows(read("t|zone|area|price\n0|a|b|1,5\n4|a|b|2,5\n", column="price")) == {0: 1.5, 4: 2.5}


@pytest.mark.parametrize("heading", ["Day Ahead Price (Eur)", "Day-ahead price （EUR）", "day_ahead_price_(eur)"])
def test_a_heading_is_found_however_its_words_are_joined(heading):
    assert rows(read(f"t,other,{heading}\n0,7,1\n4,7,2\n", column="Day-ahead Price (EUR)")) == {0: 1, 4: 2}


def test_a_typical_year_is_read_in_its_own_order_and_in_the_year_of_the_start():
    text = hourly("1999-01-31 20:00", range(4)) + hourly("1985-02-01", range(4, 676)) + hourly("2004-03-01", [676])
    problem = read(text, unit="hours")
    assert rows(problem) == {k: k for k in range(677)} and "typical-year" in problem.warnings[0]
    assert rows(read(text, {"start": "2031-02-01", "unit": "hours"}))[0] == 4


def test_records_of_several_years_are_no_typical_year():
    text = hourly("2021-01-10", range(9)) + hourly("2022-02-10", range(9))
    assert max(rows(read(text, unit="hours"))) == 396 * 24 + 8


SENSORS = [("in", "00:00", 20), ("out", "00:20", 3), ("in", "01:05", 20.5), ("out", "01:10", 2), ("in", "02:00", 21)]


def test_sensors_that_never_share_an_instant_are_not_merged_in_silence():
    def text(heading, records):
        return f"when,value,{heading}\n" + "".join(f"2025-01-14 {t},{value},{name}\n" for name, t, value in records)

    with pytest.raises(ProblemError, match=r"""(?s)column 'where' tells apart.*"rows": \{"where": "in"\}"""):
        read(text("where", sorted(SENSORS)), unit="hours")
    assert '"rows"' in read(text("where", SENSORS), unit="hours").warnings[0]
    both = read(text("where", sorted(SENSORS)), unit="hours", rows={"Where": ["in", "OUT"]})
    assert len(rows(both)) == 5 and not both.warnings
    with pytest.raises(ProblemError, match=r"(?s)no row has 'inn' in the column 'where'.*mean 'in'"):
        read(text("where", SENSORS), unit="hours", rows={"where": "inn"})


def test_a_flag_or_a_tariff_does_not_make_two_series():
    text = "t,p,quality,tariff\n" + "".join(f"{k},{k % 5},{'AB'[k % 2]},{'LHL'[k // 8]}\n" for k in range(24))
    assert not read(text).warnings


@pytest.mark.parametrize(
    ("values", "interpolation", "filled", "warning"),
    [
        ([1, "", "-", 4, 5, 6], "linear", [1, 2, 3, 4, 5, 6], "length 2 .*from 1 to 3 .line 2.*straight"),
        ([1, "", "-", 4, 5, 6], "hold", [1, 1, 1, 4, 5, 6], "length 2 .*held"),
        (["unknown", 2, 3, 4, 5], "hold", [2, 2, 3, 4, 5], "length 1 .*from 0 to 1.*nearest"),
        ([1, 2, 3, 4, "-", "-"], "hold", [1, 2, 3, 4, 4, 4], None),
        ([1, 2, 3, 4, "-", "-"], "linear", [1, 2, 3, 4, 4, 4], "length 2 .*nearest"),
        ([1, 2, 3, 4, 5, "", 7], "linear", [1, 2, 3, 4, 5, 6, 7], None),
    ],
)
def test_a_gap_is_bridged_and_warned_of_only_if_it_is_read(values, interpolation, filled, warning):
    problem = read(hourly("2025-01-14", values), unit="hours", interpolation=interpolation)
    assert list(rows(problem).values()) == filled
    assert re.search(warning, problem.warnings[0]) if warning else not problem.warnings


def test_rows_that_are_missing_from_a_log_are_a_gap_and_a_placeholder_is_pointed_out():
    text = hourly("2025-01-14", [1, 2]) + hourly("2025-01-14 05:00", range(20))
    assert "length 3 hours" in read(text, {"unit": "hours"}).warnings[0]
    assert not read(text, {"unit": "hours", "start": "06:00"}).warnings
    assert "-999 is read as a number" in read("0,1\n2,-999\n4,3").warnings[0]


def test_the_hour_that_summer_time_skips_may_be_listed_without_a_value():
    spring = read(hourly("2024-03-31", [0, 1, "", 2, 3, 4]), {"start": "2024-03-31 03:00", "unit": "hours"})
    assert rows(spring) == {k - 2: k for k in range(5)} and len(spring.warnings) == 1
    assert rows(read(hourly("2024-03-17", [0, 1, "", 3, 4]), unit="hours")) == {k: k for k in range(5)}
    assert max(rows(read("time (UTC),p\n" + hourly("2024-03-31", [0, 1, "", 3, 4]), unit="hours"))) == 4


def test_a_day_and_a_month_are_told_apart_only_where_something_shows_them():
    one_day, days = hourly("2025-04-09", range(5), "%d/%m/%Y %H:%M"), "03/04/2025,1\n04/04/2025,2\n"
    assert rows(read(one_day, unit="hours")) == {k: k for k in range(5)}
    assert rows(read(one_day, {"start": "2025-04-09 02:00", "unit": "hours"}))[0] == 2
    assert list(rows(read("day (MM/DD/YYYY),p\n" + days, unit="days"))) == [0, 31]
    over_midnight = read(hourly("2025-04-09 22:00", range(5), "%m/%d/%Y %H:%M"), unit="hours")
    assert max(rows(over_midnight)) == 4 and "month first" in over_midnight.warnings[0]
    for text, start in (days, 0), (one_day, "2025-06-01"), (one_day, "09/04/2025"):
        with pytest.raises(ProblemError, match="could go either way"):
            read(text, {"start": start, "unit": "hours"})


def test_a_heading_comes_before_a_count_of_columns():
    assert rows(read("t,3,2\n0,5,6\n", column=2)) == {0: 6}
    assert rows(read("0,2,6\n1,3,7\n", column=2)) == {0: 2, 1: 3}
    assert rows(read("# t a b\n0,5,6\n", column="b")) == {0: 6}
    assert rows(read("p,t\n5,0\n", column="p")) == rows(read("p,t\n５,00:00\n", unit="days")) == {0: 5}
    with pytest.raises(ProblemError, match="from 1 to 2"):
        read("0,1\n", column=3)


def test_a_last_row_without_an_argument_is_left_out_with_a_warning():
    problem = read("t,p\n0,1\n4,2\n,3\n")
    assert rows(problem) == {0: 1, 4: 2} and "total" in problem.warnings[0]


def two_tables(start, a, b, **more):
    tables = {name: {"at": at, "values": [1] * len(at), "outside": 0} for name, at in zip("pq", (a, b))}
    return Problem.from_dict(BUYER | {"start": start, "unit": "hours", "tables": tables} | more)


@pytest.mark.parametrize(
    ("start", "a", "b", "times"),
    [
        ("2025-05-12T08:00+10:00", ["2025-05-11T23:00Z"], ["2025-05-12T07:30+10:00"], [1, -0.5]),
        ("2025-05-12 08:00", ["2025-05-12T09:00+02:00"], ["2025-05-13 08:00"], [1, 24]),
        ("08:00", ["2025-05-12 08:00"], ["2025-05-13 10:00"], [0, 26]),
        ("08:00", ["2025-05-11 23:00", "2025-05-12 12:00"], ["06:00"], [-9, -2]),
        ("02:00", ["22:00", "03:00"], ["01:00"], [-4, -1]),
        ("2025-10-26 04:00", ["2025-10-26T01:00+02:00", "2025-10-26T03:00+01:00"], ["2025-10-26 05:00"], [-4, 1]),
    ],
)
def test_every_table_is_placed_on_the_clock_of_the_start(start, a, b, times):
    for more in {}, {"unknowns": {"k": {"values": [1]}}}:
        problem = two_tables(start, a, b, **more)
        again = Problem.from_dict(problem.to_dict())
        assert [min(rows(again, name)) for name in "pq"] == times
        assert len(problem.warnings) == (("T" in a[0]) != ("T" in b[0]))  # only one of them has offsets


def test_a_numeric_start_is_warned_of_where_a_clock_seems_to_be_meant():
    assert '"start"' in two_tables(0, ["2025-05-12T08:00Z"], ["2025-05-12T10:00Z"]).warnings[0]
    assert not two_tables(0, ["2025-05-12T08:00Z"], ["2025-05-12T10:00+02:00"]).warnings
    assert '"12:00"' in two_tables(12, ["00:00", "23:00"], ["00:00"]).warnings[0]
    assert not two_tables(12, ["12:00", "23:00"], ["12:00"]).warnings


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"start": "08:00"}, "no offset from UTC, and the tables p and q have different ones"),
        ({"start": "08:00", "unit": None}, 'no unit of time\nAdd "unit"'),
        ({"start": "2025-02-30"}, "no such day"),
        ({"tables": {"p": {"at": ["08:00"], "values": [1], "unit": "days"}}}, "the problem's is hours"),
    ],
)
def test_a_clock_that_is_in_doubt_is_refused(more, message):
    with pytest.raises(ProblemError, match=message):
        two_tables(**{"start": 0, "a": ["2025-05-12T08:00Z"], "b": ["2025-05-12T10:00+02:00"]} | more)


def test_the_trajectory_and_the_report_show_the_timestamps():
    problem = read(hourly("2025-01-14 20:00", range(8), "%Y-%m-%dT%H:%M+01:00"), {"start": "22:00", "unit": "hours"})
    result = solve(problem, out="run", backend="numpy")
    lines = Path("run/trajectory.csv").read_text().splitlines()
    assert (lines[1], lines[-1]) == ("0.0,1.0,2025-01-14T22:00+01:00", "4.0,,2025-01-15T02:00+01:00")
    assert solve(problem, guess="run/trajectory.csv", method="search", backend="numpy").cost == result.cost
    page = result._repr_html_()
    assert "2025-01-15T02:00+01:00" in page and b"23:00" in base64.b64decode(re.search('base64,([^"]*)', page)[1])
