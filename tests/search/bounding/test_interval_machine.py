"""The C that does interval arithmetic holds what NumPy computes, and is as tight as NumPy's own intervals."""

import numpy as np
import pytest

from vdp_mpi import formula as fm
from vdp_mpi.formula import Interval, Symbol
from vdp_mpi.search.bounding.programs import CODES, IntervalProgram, _machine

ARITY = dict.fromkeys(["+", "-", "*", "/", "^", "min", "max", "<", "<=", "and", "or"], 2) | {"where": 3, "within": 3}
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, np.pi / 2, np.inf, -np.inf, 1e308, 5e-324, 710.0]


def formulas_for(op):
    operands = [fm.variable(Symbol("state", k)) for k in range(ARITY.get(op, 1))]
    if op == "whole_power":
        return [fm.apply("^", operands[0], n) for n in range(2, 9)]
    return [fm.apply(op, *operands), fm.apply(op, fm.apply("log", operands[0]), *operands[1:])]


@pytest.mark.parametrize("op", [*CODES, "asinh"])
@np.errstate(all="ignore")
def test_an_operation_holds_every_value_in_its_box(op):
    rng, count = np.random.default_rng(len(op)), 4000
    ends = rng.normal(size=(2, 3, count)) * 10.0 ** rng.choice([-200, -8, 0, 0, 0, 1, 9, 200], (3, count))
    low, high = np.sort(np.where(rng.random(ends.shape) < 0.2, rng.choice(SPECIAL, ends.shape), ends), axis=0)
    program = IntervalProgram(formulas_for(op))
    in_c, in_numpy = (program.on(lambda x: Interval(low[x.number], high[x.number]), count, c) for c in (True, False))
    assert _machine()
    for _ in range(20):
        share = rng.choice([0, 1, rng.random(), rng.random()], low.shape)
        inside = np.clip(np.nan_to_num(low * (1 - share) + high * share), low, high)
        inside = np.where(share == 0, low, np.where(share == 1, high, inside))
        values = np.array(fm.Program(formulas_for(op)).on(lambda x, inside=inside: inside[x.number]))
        assert np.where(np.isnan(values), in_c.nan, (in_c.low <= values) & (values <= in_c.high)).all()
    is_plain = np.isfinite(in_numpy.high - in_numpy.low) & ~in_numpy.nan
    allowed = 1e-9 * np.maximum(np.abs(in_numpy.low), np.abs(in_numpy.high)) + 1e-12
    assert ((in_c.high - in_c.low <= in_numpy.high - in_numpy.low + allowed)[is_plain]).mean() > 0.99
