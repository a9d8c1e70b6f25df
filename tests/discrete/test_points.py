"""The tables by point, which formulas read."""

import numpy as np

from vdp_mpi import formula as fm
from vdp_mpi.discrete import PointTables


def read(tables, formula):
    return fm.evaluate(formula, {fm.Symbol("point", k): row for k, row in enumerate(tables.by_point)})


def test_each_formula_reads_the_values_that_it_was_given_and_zero_elsewhere():
    rng = np.random.default_rng(0)
    given = rng.integers(2, size=(3, 4)).astype(float)
    tables, wanted = PointTables(4, given), [(fm.variable(fm.Symbol("point", k)), row) for k, row in enumerate(given)]
    for add in [tables.shared, tables.unshared] * 30:
        values, chosen = rng.integers(2, size=4).astype(float), rng.random(4) < 0.7
        wanted += [(add(values[chosen], np.flatnonzero(chosen)), values * chosen), (add(values[:3]), [*values[:3], 0])]
    for formula, values in wanted:
        np.testing.assert_array_equal(read(tables, formula), values)


def test_equal_rows_are_one_row_unless_one_may_be_overwritten():
    tables = PointTables(3, np.array([[1.0, 2.0, 0.0]]))
    own = tables.unshared(np.ones(3))
    ones = tables.shared(np.ones(3))
    assert tables.shared(1.0, np.arange(3)) is ones and tables.shared(np.array([1.0, 2.0])).data.number == 0
    tables.rows[own.data.number] += 4
    assert (read(tables, own).tolist(), read(tables, ones).tolist()) == ([5, 5, 5], [1, 1, 1])


def test_equal_values_become_a_constant_only_on_request():
    tables = PointTables(3)
    assert tables.constant_or_shared(np.full(2, 7.0)) is fm.constant(7) and tables.by_point.shape == (0, 3)
    assert tables.shared(np.full(3, 7.0)).op == tables.constant_or_shared(np.arange(2.0)).op == "variable"
