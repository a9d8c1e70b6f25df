import numpy as np
import pytest

from vdp_mpi import clock
from vdp_mpi import formula as fm
from vdp_mpi.errors import Stopped

X = fm.Symbol("state")
FORMULA = fm.apply("sin", fm.variable(X))


def work_of(count):
    before = clock.spent()
    fm.evaluate(FORMULA, {X: np.zeros(count)})
    return clock.spent() - before


def test_work_grows_with_the_size_of_what_is_evaluated():
    assert 0 < work_of(10) < work_of(100_000) == pytest.approx(work_of(100_000))


@pytest.mark.parametrize("limit", [{"deadline": -np.inf}, {"stop": lambda: True}])
def test_a_limit_that_has_passed_stops_a_formula_even_inside_a_later_limit(limit):
    with pytest.raises(Stopped), clock.limit(**limit), clock.limit(np.inf, lambda: False):
        fm.evaluate(FORMULA, {X: 0.0})
    assert fm.evaluate(FORMULA, {X: 0.0}) == 0


def test_uncounted_work_is_not_counted():
    before = clock.spent()
    with clock.uncounted():
        clock.spend(5.0)
    assert clock.spent() == before
