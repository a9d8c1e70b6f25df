"""The few rearrangements that keep a formula's meaning where it is not finite."""

from collections.abc import Iterable

from .operations import apply, rewrite
from .tree import LAG, ONE, ZERO, Expr, S, T, constant, nodes, variable

MAX_FACTORS = 16
MAX_ADDENDS = 200


def total(parts: Iterable[Expr]) -> Expr:
    result = ZERO
    for part in parts:
        if result is ZERO or part is ZERO:
            result = part if result is ZERO else result
        else:
            result = apply("-", result, part.args[0]) if part.op == "negate" else apply("+", result, part)
    return result


def addends(expr: Expr) -> list[Expr]:
    """Return the distinct terms of the outermost sum, without their signs."""
    sums = ("+", "-", "negate")
    return [part for part in nodes([expr], lambda part: part.op not in sums) if part.op not in sums]


def regroup(expr: Expr) -> list[Expr]:
    """Split the outermost sum as two: the terms with states and no control, which siblings can share, and the others.

    This may change the sum by the round-off of a term that has a state, and by no more: u - 300000 stays in one piece.
    """
    if not (expr.uses("state") and expr.uses("control")):
        return [expr]
    shared: list[Expr] = []
    others: list[Expr] = []
    stack = [(expr, False)]
    for _ in range(MAX_ADDENDS):
        if not stack:
            return [half for half in (total(shared), total(others)) if half is not ZERO]
        part, negative = stack.pop()
        if part.op in ("+", "-") and part.uses("state") and part.uses("control"):
            stack += [(part.args[1], negative != (part.op == "-")), (part.args[0], negative)]
        else:
            half = shared if part.uses("state") and not part.uses("control") else others
            half.append(apply("negate", part) if negative else part)
    return [expr]


def _product(op: str, left: dict[Expr, Expr], right: dict[Expr, Expr]) -> dict[Expr, Expr] | None:
    """Distribute, if one side is a single product. Two sums multiplied out could cancel badly."""
    if len(right) > 1 and (op == "/" or len(left) > 1):
        return None

    def join(a: Expr, b: Expr) -> Expr:
        return a if b is ONE else apply(op, a, b)

    return {join(a, b): join(g, k) for a, g in left.items() for b, k in right.items()}


def factor(root: Expr) -> list[tuple[Expr, Expr]]:
    """Write an integrand as a sum of (a formula of t and s) × (a formula without t, where it can be had)."""
    found: dict[Expr, dict[Expr, Expr]] = {}
    for expr in nodes([root], lambda e: T not in e.symbols or e.only("t", "s")):
        terms: dict[Expr, Expr] | None = None
        if T in expr.symbols and expr.only("t", "s"):
            terms = {expr: ONE}
        elif T in expr.symbols and expr.op == "negate":
            terms = {a: apply("negate", g) for a, g in found[expr.args[0]].items()}
        elif T in expr.symbols and expr.op in ("+", "-"):
            terms = dict(found[expr.args[0]])
            for a, g in found[expr.args[1]].items():
                if a in terms:
                    terms[a] = apply(expr.op, terms[a], g)
                else:
                    terms[a] = g if expr.op == "+" else apply("negate", g)
        elif T in expr.symbols and expr.op in ("*", "/"):
            terms = _product(expr.op, found[expr.args[0]], found[expr.args[1]])
        found[expr] = terms if terms and len(terms) <= MAX_FACTORS else {ONE: expr}
    return list(found[root].items())


def _linear(expr: Expr, known: dict[Expr, tuple[float, ...]]) -> tuple[float, ...] | None:
    """Return (a, b, c) if the node is a·t + b·s + c."""
    if not expr.args:
        return (0, 0, expr.data) if expr.op == "constant" else {T: (1, 0, 0), S: (0, 1, 0)}.get(expr.data)
    if not all(arg in known for arg in expr.args):
        return None
    first, last = known[expr.args[0]], known[expr.args[-1]]
    match expr.op, [arg.op == "constant" for arg in expr.args]:
        case "negate", _:
            return tuple(-x for x in first)
        case (("+" | "-"), _):
            return tuple(x + y if expr.op == "+" else x - y for x, y in zip(first, last))
        case "*", [True, _]:
            return tuple(first[2] * y for y in last)
        case "*", [_, True]:
            return tuple(x * last[2] for x in first)
        case "/", [_, True] if last[2]:
            return tuple(x / last[2] for x in first)
    return None


def linear_in_time(root: Expr) -> dict[Expr, tuple[float, ...]]:
    """Return (a, b, c) for each part that is a·t + b·s + c."""
    known: dict[Expr, tuple[float, ...]] = {}
    for expr in nodes([root]):
        if (form := _linear(expr, known)) is not None:
            known[expr] = form
    return known


def in_terms_of_lag(root: Expr) -> Expr:
    """Write t - s as LAG. That shows a convolution, and keeps a lag of 1e-100 from rounding to zero."""
    known = linear_in_time(root)

    def replace(expr: Expr) -> Expr | None:
        a, b, c = known.get(expr, (0, 0, 0))
        if a == 0 or a != -b:
            return None
        # Keep the user's own operations where they act on t - s as a whole: (t-s)/3 is not (1/3)·(t-s) to the bit.
        if all(known[arg][0] == -known[arg][1] for arg in expr.args):
            return None
        return total([apply("*", a, variable(LAG)), constant(c)])

    return rewrite(root, replace)
