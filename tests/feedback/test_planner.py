"""Planning again and again, against brute force on the whole problem from its first start."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ROOT
from helpers.random_features import FEATURES, random_features, with_a_past
from helpers.random_histories import metered_history, some_measured
from helpers.seeds import seeds
from helpers.small_problems import TANK
from oracles.brute_after import BruteAfter

import vdp_mpi
from vdp_mpi import Planner, ProblemError
from vdp_mpi.kernels import build

pytestmark = pytest.mark.usefixtures("one_replay_grid")
KINDS = len(FEATURES) + 2


def random_problem(seed, without):
    has_past = seed % KINDS >= len(FEATURES)
    problem = with_a_past(seed) if has_past else random_features(seed, 36, without=["unknowns", *without])
    if problem["steps"] == 1:
        pytest.skip("no step can pass")
    return problem


def check_loop(planner, whole, applied, rng, restart=lambda planner: planner):
    """Let the steps pass, with measurements, and hold the next plan against brute force on the `whole` problem."""
    measured = {step + 1: some_measured(whole, rng) for step in range(len(applied))}
    brute = BruteAfter(whole, applied, measured)
    try:
        for step, values in enumerate(applied):
            planner.advance(dict(zip(whole["controls"], values)), measured[step + 1])
            planner = restart(planner)
    except ProblemError as error:
        assert "is not finite" in str(error) and brute.optimum == np.inf
        return
    plan = planner.plan()
    assert plan.times[0] == pytest.approx(brute.now) and planner.time == pytest.approx(brute.now)
    assert (np.inf if plan.cost is None else plan.cost) == pytest.approx(brute.optimum, 1e-7, 1e-8)


def history_for(problem, rng):
    applied = metered_history(problem, rng)
    if applied is None:
        pytest.skip("no control keeps the rules")
    return applied


@pytest.mark.parametrize("seed", seeds(112, KINDS // 2))
def test_a_plan_to_a_fixed_end_agrees_with_brute_force(seed):
    problem, rng = random_problem(2 * seed, []), np.random.default_rng(seed)
    planner = Planner(problem, receding=False, backend="numpy", work_limit=None if seed % 2 else 20)
    check_loop(planner, problem, history_for(problem, rng), rng)


@pytest.mark.parametrize("seed", seeds(208, KINDS))
def test_a_receding_plan_agrees_with_brute_force_on_a_longer_problem(seed):
    """Totals and switches are left out, since each plan counts them anew."""
    whole, rng = random_problem(seed, ["totals", "algebraic"]), np.random.default_rng(seed)
    for control in whole["controls"].values():
        control.pop("max_switches", None)
    applied = history_for(whole, rng)
    steps = whole["steps"] - len(applied)
    window = whole | {"steps": steps, "horizon": f"{whole['horizon']}*{steps}/{whole['steps']}"}
    check_loop(Planner(window, backend="numpy"), whole, applied, rng)


def test_a_planner_that_is_not_disturbed_keeps_to_its_plan():
    problem = OSCILLATOR | {"controls": {"u": {"values": [-1, 0, 1], "min_dwell": 1.2, "max_switches": 2}}}
    planner, applied = Planner(problem, receding=False, backend="numpy"), []
    for _ in range(6):
        applied.append(planner.plan().controls["u"][0])
        planner.advance(applied[-1])
    assert vdp_mpi.simulate(problem, {"u": applied}).cost == pytest.approx(BruteAfter(problem, [], {}).optimum)
    for call in planner.plan, lambda: planner.advance(0):
        with pytest.raises(ProblemError, match="All 6 steps have passed"):
            call()


def test_new_parameters_and_forecasts_act_on_the_future_alone():
    planner = Planner(TANK, backend="numpy")
    planner.advance(0.7), planner.advance(0.4)
    planner.update(set={"gain": 0.6, "fading": 2}, tables={"sun": ([2, 6], [0.3, 0.7])})
    planner.advance(0.9)
    state = {
        "kernel": "1/(1 + where(s < 2, 0.5, 2)*(t-s))",
        "integrand": "where(s < 2, u + 0.1, 0.6*u + 0.1 + 0.1*min(s, 6)) - 0.3*x",
    }
    whole = TANK | {"horizon": 7, "steps": 7, "states": {"x": {"initial": 1} | state}}
    assert planner.plan().cost == pytest.approx(BruteAfter(whole, [0.7, 0.4, 0.9], {}).optimum, 1e-8)


@pytest.mark.parametrize("kind", ["datetime", "datetime64", "Series"])
def test_a_forecast_with_timestamps_is_placed_on_the_problems_clock(kind):
    planner = Planner(TANK | {"start": "2025-01-14T08:00", "unit": "hours"}, backend="numpy")
    planner.advance(0.7)
    at, values = np.array(["2025-01-14T09:00", "2025-01-14T13:00"], "datetime64[m]"), [0.1, 0.5]
    data = pytest.importorskip("pandas").Series(values, at) if kind == "Series" else (at, values)
    planner.update(tables={"sun": (at.tolist(), values) if kind == "datetime" else data})
    whole = TANK | {"horizon": 5, "steps": 5, "tables": {"sun": {"at": [0, 1, 5], "values": [0.1, *values]}}}
    assert planner.plan().cost == pytest.approx(BruteAfter(whole, [0.7], {}).optimum, 1e-8)


def test_a_forecast_at_each_step_adds_nothing_to_the_memory_but_its_step():
    planner = Planner(TANK, backend="numpy")
    for step in range(5):
        planner.update(set={"gain": 1 + step}, tables={"sun": ([step, step + 4], [0.2, 0.1 * step])})
        planner.advance(0.5)
    assert [memory.cells for memory in planner._loop.log.memories] == [5]


def test_the_unknowns_of_the_first_plan_stay():
    problem = TANK | {"parameters": {"fading": 0.5}, "unknowns": {"gain": {"values": [0.2, 0.5, 3]}}}
    planner = Planner(problem, receding=False, backend="numpy")
    first = planner.plan()
    planner.advance(0.3, {"x": -9})
    chosen = TANK | {"parameters": {"fading": 0.5} | first.unknowns}
    assert first.unknowns != {"gain": 3}
    assert planner.plan().cost == pytest.approx(BruteAfter(chosen, [0.3], {1: {"x": -9}}).optimum)


def test_a_plan_can_be_queried_and_reported():
    planner = Planner(TANK, receding=False, backend="numpy")
    planner.advance(0.7, {"x": 1.1})
    plan = planner.plan()
    for value in 1, 0.4:
        assert plan.query([value]).value == pytest.approx(BruteAfter(TANK, [0.7, value], {1: {"x": 1.1}}).optimum)
    plan.report("plan.html")
    assert f"{plan.cost:.10g}" in Path("plan.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("receding", [True, False])
@pytest.mark.parametrize("limit", [{"work_limit": 0.05}, {"method": "full"}])
def test_later_plans_compile_nothing(receding, limit, monkeypatch):
    planner = Planner(TANK, receding, set={"steps": 14}, backend="c", **limit)
    for step in range(6):
        planner.advance(0.9 * planner.plan().controls["u"][0], {"x": 1.05 + 0.11 * step})
        planner.update(set={"gain": 1.3 + step / 7}, tables={"sun": ([0, 5], [0.2, 0.13 * step])})
        if step == 1:
            monkeypatch.setattr(build, "_build", None)
    assert planner.plan().backend == "c"


def test_the_work_of_plans_that_are_too_short_alone_adds_up():
    """The best known, from searches of minutes, costs 1131.885."""
    path = ROOT / "vdp_mpi/examples/heatpump.json"
    planner, applied, statuses = Planner(path, receding=False, work_limit=0.15), [], []
    for _ in range(8):
        plan = planner.plan()
        statuses.append(plan.status)
        applied.append(plan.controls["on"][0])
        planner.advance(applied[-1])
    assert set(statuses[2:]) == {"feasible"}
    assert vdp_mpi.simulate(path, {"on": [*applied, *plan.controls["on"][1:]]}).cost < 1131.885 * 1.03


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda planner: planner.advance({"v": 1}), "no control called 'v'"),
        (lambda planner: planner.advance({}), "the value of u is missing"),
        (lambda planner: planner.advance(np.nan), "not a finite number"),
        (lambda planner: planner.advance(1, {"y": 1}), "no state called 'y'"),
        (lambda planner: planner.advance(1, {"x": None}), "not a finite number"),
        (lambda planner: planner.update(set={"gian": 1}), "gain"),
        (lambda planner: planner.update(set={"steps": 8}), "the length of a step"),
        (lambda planner: planner.update(tables={"moon": ([0, 1], [0, 1])}), "no table called 'moon'"),
        (lambda planner: planner.update(tables={"sun": 3}), "not a table"),
        (lambda planner: planner.update(tables={"sun": ([0, 1], [0])}), "tables.sun"),
        (lambda planner: Planner(TANK, time_limt=1), "time_limit"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_planner_as_it_was(call, words):
    planner = Planner(TANK, receding=False, backend="numpy")
    planner.advance(0.7)
    with pytest.raises(ProblemError, match=words):
        call(planner)
    assert planner.plan().cost == pytest.approx(BruteAfter(TANK, [0.7], {}).optimum)


# The nearest miss


@pytest.mark.parametrize("limit", [{}, {"work_limit": 5}])
def test_with_no_admissible_plan_it_gives_the_nearest_miss_and_says_so(limit):
    states = {"x": {"initial": 1, "derivative": "u - 0.2*x"}}
    problem = TANK | {"states": states, "constraints": ["1 <= x <= 2"], "running_cost": "u"}
    planner = Planner(problem, backend="numpy", **limit)
    planner.advance(0, {"x": -1})

    def missed(controls):
        x = np.array(list(itertools.accumulate(controls, lambda x, u: 0.8 * x + u, initial=-1)))[1:]
        return np.maximum(1 - x, 0).sum() + np.maximum(x - 2, 0).sum(), sum(controls)

    plan = planner.plan()
    assert (plan.status, plan.cost) == ("infeasible", None)
    assert tuple(plan.controls["u"]) == min(itertools.product([0, 1], repeat=4), key=missed)
    assert "nearest miss" in plan.reason and "1 <= x <= 2" in plan.reason and plan.reason in plan.warnings
    planner.advance(1), planner.advance(1)
    assert planner.plan().status == "optimal"


def test_a_long_plan_from_beyond_a_constraint_is_proven_infeasible_at_once_and_turns_back():
    planner = Planner(ROOT / "vdp_mpi/examples/heatpump.json", receding=False, work_limit=0.2)
    planner.advance(0, {"room": 18.5})
    plan = planner.plan()
    assert plan.status == "infeasible" and sum(row.work for row in plan.statistics) < 0.05
    assert plan.controls["on"][:6].tolist() == [1] * 6


# Saving


@pytest.mark.parametrize("seed", seeds(112, KINDS // 2))
def test_a_planner_goes_on_after_a_restart_at_each_step(seed):
    def restart(planner):
        planner.save("planner.json")
        return Planner.load("planner.json")

    problem, rng = random_problem(2 * seed + 1, []), np.random.default_rng(seed)
    check_loop(Planner(problem, receding=False, backend="numpy"), problem, history_for(problem, rng), rng, restart)


def test_a_saved_planner_has_its_options_its_last_plan_and_its_tables():
    Path("sun.csv").write_text("t,sun\n0,0.1\n90,0.6\n")
    problem = TANK | {"steps": 40, "horizon": 20, "tables": {"sun": {"file": "sun.csv"}}}
    planner = Planner(problem, backend="numpy", work_limit=0.02, out="loop")
    planner.advance(0.7), planner.update(set={"fading": 2}), planner.advance(0.2, {"x": 0.9})
    planner.plan()
    Path("sun.csv").unlink()
    again = Planner.load("loop")
    for each in planner, again:
        each.advance(0.5)
    one, other = planner.plan(), again.plan()
    assert (one.controls["u"].tolist(), one.backend) == (other.controls["u"].tolist(), other.backend)
    assert one.states["x"] == pytest.approx(other.states["x"], 1e-12)


def test_functions_are_given_again_to_load():
    functions = {"loss": lambda x: 0.3 * np.asarray(x, float)}
    states = {"x": TANK["states"]["x"] | {"integrand": "gain*u + sun(s) - loss(x)"}}
    planner = Planner(TANK | {"states": states}, receding=False, functions=functions)
    planner.advance(0.7)
    planner.save("planner.json")
    with pytest.raises(ProblemError, match="Give them again"):
        Planner.load("planner.json")
    cost = Planner.load("planner.json", functions=functions).plan().cost
    assert cost == pytest.approx(BruteAfter(TANK, [0.7], {}).optimum)


def test_a_file_that_is_missing_or_damaged_is_refused():
    planner = Planner(TANK)
    planner.advance(0.625)
    planner.save("planner.json")
    text = Path("planner.json").read_text()
    for damaged in text[:-20], text.replace("0.625", "0.626"), "[]":
        Path("planner.json").write_text(damaged)
        with pytest.raises(ProblemError, match="damaged"):
            Planner.load("planner.json")
    with pytest.raises(ProblemError, match="No such file"):
        Planner.load("other.json")
