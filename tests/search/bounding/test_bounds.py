"""No bound, at any node, is above the true best below it."""

import random
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers.bounds import (
    QUICK,
    assert_in_ranges,
    bound_for,
    equipped,
    first_admissible,
    middling,
    take_step,
    tightened,
    true_costs,
    worst_excess,
)
from helpers.jobs import OSCILLATOR
from helpers.random_features import random_features
from helpers.random_feedback import KINDS, clutch, harvest, population
from helpers.random_problems import random_problem
from helpers.seeds import seeds
from helpers.wide_problems import wide_problem
from oracles import exact

import vdp_mpi
from vdp_mpi.discrete import Simulator, count_histories, lower
from vdp_mpi.search import Instance, reachable_ranges
from vdp_mpi.search.bounding import gaussians
from vdp_mpi.search.bounding.cells import Boxes
from vdp_mpi.search.bounding.lagrangian import LagrangianBound, form_of
from vdp_mpi.search.bounding.multipliers import Multipliers
from vdp_mpi.search.bounding.newton import Tuner
from vdp_mpi.search.bounding.samples import Samples, values_at
from vdp_mpi.search.bounding.tuning import LinearMultipliers
from vdp_mpi.search.incumbent import Incumbent

SEEDS = seeds(2000, 9)


def shaken(multipliers, rng):
    """Random multipliers of the same size, whose H is still positive definite."""
    linear = multipliers.linear * rng.normal(1, 1, multipliers.linear.shape)
    if multipliers.quadratic is None:
        return Multipliers.plain(linear + 0.1 * rng.normal(size=linear.shape))
    root = rng.normal(size=multipliers.quadratic.shape) * (multipliers.scale > 0)[..., None]
    size = np.abs(multipliers.linear).max(initial=0) / 10 + 1e-3
    return replace(multipliers, linear=linear, quadratic=multipliers.quadratic + size * root @ root.transpose(0, 2, 1))


@np.errstate(all="ignore")
def assert_sound(problem, costs, seed):
    """Returns the kinds of bound that were held against the costs."""
    team, discrete = equipped(problem, "c" if seed % 20 == 0 else "numpy")
    known = tightened(team, middling(discrete, costs, seed))
    form, rng = form_of(discrete), np.random.default_rng(seed)
    slack = 1e-8 * (1 + abs(min(costs.values())))  # the truth has round-off of its own
    assert_in_ranges(known.ranges, costs, known.best.cost - slack)
    bounds = list(known.offered)
    for tuned in (each for kind, each in known.bounds.items() if kind != "plain"):
        bounds.append(bound_for(tuned, form, [shaken(own, rng) for own in tuned.multipliers]))
    for bound in bounds:
        assert bound.value <= min(costs.values()) + slack
        if bound.value > -np.inf or not bound.is_dear:
            assert worst_excess(team.worker.kernel, bound, costs) <= slack
    return known.bounds.keys()


@pytest.mark.parametrize("seed", [*SEEDS, 2186, 5091])  # with modes that no history enters; with an m of -3e13
def test_tuned_and_random_multipliers_are_sound_for_the_whole_language(seed):
    assert_sound(*first_admissible(random_problem, seed), seed)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_they_are_sound_with_events_varying_delays_hidden_states_and_the_implicit_scheme(seed):
    assert_sound(*first_admissible(partial(random_features, without=["unknowns"]), seed), seed)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_tuned_and_random_multipliers_are_sound_at_wide_scales(seed):
    def exact_costs(problem):
        return {history: float(cost) for history, cost in exact.costs(problem).items()}

    assert_sound(*first_admissible(wide_problem, seed, exact_costs), seed)


@pytest.mark.parametrize("seed", seeds(3000, 5))
def test_they_are_sound_for_growth_harvests_poles_clutches_and_kinks(seed):
    kinds = assert_sound(*first_admissible(KINDS[seed % 5], seed), seed)
    assert "quadratic" in kinds or KINDS[seed % 5] in (harvest, population)  # which may have a pole in the ranges


def test_closed_forms_give_multipliers_that_hold_on_any_ranges():
    problem, costs = first_admissible(clutch, 1)
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    best, narrow = middling(discrete, costs, 2), reachable_ranges(discrete)
    wide = narrow._replace(low=narrow.low.copy(), high=narrow.high.copy())
    wide.low[:2], wide.high[:2] = -100 * narrow.magnitude[:2].max(), 100 * narrow.magnitude[:2].max()
    with np.errstate(all="ignore"):
        tuner = Tuner(wide, Simulator(wide.form.discrete)(wide.form.discrete.held(np.array(best.history))), 40, True, 0)
        tuner.start(abs(best.cost))
        list(tuner.path(lambda: best.cost))
        bound = bound_for(LagrangianBound("quadratic", [], [], wide.arrays, np.inf), wide.form, tuner.multipliers)
    assert any(isinstance(each, gaussians.Gaussians) for each in tuner.samples.values())
    assert best.cost - 0.5 * abs(best.cost) < bound.value <= min(costs.values())


