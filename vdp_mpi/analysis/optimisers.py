"""Local methods for the polish's nonlinear program.

SLSQP solves a small program with constraints. It is dense, and one of its iterations cannot be interrupted. So a large
program, or one on which SLSQP fails, goes to an augmented Lagrangian, whose subproblems L-BFGS-B solves:

    minimise over 0 ≤ z ≤ 1:  cost(z) + Σ (λ' ² - λ²) / 2ρ,   where λ' = λ - ρ·margin(z), and λ' ≥ 0 for an inequality

Either may end a little outside the constraints, while a control must keep them to round-off. `restore` closes that gap.
"""

from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints
from .program import Iterate, NonlinearProgram

DENSE_WORK = 3e8  # variables² × rows: an iteration of SLSQP then takes well under a second
DENSE_NUMBERS = 2e7  # in the batch of paths that gives the Jacobian
DEPENDENT = 1e-7  # a row with less than this outside the span of the others is their combination, up to differencing
AT_BOUND = 1e-7
INSIDE = 1e-9  # the margin that a broken inequality is restored to
SAME_COST = 1e-6
CONVERGED, NO_DESCENT, ITERATION_LIMIT = 0, 8, 9  # statuses of SLSQP; any other says that it has broken down
FIRST_PENALTY, LARGEST_PENALTY, ROUNDS = 0.1, 1e9, 20


def minimise(program: NonlinearProgram) -> None:
    """Search from the program's start. The outcome is in `program.best`."""
    if not len(program.is_equality):
        _descend(program, program.start, np.zeros(0), 1.0, iterations=500)
    elif not (_is_small(program) and _by_slsqp(program)):
        _by_augmented_lagrangian(program, program.best or program.start)


def _is_small(program: NonlinearProgram) -> bool:
    variables, rows = len(program.start.z), len(program.is_equality)
    numbers = variables * max(program.start.path.x.size, rows)
    return variables**2 * (rows + 2 * variables) <= DENSE_WORK and numbers <= DENSE_NUMBERS


def _is_matched(program: NonlinearProgram, end: Iterate) -> bool:
    """Tell whether an admissible point is known that is as cheap as the one where an optimiser ended."""
    return program.best is not None and program.best.cost <= end.cost + SAME_COST


def _wall(program: NonlinearProgram) -> tuple[float, Floats]:
    """Return a value and a gradient for a point with no finite cost, from which a line search backs away."""
    start = program.start
    return (start.cost if start.cost < np.inf else 0) + 10 * start.controls.shape[1], np.zeros(len(start.z))


