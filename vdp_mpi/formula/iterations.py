"""One round of Newton's method, plain or safeguarded, as formulas that C prints and NumPy evaluates.

A guess is *settled* when both its change and its residual are negligible. A small change alone proves nothing, since
any residual gives one where the slope is steep. Equations have *edges* if they are not defined and smooth everywhere.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce

from .algebra import total
from .decimals import EPSILON
from .operations import apply
from .tree import Expr, Symbol, variable

SETTLED = 1e-10  # of y: the error after a step this small is round-off
PLAIN_ROUNDS = 100  # a quadratic term can take a round for each halving, before it converges
SAFEGUARDED_ROUNDS = 250
LATE = 40  # from this round on, a y that is nothing but round-off may settle
NEARLY_ZERO = 1e-9
NUDGE, NUDGES = 1e-9, 8  # a start outside the domain is moved by multiples of this share of itself
ROUND = Symbol("round")

_IS_LATE = apply("<=", LATE, variable(ROUND))
_INFINITY = float("inf")


@dataclass(frozen=True, eq=False)
class Iteration:
    """One variant of the method. Its formulas are in the symbols that it keeps, those of `newton.py`, and ROUND."""

    rounds: int
    following: dict[Symbol, Expr]
    """The next value of all that it keeps. The guesses come first, and begin at the start; the others begin as NaN."""
    may_stop: Expr
    """A cheap test. The formulas below are evaluated only where it holds."""
    settles: Expr
    gives_up: Expr
    roots: list[Expr]

    @property
    def verdict(self) -> list[Expr]:
        return [self.settles, self.gives_up, *self.roots]


def vector(kind: str, count: int) -> list[Expr]:
    return [variable(Symbol(kind, k)) for k in range(count)]


def _round_off(count: int) -> Expr:
    return variable(Symbol("given", count))


def _all(conditions: Iterable[Expr]) -> Expr:
    return reduce(partial(apply, "and"), conditions)


def _norm(values: Iterable[Expr]) -> Expr:
    return total(apply("abs", value) for value in values)


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return total(apply("*", *pair) for pair in zip(a, b))


def _is_finite(values: Iterable[Expr]) -> Expr:
    return apply("<", _norm(values), _INFINITY)


def _tolerances(count: int) -> list[Expr]:
    """Return the tolerance of each unknown.

    Late rounds allow for the round-off in the data. An empty tank may hold −1e-17, and then has no exact root.
    """
    sizes = [_norm(pair) for pair in zip(vector("guess", count), vector("given", count))]
    late = apply("+", apply("*", SETTLED, total(sizes)), _round_off(count))
    return [apply("where", _IS_LATE, late, apply("*", SETTLED, size)) for size in sizes]


def _is_settled(changes: list[Expr], noises: Sequence[Expr], tolerances: Sequence[Expr]) -> Expr:
    residuals = vector("residual", len(changes))
    limits = [*tolerances, *(apply("+", *pair) for pair in zip(tolerances, noises))]
    return _all(apply("<=", apply("abs", value), limit) for value, limit in zip(changes + residuals, limits))


def _may_be_at_edge(steps: list[Expr]) -> Expr:
    """Whether the guess may be so near an edge that a last step, which nothing checks, could cross it."""
    count = len(steps)
    is_gentle = [apply("<=", *pair) for pair in zip(vector("noise", count), _tolerances(count))]
    keeps_sign = [apply("<=", _norm([step, step]), _norm([y])) for step, y in zip(steps, vector("guess", count))]
    return apply("or", _IS_LATE, apply("not", _all(is_gentle + keeps_sign)))


def _stepped(guess: Expr, change: Expr, start: Expr) -> Expr:
    """Return the next guess, which stops just short of 0 before it crosses.

    A leap may land on a false root, as of x/(K + x), or on none.
    """
    following = apply("+", guess, change)
    is_far = apply("<", apply("*", 2 * NEARLY_ZERO, apply("abs", start)), apply("abs", guess))
    leaves_start = apply("and", apply("<", 0, apply("*", guess, start)), apply("<", apply("*", following, guess), 0))
    return apply("where", apply("and", is_far, leaves_start), apply("*", NEARLY_ZERO, guess), following)


@cache
def iterations(count: int, has_edges: bool) -> tuple[Iteration, ...]:
    """Return those to try in turn. Undamped rounds reach an edge at 0 quickly, but can leave a system jammed there."""
    delays = (LATE, 0) if count > 1 and has_edges else (LATE,)
    return _plain(count, has_edges), *(_safeguarded(count, has_edges, delay) for delay in delays)


def _plain(count: int, has_edges: bool) -> Iteration:
    """Return the iteration with full steps, which serves nearly always. It gives up at a number that is not finite."""
    guesses, changes, starts, noises = (vector(kind, count) for kind in ("guess", "change", "given", "noise"))
    is_sound = apply("<", total([_norm(changes), *noises]), _INFINITY)
    settles = apply("and", is_sound, _is_settled(changes, noises, _tolerances(count)))
    following = {guess.data: _stepped(guess, *rest) for guess, *rest in zip(guesses, changes, starts)}
    moving = [apply("<", tolerance, apply("abs", change)) for tolerance, change in zip(_tolerances(count), changes)]
    may_stop = apply("not", reduce(partial(apply, "or"), moving))
    roots = _roots(changes, has_edges)
    return Iteration(PLAIN_ROUNDS, following, may_stop, settles, apply("not", is_sound), roots)


def _roots(steps: list[Expr], has_edges: bool) -> list[Expr]:
    """Return the roots. A settled guess takes one last step, unless it may be at an edge."""
    count = len(steps)
    guesses = vector("guess", count)
    stepped = list(map(_stepped, guesses, steps, vector("given", count)))
    return [apply("where", _may_be_at_edge(steps), *pair) for pair in zip(guesses, stepped)] if has_edges else stepped


def _safeguarded(count: int, has_edges: bool, damped_from: int) -> Iteration:
    """Return a backtracking line search from the last accepted guess, the `base`, within a trust `radius`.

    A guess is rejected if the equations or their slopes are not finite there; and in damped rounds, if it is worse.
    """
    guesses, bases, starts, residuals = (vector(kind, count) for kind in ("guess", "base", "given", "residual"))
    radius, turn = variable(Symbol("radius")), variable(ROUND)
    is_damped = apply("<=", damped_from, turn)
    is_worse = apply("and", is_damped, _is_worse(count))
    accepts = apply("and", _is_finite(residuals + vector("noise", count)), apply("not", is_worse))
    has_base = _is_finite(bases)
    at_base = bases + vector("base_residual", count) + vector("base_step", count)
    at_guess = guesses + residuals + _steps(count)
    new_bases = {old.data: apply("where", accepts, new, old) for old, new in zip(at_base, at_guess)}
    following = {}
    for k, (guess, base, step) in enumerate(zip(guesses, bases, _steps_within(radius, count))):
        advance = apply("where", is_damped, apply("+", guess, step), _stepped(guess, step, starts[k]))
        retreat = apply("where", has_base, _backtracked(guess, base, is_damped), _nudged(k, count))
        damping_begins = apply("within", damped_from - 1, turn, turn)  # from the base, which it then judges anew
        moved = apply("where", accepts, advance, retreat)
        following[guess.data] = apply("where", damping_begins, new_bases[base.data], moved)
    halved = apply("*", 0.5, _norm(apply("-", *pair) for pair in zip(guesses, bases)))
    new_radius = apply("where", accepts, apply("*", 2, radius), apply("where", is_damped, halved, radius))
    following |= new_bases | {radius.data: new_radius}
    may_nudge = apply("and", _is_finite(starts), apply("<", turn, NUDGES))
    gives_up = _all(apply("not", hope) for hope in (accepts, has_base, may_nudge))
    settles = _is_settled_within_round_off(count)
    roots = _roots(_steps(count), has_edges)
    return Iteration(SAFEGUARDED_ROUNDS, following, apply("or", settles, gives_up), settles, gives_up, roots)


def _is_settled_within_round_off(count: int) -> Expr:
    """Whether the guess has settled.

    A residual far below the data's round-off does so at once, or a drained tank would be followed to 1e-324.
    """
    noises = [apply("where", _is_finite([noise]), noise, 0) for noise in vector("noise", count)]
    tolerances = [apply("+", tolerance, apply("*", EPSILON, _round_off(count))) for tolerance in _tolerances(count)]
    return apply("and", _is_finite(vector("guess", count)), _is_settled(_steps(count), noises, tolerances))


def _has_turned(values: Sequence[Expr], at_base: Sequence[Expr]) -> Expr:
    """Whether a vector has turned round and not halved, as it does in a cycle."""
    return apply("<", _dot(values, at_base), apply("*", -0.5, _dot(at_base, at_base)))


def _is_worse(count: int) -> Expr:
    """Whether the guess is worse than the base.

    A single equation may let its residual grow, since a root lies ahead for as long as the sign stays.
    """
    residuals, at_base = vector("residual", count), vector("base_residual", count)
    is_cycling = apply("or", _has_turned(residuals, at_base), _has_turned(_steps(count), vector("base_step", count)))
    has_grown = apply("<", _dot(at_base, at_base), _dot(residuals, residuals))
    return apply("or", is_cycling, has_grown) if count > 1 else is_cycling


def _steps(count: int) -> list[Expr]:
    """Return Newton's step, or the residual if there is none. A single equation follows its residual past a fold."""
    changes, residuals = vector("change", count), vector("residual", count)
    exists = _is_finite(changes + vector("noise", count))
    if count == 1:
        changes = [apply("*", apply("sign", residuals[0]), _norm(changes))]
    return [apply("where", exists, *pair) for pair in zip(changes, residuals)]