def test_the_same_check_fails_if_the_minima_are_only_sampled():
    """The cost has a well too narrow for any sample, and one history passes through it."""
    states = {"x": {"initial": 0, "order": 0.7, "derivative": "u - x^3"}}
    problem = OSCILLATOR | {"steps": 5, "states": states}
    through = vdp_mpi.simulate(problem, [1, 0, 0, 0, 0]).states["x"][3]
    problem["running_cost"] += f" - 9*exp(-((x - {through})/1e-6)^2)"
    costs, (team, discrete) = true_costs(problem), equipped(problem)
    best = middling(discrete, costs, 0)
    bound, form, least = tightened(team, best).bounds["quadratic"], form_of(discrete), []
    for block, multipliers in zip(form.blocks, bound.multipliers):
        samples = Samples(bound.ranges(form), block, 500, None, np.random.default_rng(0))
        for _ in range(10):
            samples.exchange(multipliers, 1e-3)
        least.append(samples.by_group(samples.cost - multipliers.at(samples.z)).min(axis=2))
    sampled = LagrangianBound.of("quadratic", bound.ranges(form), bound.multipliers, least, bound.cutoff)
    assert worst_excess(team.worker.kernel, bound, costs) <= 0 < worst_excess(team.worker.kernel, sampled, costs) - 1


def checked_taylor_forms(seed):
    """Hold the Taylor forms of a random problem against its formulas, and return how many values were compared."""
    blocks = form_of(lower(vdp_mpi.Problem.from_dict(random_problem(seed)))).blocks
    rng, compared = np.random.default_rng(seed), 0
    for block in blocks:
        if not block.free or any(each.uses("pair") for each in block.enclosure.outputs):
            continue
        points, choices = rng.choice(block.points, 300), rng.integers(block.enclosure.choices.shape[1], size=300)
        middle, radius = rng.normal(size=(len(block.free), 300)), 10 ** rng.uniform(-4, 0.3, 300)
        place = rng.uniform(-1.2, 1.2, (*middle.shape, 20)).clip(-1, 1)
        with np.errstate(all="ignore"):
            cells = block.enclosure(Boxes(points, choices, middle - radius, middle + radius), True, seed % 2)
            free = middle[..., None] + radius[:, None] * place
            cost, z = values_at(block, points, choices[:, None].repeat(20, axis=1), free)
            if cells.taylor:
                centre, slope, curvature, rest = cells.taylor
                form = centre[..., None] + np.einsum("okc,kcs->ocs", slope, place)
                form += np.einsum("okmc,kcs,mcs->ocs", curvature, place, place)
                miss = np.abs(np.concatenate([cost[None], z.transpose(1, 0, 2)]) - form) - rest[..., None]
                assert not (miss[:, cost < np.inf] > 1e-11 * (1 + np.abs(form[:, cost < np.inf]))).any()
                compared += np.isfinite(miss[:, cost < np.inf]).sum()
    return compared


@pytest.mark.parametrize("seed", SEEDS)
def test_a_taylor_form_holds_its_formula_throughout_its_box(seed):
    """A problem with too many free numbers has no Taylor forms, and is replaced by another."""
    assert any(checked_taylor_forms(seed + 1_000_003 * attempt) for attempt in range(50))


def awkward_problem(seed):
    problem, rng = random_problem(seed, most=64), random.Random(seed)
    initials = [0, "cos(pi*t/(2*h))", "exp(-90*t)", "1e9*cos(pi*t/h/2)", 1e-200, "sin(pi*t/h)", "1e12*(t == 0)"]
    for state in problem["states"].values():
        state["initial"] = rng.choice(initials)
    kernel = rng.choice(["exp(-400*(t-s))", "1e-40*exp(40*(t-s))", "1e8", "cos(pi*(t-s)/h)"])
    integrand = rng.choice(["x", "s < h", "0.1", "u - z", "(s > h)*u"])
    problem["states"]["z"] = {"initial": rng.choice(initials), "kernel": kernel, "integrand": integrand}
    problem["running_cost"] += rng.choice(["", " + tanh(z)", " + z"])
    return problem


def simulated_paths(problem):
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    count = count_histories(discrete.rules, discrete.steps)[-1]
    histories = [discrete.rules.unrank(discrete.steps, k) for k in range(count)]
    return {history: Simulator(discrete)(discrete.held(np.array(history))) for history in histories}


