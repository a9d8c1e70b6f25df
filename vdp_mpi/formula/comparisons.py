"""Comparisons, and the functions that jump, with room for round-off.

a and b count as equal when |a - b| ≤ allowance + relative·|b|. The allowance is a node (a, b, value) of its own, so
that later steps can find it: `discrete/tabling.py` works out those that depend on the states or on the levels.
"""

from collections.abc import Callable
from enum import Enum

from .decimals import EPSILON
from .operations import Joint, apply, joint_of
from .tree import ZERO, Expr, nodes

CONDITIONS = ("<", "<=", "within", "and", "or", "not")
"""The operations whose value is true or false."""
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class Kind(Enum):
    """What an allowance is for."""

    COMPARISON = "a comparison, with the default tolerance"
    TOLERANCE = "a comparison, with the file's own tolerance"
    JUMP = "the argument of floor, ceil, mod or sign"

    @property
    def relative(self) -> float:
        return 1e-9 if self is Kind.TOLERANCE else 8 * EPSILON


Allow = Callable[[Expr, Expr], Expr]
"""Gives the allowance node for two operands."""


def _edge(b: Expr, allowance: Expr, kind: Kind, upper: bool) -> Expr:
    """Return the largest, or the least, number that counts as equal to b. An infinite b stays as it is."""
    shift, pick = ("+", "max") if upper else ("-", "min")
    shrunk = apply("*", b, 1 - kind.relative)
    if kind is Kind.TOLERANCE:  # relative to the larger of the two numbers
        grown = apply("*", apply(shift, b, allowance), 1 / (1 - kind.relative))
        return apply(pick, grown, apply(shift, shrunk, allowance))
    return apply(shift, apply(pick, apply("*", b, 1 + kind.relative), shrunk), allowance)


def compare(op: str, a: Expr, b: Expr, allow: Allow, kind: Kind) -> Expr:
    if len(a.symbols) < len(b.symbols):  # the edges of the simpler side cost less
        return compare(_MIRRORED[op], b, a, allow, kind)
    allowance = allow(a, b)
    low = _edge(b, allowance, kind, upper=False)
    high = _edge(b, allowance, kind, upper=True)
    if op in ("==", "!="):
        equal = apply("within", a, low, high)
        return equal if op == "==" else apply("not", equal)
    exact = {"<": ("<", a, low), "<=": ("<=", a, high), ">": ("<", high, a), ">=": ("<=", low, a)}
    return apply(*exact[op])


def sides_of(comparison: Expr) -> tuple[Expr, Expr]:
    """Return the two formulas that a comparison was built from, the one with more symbols first."""
    for part in reversed(nodes([comparison])):
        if part.op == "allowance" and part.args[0] in comparison.args:
            return part.args[0], part.args[1]
    return comparison.args[0], comparison.args[1]  # an exact comparison, from a Python function


JUMPING = ("floor", "ceil", "mod", "sign")


def jumping(name: str, args: list[Expr], allow: Allow) -> Expr:
    """Build one of JUMPING, so that an argument which counts as equal to the place of a jump is at that place."""
    a, plain = args[0], apply(name, *args)
    if name == "floor":
        above = apply("ceil", a)
        return apply("min", apply("floor", _edge(a, allow(a, above), Kind.JUMP, upper=True)), above)
    if name == "ceil":
        below = apply("floor", a)
        return apply("max", apply("ceil", _edge(a, allow(a, below), Kind.JUMP, upper=False)), below)
    if name == "mod":
        return apply("where", compare("==", plain, args[1], allow, Kind.JUMP), 0, plain)
    return apply("where", compare("==", a, ZERO, allow, Kind.JUMP), 0, plain)


def may_jump(part: Expr) -> bool:
    return joint_of(part) is Joint.JUMP