def independent_rows(matrix: Floats) -> Ints:
    """Return the numbers of a largest set of independent rows, by QR with pivoting. They never outnumber columns."""
    from scipy.linalg import qr

    if not matrix.size:
        return np.zeros(0, int)
    triangle, order = qr(matrix.T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return np.sort(order[: np.count_nonzero(pivots > DEPENDENT * max(pivots[0], 0.1))])


def _by_slsqp(program: NonlinearProgram) -> bool:
    """Return whether it ended normally, at a point that could be made admissible at no cost."""
    point = program.start
    for safety in 0, 1e-8, 1e-5:  # if it ends outside an inequality, it next aims inside
        point, status = _slsqp(program, point, safety)
        restore(program, point)
        is_matched, has_moved = _is_matched(program, point), program.best is not program.start
        if status == NO_DESCENT:  # that is also how round-off ends the last line search of a good run
            return is_matched and has_moved
        if status not in (CONVERGED, ITERATION_LIMIT):
            return False
        if is_matched:
            return True
    return False


def _slsqp(program: NonlinearProgram, start: Iterate, safety: float) -> tuple[Iterate, int]:
    """Run SLSQP once, and return where it ended and its status.

    A condition on the controls alone repeats at each substep. SLSQP stops at once on such dependent equalities, and
    writes beyond its arrays if they outnumber the variables. So it gets only independent ones.
    """
    from scipy.optimize import minimize

    def objective(z: Floats) -> tuple[float, Floats]:
        point = program.at(z)
        return (point.cost, program.gradient(point)) if point.cost < np.inf else _wall(program)

    def constraint(kind: str, rows: Ints, least: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: program.at(z).margins[rows] - least,
            "jac": lambda z: program.jacobian(program.at(z))[rows],
        }

    equalities = np.flatnonzero(program.is_equality)
    equalities = equalities[independent_rows(program.jacobian(start)[equalities])]
    groups = ("eq", equalities, 0.0), ("ineq", np.flatnonzero(~program.is_equality), safety)
    found = minimize(
        objective,
        start.z,
        method="SLSQP",
        jac=True,
        bounds=[(0, 1)] * len(start.z),
        constraints=[constraint(*group) for group in groups if len(group[1])],
        options={"maxiter": 500, "ftol": 1e-10},
    )
    return program.at(found.x if np.isfinite(found.x).all() else start.z), found.status


def _updated(program: NonlinearProgram, point: Iterate, multipliers: Floats, penalty: float) -> Floats:
    shifted = multipliers - penalty * point.margins
    return np.where(program.is_equality, shifted, np.maximum(shifted, 0))


def _descend(
    program: NonlinearProgram, start: Iterate, multipliers: Floats, penalty: float, iterations: int
) -> Iterate:
    """Minimise the augmented Lagrangian by L-BFGS-B."""
    from scipy.optimize import minimize

    def added(updated: Floats) -> float:
        return float(updated @ updated - multipliers @ multipliers) / (2 * penalty)

    def lagrangian(z: Floats) -> tuple[float, Floats]:
        point = program.at(z)
        if point.cost == np.inf:
            height, flat = _wall(program)
            return height + max(added(_updated(program, start, multipliers, penalty)), 0), flat
        updated = _updated(program, point, multipliers, penalty)
        return point.cost + added(updated), program.gradient(point, -updated)

    bounds, options = [(0, 1)] * len(start.z), {"maxiter": iterations, "ftol": 1e-12}
    return program.at(minimize(lagrangian, start.z, method="L-BFGS-B", jac=True, bounds=bounds, options=options).x)


def _by_augmented_lagrangian(program: NonlinearProgram, point: Iterate) -> None:
    """Run the method of multipliers. Its first rounds are short, so that a large program gains something in time."""
    multipliers, penalty, last_change = np.zeros(len(point.margins)), FIRST_PENALTY, np.inf
    for number in range(ROUNDS):
        before, point = point, _descend(program, point, multipliers, penalty, iterations=min(20 << number, 200))
        restore(program, point)
        updated = _updated(program, point, multipliers, penalty)
        change = np.abs(updated - multipliers).max() / penalty  # it measures both violation and complementarity
        if change < 1e-6 and _is_matched(program, point) and abs(point.cost - before.cost) < 100 * SAME_COST:
            return
        if change > max(last_change / 4, 1e-8):
            penalty *= 10
        if penalty > LARGEST_PENALTY:
            return
        multipliers, last_change = updated, change


def restore(program: NonlinearProgram, end: Iterate) -> None:
    """Look for an admissible point beside this one, by Gauss-Newton steps of least norm on the margins that it misses.

    Failing that, look on the line to the best admissible point, which serves if the constraints are convex.
    """
    if end.is_admissible():
        return
    point = program.at(np.where(np.minimum(end.z, 1 - end.z) < AT_BOUND, end.z.round(), end.z))
    rows = program.is_equality.copy()
    for number in range(8):
        if point.cost == np.inf or point.is_admissible():
            break
        rows |= point.margins < 0
        misses = np.where(program.is_equality, 0, INSIDE) - point.margins
        free = (point.z > 0) & (point.z < 1)
        if number >= 4:  # those on a bound may now leave it
            free |= (0.5 - point.z) * program.gradient(point, misses * rows, with_cost=False) > 0
        point = program.at(point.z + _least_step(program, point, rows, free, misses[rows]))
    if (best := program.best) and not point.is_admissible():
        for share in 1e-6, 1e-4, 1e-2, 0.1, 0.5:
            if program.at(end.z + share * (best.z - end.z)).is_admissible():
                return


def _least_step(program: NonlinearProgram, point: Iterate, rows: Bools, free: Bools, changes: Floats) -> Floats:
    """Return the shortest step in the free variables that changes these margins by so much, to first order."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    def spread(values: Floats, places: Bools) -> Floats:
        whole = np.zeros(len(places))
        whole[places] = values
        return whole

    if not (free.any() and changes.any()):
        return np.zeros(len(free))
    if _is_small(program):
        step = np.linalg.lstsq(program.jacobian(point)[rows][:, free], changes, rcond=1e-8)[0]
        return spread(step.astype(float), free)
    jacobian = LinearOperator(
        (rows.sum(), free.sum()),
        matvec=lambda step: program.slope_along(point, spread(step, free))[rows],
        rmatvec=lambda weights: program.gradient(point, spread(weights, rows), with_cost=False)[free],
        dtype=float,
    )
    return spread(lsqr(jacobian, changes, iter_lim=10)[0], free)
