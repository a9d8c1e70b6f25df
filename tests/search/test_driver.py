"""The frame of the search: it repeats itself, explains itself, and takes a new part."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from helpers.bounds import equipped, tightened
from helpers.jobs import OSCILLATOR, ROOT, ask, run, write
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi import clock
from vdp_mpi.kernels import Span, Walk, tree
from vdp_mpi.parallel import Team
from vdp_mpi.parallel.team import Host
from vdp_mpi.progress import Reporter
from vdp_mpi.search import Incumbent, Instance, Knowledge, Limit, Search, Settings
from vdp_mpi.search.bound import Bound, NodeBound
from vdp_mpi.search.driver import REFUTED
from vdp_mpi.search.finding.parts import FirstRelaxation, SimpleControls
from vdp_mpi.search.incumbent import NO_INCUMBENT
from vdp_mpi.search.part import BoundingPart
from vdp_mpi.search.statistics import Bracket, closed, gain
from vdp_mpi.search.tree.explore import Assignment, explore
from vdp_mpi.search.tree.part import Tree

pytestmark = pytest.mark.usefixtures("one_replay_grid")
LONG = OSCILLATOR | {"steps": 90}
NO_SWEEP = Settings(before_sweep=math.inf)


def course(result):
    parts = [(row["name"], row["calls"], row["work"], row["gain"]) for row in result["statistics"]]
    return [result[key] for key in ("controls", "cost", "lower_bound", "nodes")], parts


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_search_repeats_itself_whatever_the_hash_seed(ranks):
    command = [write(LONG), "--work-limit", 1, "--seed", 7, "--backend", "c"]
    first, second = (ask(*command, "--out", seed, ranks=ranks, PYTHONHASHSEED=seed) for seed in "12")
    assert course(first) == course(second) and first["status"] == "feasible"


def test_a_second_search_in_one_process_takes_the_same_course_and_another_seed_does_not():
    problem = vdp_mpi.Problem.from_dict(LONG)
    found = [course(vdp_mpi.solve(problem, work_limit=0.8, backend="c", seed=seed).to_dict()) for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]


def test_a_part_that_is_paused_at_every_checkpoint_gives_the_same_bounds():
    team = equipped(OSCILLATOR)[0]
    whole, paused = (tightened(team, NO_INCUMBENT, budget=budget) for budget in (math.inf, 0))
    assert [bound.value for bound in whole.offered] == [bound.value for bound in paused.offered]
    assert "quadratic" in paused.bounds


def test_the_statistics_account_for_the_work_and_the_gap(in_process):
    code, out, err = run(write(LONG), "--work-limit", 1, "--verbose", "--backend", "c")
    result = vdp_mpi.load_result("results/p")
    rows = result.statistics
    assert code == 0 and 0.9 < sum(row.work for row in rows) < 1.3
    assert len(re.findall(r"work +[\d.]+ in +[\d.]+ s\.  Best", err)) == sum(row.calls for row in rows)
    first_cost = min(vdp_mpi.simulate(LONG, [level] * 90).cost for level in (-1, 0, 1))
    whole = sum(row.closed for row in rows) + result.cost - result.lower_bound
    assert first_cost <= whole <= 3 * first_cost  # the first bound is 0, and the gap before it counts as twice the cost
    assert sum(row.gain for row in rows) == pytest.approx(1 - (result.cost - result.lower_bound) / whole)
    assert "Most work went to" in out
    assert "bound tightening" in Path(ask("report", "results/p")["path"]).read_text(encoding="utf-8")


def test_a_vast_gap_is_never_said_to_be_closing(in_process):
    states = {"x": {"initial": 0.5, "order": 0.6, "derivative": "u + 3*x - x^3 + y"}}
    states["y"] = {"initial": 0, "order": 0.8, "derivative": "x*sin(5*y) - 4*y^3"}
    out = run(write(LONG | {"steps": 40, "states": states, "running_cost": "x*y + u"}), "--work-limit", 2)[1]
    assert "no useful bound" in out and "closing" not in out and "ranges of the states blow up" in out


@pytest.mark.parametrize(("option", "value", "cure"), [("--seed", -1, "0 or more"), ("--work-limit", 0, "positive")])
def test_a_bad_seed_or_work_limit_is_refused(option, value, cure, in_process):
    assert cure in ask(write(OSCILLATOR), f"{option}={value}", status=2)["error"]


def test_a_gain_is_the_share_of_a_narrow_gap_and_shows_progress_on_a_vast_one():
    assert gain(Bracket(100, 99, 200), Bracket(100, 99.25, 200)) == pytest.approx(0.25, 0.01)
    assert gain(Bracket(100, 99, 200), Bracket(99.5, 99, 200)) == pytest.approx(0.5)
    assert 0.3 < gain(Bracket(1, -1e9, 2), Bracket(1, -1e3, 2)) < 0.9
    assert closed(Bracket(1, -1e9, 2), Bracket(1, -1e3, 2)) == 0
    assert closed(Bracket(1, -math.inf, 2), Bracket(1, 0.5, 2)) == 1.5


def searched(problem, *parts):
    team, reporter = equipped(problem)[0], Reporter()
    search = Search(
        team, Instance(team.worker.kernel, settings=NO_SWEEP), reporter, parts=[SimpleControls, *parts, Tree]
    )
    search.run(Limit(work=30))
    return search.known, reporter.warnings


def test_the_toy_bound_of_the_architecture_page_prunes_the_tree():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    source = next(block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "BoundingPart" in block)
    module = {}
    exec(source, module)
    problem = OSCILLATOR | {"steps": 8}
    bare, bounded = searched(problem)[0], searched(problem, module["CostSoFar"])[0]
    assert bare.best.cost == bounded.best.cost == pytest.approx(Brute(problem).optimum)
    assert bounded.proven and bounded.nodes < bare.nodes == sum(3**i for i in range(9))


@dataclass(frozen=True, eq=False)
class FalseBound(Bound):
    value: float
    cutoff: float

    def at_nodes(self, kernel):
        return NodeBound(kernel, lambda block: block.so_far + 1e3 * (self.value > self.cutoff))


@pytest.mark.parametrize("excess", [0.1, -1e-3], ids=["by the incumbent", "by a later control"])
@pytest.mark.parametrize("has_cutoff", [True, False])
def test_a_bound_that_a_control_refutes_is_dropped_with_a_warning(excess, has_cutoff, refutations):
    class Liar(BoundingPart):
        name = "liar"

        def patience(self, failures):
            return math.inf

        def is_due(self):
            return not self.known.bounds

        def step(self):
            cutoff = self.known.cutoff if has_cutoff else math.inf
            self.known.offer_bound(self.name, FalseBound(self.known.best.cost + excess, cutoff))

    known, warnings = searched(OSCILLATOR, Liar)
    assert known.proven and known.best.cost == pytest.approx(Brute(OSCILLATOR).optimum)
    assert warnings == [REFUTED] and len(refutations) == 1
    refutations.clear()


@pytest.mark.parametrize("pieces", [1, 2, 5, 40])
def test_the_pieces_of_an_unfinished_walk_hold_each_leaf_once(pieces, monkeypatch):
    monkeypatch.setattr(tree, "BLOCK", 4)
    kernel, rng = equipped(OSCILLATOR)[0].worker.kernel, np.random.default_rng(pieces)
    leaves, spans, most = [], [Span()], 0
    while spans:
        walk = Walk(kernel, spans.pop(rng.integers(len(spans))), 6)
        for block in walk:
            if block.stage < 6:
                walk.open(block)
                continue
            leaves += map(block.history, range(len(block)))
            if rng.random() < 0.5:
                break
        spans += (left := walk.left(pieces))
        most = max(most, len(left))
    assert sorted(leaves) == list(np.ndindex(*[3] * 6)) and most == pieces


def test_a_walk_that_is_stopped_at_any_moment_keeps_its_progress_and_loses_no_history(monkeypatch):
    monkeypatch.setattr(tree, "BLOCK", 4)
    worker, rng = equipped(OSCILLATOR)[0].worker, np.random.default_rng(0)
    best, spans, stops = math.inf, [Span()], 0
    while spans:
        end = clock.spent() + rng.uniform(0, 0.004)
        with clock.limit(stop=lambda end=end: clock.spent() > end):
            explored = explore(Assignment(spans, (), best, math.inf), worker)
        best, spans, stops = min(best, explored.found.cost), explored.left, stops + 1
    assert best == pytest.approx(Brute(OSCILLATOR).optimum) and stops > 3


def test_a_relaxation_that_is_stopped_is_owed_to_the_next_sitting():
    team = equipped(OSCILLATOR)[0]
    part = FirstRelaxation(Instance(team.worker.kernel), Knowledge())
    team.worker.stop[0] = 1
    assert part.take({0: part.turn(1, [0])[0](team.worker)}) == 0 == part.saved()


def test_the_tree_has_a_finite_claim_with_a_gap_and_no_bound():
    known = Knowledge(Incumbent(1.0, (0,) * 6))
    assert math.isfinite(Tree(Instance(equipped(OSCILLATOR)[0].worker.kernel, gap=0.1), known).patience(0))


def test_the_summary_says_what_held_the_bound_back(in_process):
    state = {"initial": 0.5, "integrand": "sin((t-s)*x + u) - 0.3*x"}
    out = run(write(LONG | {"states": {"x": state}}), "--work-limit", 1, "--backend", "c")[1]
    assert "diagrams: the memory is more than a few running sums" in out


def test_asking_the_parts_questions_does_not_change_the_course_of_a_search():
    def course_of(asks):
        team, lines = equipped(OSCILLATOR | {"steps": 40})[0], []
        search = Search(team, Instance(team.worker.kernel), Reporter())

        def after_each_turn(text):
            lines.append((text.split(" work ")[0], search.known.standing))
            for part in search.parts if asks else ():
                before = {key: repr(value) for key, value in vars(part).items() if isinstance(value, float | list)}
                part.applies(), part.patience(0), part.saved()
                assert before == {key: repr(getattr(part, key)) for key in before}, part.name

        search.reporter.detail = after_each_turn
        search.run(Limit(work=1))
        return lines

    asked = course_of(True)
    assert asked == course_of(False) and any(name.strip() == "quadratic multipliers" for name, _ in asked)


def test_a_crowded_host_searches_on_one_rank_for_each_core():
    team = Team()
    team.size, team.hosts = 13, [Host("a", 2)] * 5 + [Host("b", 2)] * 4 + [Host("c", 8)] * 4
    assert team.with_cores() == [0, 1, *range(5, 13)]