@pytest.mark.parametrize("seed", seeds(4000, 6))
def test_ranges_and_bounds_hold_to_the_last_bit_at_awkward_scales(seed):
    def simulated_costs(problem):
        return {history: path.cost() for history, path in simulated_paths(problem).items()}

    problem, _ = first_admissible(awkward_problem, seed, simulated_costs)
    team, discrete = equipped(problem)
    paths = {history: path for history, path in simulated_paths(problem).items() if path.cost() < np.inf}
    low, high = (end[: len(discrete.x0)] for end in reachable_ranges(discrete).arrays[:2])
    assert all((low <= path.x).all() and (path.x <= high).all() for path in paths.values())
    best = min(Incumbent(path.cost(), history) for history, path in paths.items())
    assert max(bound.value for bound in tightened(team, best).offered) <= best.cost


@pytest.mark.parametrize("size", [1e12, 1e16, 1e20])
def test_a_huge_bonus_does_not_lift_the_bound_above_the_optimum(size):
    problem = {"horizon": 6, "steps": 6, "states": {"x": {"initial": 0, "derivative": "u"}}}
    problem |= {"controls": {"u": {"values": [0, 1, 2]}}, "running_cost": "u^2 + 0.3*x"}
    problem |= {"terminal_cost": f"-{size}*(x >= 10)"}
    best = min(Incumbent(cost, history) for history, cost in true_costs(problem).items())
    assert max(bound.value for bound in tightened(equipped(problem)[0], best).offered) <= best.cost


def test_a_linear_quadratic_problem_gets_the_cost_of_its_continuous_control():
    """With free controls, min Σ h·u² + x(1)² from x = 1 is 1/2, at u = -1/2, which is a level."""
    problem = {"horizon": 1, "steps": 40, "states": {"x": {"initial": 1, "derivative": "u"}}}
    problem |= {"controls": {"u": {"min": -1, "max": 1, "levels": 5}}, "running_cost": "u^2", "terminal_cost": "x^2"}
    value = tightened(equipped(problem)[0], Incumbent(0.5, (1,) * 40)).floor
    assert 0.499 < value <= 0.5


def test_on_a_grid_too_long_for_quadratic_ones_linear_multipliers_come_near_the_relaxation():
    problem = {"horizon": 1, "steps": 40, "states": {"x": {"initial": 1, "derivative": "u"}}, "scheme": "midpoint"}
    problem |= {"controls": {"u": {"min": -1, "max": 1, "levels": 5}}, "running_cost": "u^2", "terminal_cost": "x^2"}
    team = equipped(problem)[0]
    known = tightened(team, Incumbent(0.5, (1,) * 40), turns=1)
    part = LinearMultipliers(Instance(team.worker.kernel, settings=replace(QUICK, factored_numbers=1)), known)
    assert part.is_due()
    take_step(part, team.worker)
    assert 0.495 < known.floor <= 0.5


@pytest.mark.parametrize("end", [0, 0.25])
def test_an_equality_at_the_end_gets_its_multiplier(end):
    """From x = 1 to x = end in unit time, the least ∫u² is (1 − end)², at a constant u."""
    problem = {"horizon": 1, "steps": 20, "states": {"x": {"initial": 1, "derivative": "u"}}, "running_cost": "u^2"}
    problem |= {"controls": {"u": {"min": -2, "max": 0, "levels": 9}}, "terminal_constraints": [f"x == {end}"]}
    best = Incumbent((1 - end) ** 2, (round(4 + 4 * end),) * 20)
    assert 0.99 * best.cost < tightened(equipped(problem)[0], best).floor <= best.cost


def test_a_limit_on_the_size_of_a_state_bounds_its_range():
    states = {"v": {"initial": 0, "derivative": "u"}}
    states |= {name: {"initial": 1, "derivative": f"v - {name}"} for name in "abcdfg"}  # too many to cut into cells
    problem = {"horizon": 40, "steps": 40, "states": states, "controls": {"u": {"values": [-1, 0, 1]}}}
    problem |= {"constraints": ["abs(v) <= 3"], "running_cost": "a*b*c*d*f*g"}
    low, high, *_ = reachable_ranges(lower(vdp_mpi.Problem.from_dict(problem))).arrays
    reach = np.minimum(np.arange(41), 3)
    assert (low[0] <= -reach).all() and (high[0] >= reach).all()
    assert high[0] - low[0] == pytest.approx(2 * reach, abs=1e-9)


@pytest.mark.parametrize(("scheme", "key"), [("euler", "terminal_constraints"), ("midpoint", "constraints")])
def test_an_integrand_that_is_also_constrained_keeps_its_value_where_the_constraint_does_not_apply(scheme, key):
    states = {"x": {"initial": 0.5, "order": 0.7, "derivative": "2*u - x"}, "y": {"initial": 0, "derivative": "x - y"}}
    problem = OSCILLATOR | {
        "steps": 4,
        "scheme": scheme,
        "states": states,
        "running_cost": "u - 3*y",
        key: ["x - y <= 2"],
    }
    assert_sound(problem, true_costs(problem), 1)
