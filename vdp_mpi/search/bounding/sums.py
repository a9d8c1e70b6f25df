"""Formulas as sums of the form Σ coefficient(p) × atom.

An *atom* is a part that cannot be split further: a state, a function of the levels, a nonlinear formula, or 1.
A coefficient depends on time alone. The sum need not round as the formula does, so each coefficient has an error.
"""

from typing import Any, NamedTuple

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...formula import ONE, UNDERFLOW, Expr


class Coefficient(NamedTuple):
    """An interval at each point. The formula's value is Σ c × atom for some c within `error` of `value`."""

    value: Floats
    error: Floats

    @property
    def used(self) -> Bools:
        return (self.value != 0) | (self.error != 0)


Sum = dict[Expr, Coefficient]

_Scaled = tuple[Any, Any]
"""A coefficient, and the size of all that was added up in it, to which its round-off is in proportion."""
_Partial = dict[Expr, _Scaled]
_UNIT: _Scaled = 1.0, 1.0


@np.errstate(all="ignore")
def split(formula: Expr, by_point: Floats, at: Bools) -> Sum:
    """Return the sum for the points marked in `at`. Its coefficients are 0 at the others."""
    parts = fm.nodes([formula], lambda part: part.only("point") or not _may_split(part))
    found: dict[Expr, _Partial] = {}
    for part in parts:
        if part.only("point"):
            found[part] = {ONE: _of_time(part, by_point)}
        else:
            found[part] = _combined(part, found, by_point) if _may_split(part) else {part: _UNIT}
    share = (len(parts) + 8) * fm.EPSILON
    whole = {
        atom: Coefficient(np.where(at, value, 0.0), np.where(at, share * size, 0.0))
        for atom, (value, size) in found[formula].items()
    }
    if not all(np.isfinite(coefficient).all() for coefficient in whole.values()):
        whole = {formula: Coefficient(at.astype(float), np.zeros(len(at)))}
    return {atom: coefficient for atom, coefficient in whole.items() if coefficient.used.any()}


def _may_split(part: Expr) -> bool:
    return part.op in ("+", "-", "negate", "*", "/") or (part.op == "where" and part.args[0].only("point"))


def enclosed(formula: Expr, by_point: Floats) -> fm.Interval:
    """Return the interval of a formula of time alone, at each point."""
    return fm.enclose(formula, {symbol: fm.point(by_point[symbol.number]) for symbol in formula.symbols})


def _of_time(formula: Expr, by_point: Floats) -> _Scaled:
    low, high, nan = enclosed(formula, by_point)
    middle = np.where(nan, np.nan, low / 2 + high / 2)
    return middle, np.abs(middle) + (high - low) / fm.EPSILON


def _combined(part: Expr, found: dict[Expr, _Partial], by_point: Floats) -> _Partial:
    operands = [found[arg] for arg in part.args]
    first, last = operands[0], operands[-1]
    if part.op == "negate":
        return _negated(first)
    if part.op in ("+", "-"):
        return _added(first, last if part.op == "+" else _negated(last))
    if part.op == "where":
        certain, possible, _ = fm.nonzero(enclosed(part.args[0], by_point))
        if np.any(certain != possible):
            return {part: _UNIT}
        return _added(_masked(operands[1], certain > 0), _masked(last, certain == 0))
    if part.args[1].only("point"):
        return _times(first, last[ONE] if part.op == "*" else _of_time(fm.apply("/", 1, part.args[1]), by_point))
    if part.op == "*" and part.args[0].only("point"):
        return _times(last, first[ONE])
    left, left_factor = _factored(part.args[0], first)
    right, right_factor = _factored(part.args[1], last) if part.op == "*" else (part.args[1], _UNIT)
    return _times(_times({fm.apply(part.op, left, right): _UNIT}, left_factor), right_factor)


def _factored(formula: Expr, terms: _Partial) -> tuple[Expr, _Scaled]:
    """Take a coefficient out of a product, so that 2·x·y and x·y share one atom."""
    value, size = terms.get(ONE, (0.0, 0.0))
    has_constant = np.any(value) or np.any(size > 1e50 * UNDERFLOW)  # or else it is only the allowance of `_times`
    atoms = [atom for atom in terms if atom is not ONE or has_constant]
    if len(atoms) == 1 and np.all((np.abs(np.log10(terms[atoms[0]][1])) < 50) | (terms[atoms[0]][1] == 0)):
        return atoms[0], terms[atoms[0]]
    return formula, _UNIT


def _negated(terms: _Partial) -> _Partial:
    return {atom: (-value, size) for atom, (value, size) in terms.items()}


def _masked(terms: _Partial, kept: Bools) -> _Partial:
    return {atom: (np.where(kept, value, 0.0), np.where(kept, size, 0.0)) for atom, (value, size) in terms.items()}


def _added(first: _Partial, second: _Partial) -> _Partial:
    shared = {atom: (first[atom][0] + c[0], first[atom][1] + c[1]) for atom, c in second.items() if atom in first}
    return first | second | shared


def _times(terms: _Partial, factor: _Scaled) -> _Partial:
    """Multiply a sum by a coefficient. Each product's size is at least UNDERFLOW, in case it underflows."""
    product = {
        atom: (value * factor[0], size * factor[1] + UNDERFLOW * ((size > 0) & (factor[1] > 0)))
        for atom, (value, size) in terms.items()
    }
    return _added(product, {ONE: (0.0, UNDERFLOW * (1 + factor[1]) * (factor[1] > 0))})
