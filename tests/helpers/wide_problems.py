"""Small problems with the numbers that users bring: any scale, offsets, big-M terms, exact balances, ratios and clocks.

A seed fixes a problem in units near 1, whose states often meet its limits exactly. `Units` says how it is written down.
"""

import random
from decimal import Decimal
from typing import NamedTuple


class Units(NamedTuple):
    """X = scale·(x + shift), and U = control_scale·(u + control_shift)."""

    scale: Decimal = Decimal(1)
    shift: Decimal = Decimal(0)
    control_scale: Decimal = Decimal(1)
    control_shift: Decimal = Decimal(0)


def random_units(rng):
    scale, control_scale = Decimal(10) ** rng.randint(-9, 12), Decimal(10) ** rng.randint(-9, 9)
    shift, control_shift = rng.choice(["0", "0", "273.15", "-1000", "100000"]), rng.choice(["0", "0", "20", "-0.7"])
    return Units(scale, Decimal(shift), control_scale, Decimal(control_shift))


def wide_problem(seed, units=None):
    rng = random.Random(seed)
    drawn = random_units(rng)
    scale, shift, control_scale, control_shift = units or drawn
    values = rng.choice(
        [["0", "0.3", "0.6"], ["-0.1", "0", "0.1"], ["0", "1"], ["0.2", "0.7"], ["-0.3", "0", "0.3", "0.6"]]
    )
    steps = {2: 6, 3: 4, 4: 3}[len(values)]
    h = Decimal(rng.choice(["1", "1", "0.5", "0.1"]))

    def number(amount):
        return f"({float(amount)!r})"

    def state_at(x):
        return number(scale * (Decimal(x) + shift))

    def control_at(u):
        return float(control_scale * (Decimal(u) + control_shift))

    def level():
        return number(control_at(rng.choice(values)))

    start, demand = Decimal(rng.choice(["0", "0", "0.1", "1.3"])), rng.choice(values)

    def reached():
        return state_at(
            start + h * sum(Decimal(rng.choice(values)) - Decimal(demand) for _ in range(rng.randrange(steps)))
        )

    gain, above = number(scale / control_scale), f"(X - {state_at(0)})"
    surplus = f"{gain}*(U - {number(control_at(demand))})"
    x, u = f"({above}/{number(scale)})", f"(U/{number(control_scale)} - {number(control_shift)})"
    drifts = [
        surplus,
        surplus,
        f"{gain}*U - {number(scale * (Decimal(demand) + control_shift))}",
        f"{surplus} - 0.5*{above}",
        f"(0.2 - {u})*{above} + {surplus}",
        f"where(X >= {reached()}, -{number(scale / 10)}, {surplus})",
        f"{surplus}*(mod(t, {2 * h}) < {h})",
    ]
    order = rng.choice(["<", "<=", ">", ">="])
    conditions = [
        f"X {order} {reached()}",
        f"t == 0 or X {order} {reached()}",
        f"X <= {reached()} + {number(scale * 10 ** rng.randint(3, 12))}*(U > {level()})",
        f"{above}/(Y + {above}) <= {rng.choice(['0', '0.02', '0.06', '0.26'])}",
        f"U == {level()} or mod(t, {3 * h}) < {2 * h}",
        f"floor(t/{h}) != 2 or U != {level()}",
        f"t != {3 * h} or X >= {reached()}",
        f"abs(X - {reached()}) <= {number(scale * h * Decimal('0.3'))} or t < {2 * h}",
    ]
    costs = [
        f"({x} - 0.4*t)^2",
        f"{u}*(1 + t)",
        f"-{x}",
        f"(X > {reached()})",
        f"floor(10*{x})",
        f"sign(X - {reached()})",
    ]
    ends = ["0", f"{x}^2", f"-1000*(X > {reached()})", f"1e9*(X < {reached()})", f"-Y/{number(scale)}"]
    control = {"values": [control_at(each) for each in values]}
    if rng.random() < 0.5:
        control = {"min": control_at(values[0]), "max": control_at(values[-1]), "levels": len(values)}
    return {
        "horizon": float(h * steps),
        "steps": steps,
        "substeps": rng.choice([1, 1, 2, 3]),
        "scheme": rng.choice(["euler", "midpoint"]),
        "states": {
            "X": {"initial": state_at(start), "derivative": rng.choice(drifts)},
            "Y": {
                "initial": number(scale * (5 - start)),
                "derivative": rng.choice([f"-{surplus}", f"0.1*abs({above})"]),
            },
        },
        "controls": {"U": control},
        "constraints": rng.sample(conditions, rng.choice([0, 1, 1, 2])),
        "terminal_constraints": rng.choice([[], [], [f"X == {reached()}"], [f"X {order} {reached()}"]]),
        "running_cost": " + ".join([*rng.sample(costs, 2), f"0.013*{u}*t^2"]),
        "terminal_cost": rng.choice(ends),
    }