def _steps_within(radius: Expr, count: int) -> list[Expr]:
    """Return the steps, shortened to the trust radius. That is NaN while there is none."""
    steps = _steps(count)
    share = apply("where", apply("<", radius, _norm(steps)), apply("/", radius, _norm(steps)), 1)
    return [apply("*", share, step) for step in steps]


def _backtracked(guess: Expr, base: Expr, is_damped: Expr) -> Expr:
    """Return the point half way back to the base.

    Undamped rounds take it that the edge is at 0 if the guess has crossed that, as it usually is.
    """
    has_crossed = apply("abs", apply("-", apply("<", guess, 0), apply("<", base, 0)))
    midpoint = apply("*", 0.5, apply("+", guess, base))
    return apply("where", apply("and", apply("not", is_damped), has_crossed), apply("*", NEARLY_ZERO, base), midpoint)


def _nudged(k: int, count: int) -> Expr:
    """Return a point near a start just outside the domain. All y go up or down, the first or the last by most."""
    starts, turn = vector("given", count), variable(ROUND)
    size = apply("+", apply("*", NUDGE, _norm(starts)), _round_off(count))
    size = apply("where", size, size, NUDGE)
    sign = apply("-", 1, apply("*", 2, apply("mod", turn, 2)))
    weight = apply("where", apply("<", apply("mod", turn, 4), 2), count - k, k + 1)
    return apply("+", starts[k], apply("*", apply("*", sign, weight), apply("*", size, apply("+", 1, turn))))
