"""The numbers that steer a search. None of them can make an answer wrong; they decide only how soon it comes.

Work is in the units of `clock`, each about a second of one core. A share is a share of the gap unless it says
otherwise. The tolerances inside a numerical method, such as Newton's damping, stand with that method.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

CREDITS = {
    "relaxation": 4.0,  # nothing else gives a good control as soon, and every bound is the better for one
    "bound tightening": 4.0,
    "linear multipliers": 1.0,
    "logarithms": 40.0,  # where they apply, quadratic multipliers gain next to nothing
    "quadratic multipliers": 8.0,
    "relaxed incumbent": 12.0,
    "restarts": 1.5,
    "quadratic value functions": 20.0,  # one step, of a few dozen Newton steps
    "diagrams": 12.0,
    "annealing": 4.0,
}


@dataclass(frozen=True)
class Settings:
    # Turns

    shortest_turn: float = 0.05
    """The work of a turn at the start. Shorter ones would be spent on messages."""
    turn_share: float = 0.04
    """Later a turn is this share of the search so far."""
    longest_turn: float = 2.0
    """It limits how long a better incumbent or bound waits to be put to use."""
    over_messages: float = 20.0
    """With many ranks a turn is at least this many times the master's work of handing out a round."""
    round_work: float = 1e-3
    """What a round costs by itself, in messages and bookkeeping."""
    beside: float = 0.8
    """The other parts in a round get this share of the leading part's work, so that they seldom hold it up."""

    # Whose turn it is

    memory: float = 0.5
    """Work and gains are forgotten over this share of the search so far."""
    floor: float = 0.02
    """Every part is credited with this gain, so that none starves."""
    worthwhile: float = 0.03
    """A step that closes less than this has failed."""
    impatience: float = 0.5
    """Each failure in a row multiplies the patience for a part by this."""
    much_better: float = 0.05
    """An incumbent or a bound that closes this much is worth the other parts' starting anew."""

    # Patience: the gain that each part is credited with before it has paid

    credits: Mapping[str, float] = field(default_factory=lambda: CREDITS)
    usual_credit: float = 0.5
    """For a part that is not named there."""
    tree: float = 0.1
    tree_after_bound: float = 30.0
    """Until a turn is cut off, after a much better bound or incumbent, which may have put a proof within reach."""
    new_gap: float = 0.5
    """That is one which leaves less than this share of the gap at the last turn that was cut off."""
    tree_trial: float = 0.06
    """The least work that it gets on that credit."""
    tree_promise: float = 0.4
    """The tree is also credited with this share of what its pass will close."""

    # Finding controls

    warm_start: float = 0.0
    """The work of annealing the guess before anything else is tried. Only a planner asks for it."""
    warm_share: float = 0.5
    """A planner gives it this share of a plan's work, up to that of a first cooling."""
    relaxing_ranks: int = 8
    """More starts at once than this seldom find another basin."""
    restart_impatience: float = 0.75
    """In place of `impatience`, since a restart that fails says little about the next."""
    least_room: float = 0.05
    """The credit of restarts and annealing shrinks with the gap as a share of the cost, down to this share."""
    settling: float = 12.0
    """It also falls with the square of the work, once that passes this plus the work at the last real improvement."""
    restart_work: float = 3.0
    """A relaxation from a random start is rounded as it stands after this much work."""
    new_basin: float = 0.2
    """An incumbent that beats all that came of relaxations, by this share of its cost, is the start of another."""
    first_cooling: float = 0.3
    """The work of the first run of simulated annealing."""
    cooling_growth: float = 1.4
    longest_cooling: float = 30.0
    least_gain: float = 1e-4
    """A cooling has failed unless it lowers the best cost by this share."""
    haste: float = 100.0
    """The first relaxation's credit is multiplied by this until it is first rounded: users wait for that control.
    After one unit of work it fades, with the square of the work."""
    first_rounding: float = 0.6
    """A relaxation is rounded on its way after this much work, and again each time that its work has doubled."""
    beam_after_bound: float = 30.0
    """The credit for the first beam, and for the first turn of one that follows a much better bound."""
    beam_widths: tuple[int, ...] = (512, 2048, 8192, 32768)
    """Of the beams that follow a new bound, one for every two ranks."""

    # Ranges and multipliers

    cells_by_work: float = 3e4
    """The cells of a block in a pass over the ranges, for each unit of work that the search has had."""
    first_cells: float = 1e4
    most_cells: float = 1.5e5
    least_cells: float = 120.0
    """For a block at a point. Fewer take no less time."""
    windows: tuple[int, ...] = (24, 192)
    """Where ranges stay vast, passes with linear programmes over so many points follow."""
    cells_with_programmes: float = 500.0
    """The least for a block at a point in such a pass."""
    relearnings: int = 3
    """How often a path is taken up again, when its proof has met much that its samples had missed."""
    samples: float = 4e4
    """Of a block, on which multipliers are tuned, over all the points."""
    samples_at_a_point: tuple[int, int] = (96, 256)
    """The least and the most."""
    reheating: float = 1.0
    """A path starts from the last one, where τ for each block and point came to this share of the gap that is left."""
    factored_numbers: float = 1.3e7
    """In the largest array in the proof of a quadratic bound, which is then 100 MB."""
    interior_steps: float = 80.0
    """Quadratic value functions pay only near the end of their path, so they wait for the work of this many steps."""
    minima_share: float = 0.01
    """What the proof of the minima may give away."""
    passing_proofs: float = 5.0
    """A proof on the way, which will soon be outdone, may give away this many times as much."""
    minima_work: float = 0.25
    """The work for that proof, or this share of the tuning's if that is more."""
    proof_every: float = 1.0
    """The least work on a central path between two proofs of its bound. What is not proven is lost at a limit."""

    # Decision diagrams

    cut_share: float = 0.3
    """The share of the boxes that a refinement cuts in two. Fewer are better chosen, but take more passes."""
    few_boxes: int = 30
    """So many in a stage are cut in any case, since fewer take no less time."""
    diagram_gain: float = 0.015
    """A diagram's step has failed unless it closes this much of the diagram's own gap."""
    diagram_wait: float = 12.0
    """A diagram's credit grows in proportion to the search's work, up to this."""
    least_ripeness: float = 0.1
    """It starts at this share."""
    inexact_memory: float = 0.1
    """It is multiplied by this if the state's numbers miss some of the memory, since such a diagram seldom closes."""
    diagram_impatience: float = 0.8
    """In place of `impatience`, since its bound stands still until the boxes are smaller than a step of the state."""
    diagram_share: float = 0.08
    """Its lag counts against it only once it has had this share of the work, since its first bounds say little."""
    diagram_trial: float = 1.5
    """Its steps do not fail before it has had this much work."""
    shelved_work: float = 2e-3
    """A diagram moves to the run's folder once a refinement takes this much work for each stage; half, to be shared."""
    unsaved: float = 4.0
    """It also moves there once it has had this much work in all."""
    shortest_slab: int = 20
    """In stages. A system needs about so many to forget, and shorter slabs would lose at their joints."""
    most_bytes_held: float = 2e8
    """In the layers that a rank holds at one time. With their copies they take about three times that."""
    most_bytes_shelved: float = 1e9
    """In a diagram, for each rank. The folder holds two of them, and at most half of the disk's free space."""
    most_planes: int = 200_000
    """A diagram with more boxes than this is not sent to the ranks, and so does not prune the tree."""

    # The tree

    worth_its_nodes: float = 0.2
    """A bound that makes each node dearer is used only if it closes this much of what the cheap ones leave."""
    pass_growth: float = 5.0
    """Of the nodes from one pass of the tree to the next. The earlier passes then add a quarter to the last."""
    cheap_pass: float = 1e7
    """A pass with fewer nodes than this so far begins anew when a better bound comes."""
    spans_per_rank: int = 6
    """The open spans are split until there are this many, since most are used up long before a turn is over."""
    before_sweep: float = 0.05
    """The least work that a search gets before the rest of a small tree is swept."""

    # The branches of the unknowns, and the grids that "substeps": "auto" tries. Each turn is a search of its own

    first_turns: float = 1 / 3
    """The share of a run for the first turns of all the branches together."""
    first_turn: tuple[float, float] = (0.4, 3.0)
    """The least and the most work in one of those."""
    turn_growth: float = 3.0
    """From each turn of a branch to its next, which repeats a little of it."""
    trial_share: float = 1 / 8
    """The share of a run for each grid that is only tried."""
    longest_trial: float = 10.0

    def for_a_plan(self, length: float) -> "Settings":
        """Return them for a search with about this much work for each rank, whose guess is the plan before."""
        return replace(self, warm_start=min(self.warm_share * length, self.first_cooling))
