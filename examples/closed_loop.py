"""A heater on a thick wall, in closed loop: with the wall's memory, and without it.

The surface temperature x follows a half-order equation, since heat that has gone into the wall comes back for a long
time. The real heater is 10 % weaker than the model, and x is measured after each step. Run it as

    python examples/closed_loop.py [STEPS]

It prints what each loop has cost, and draws closed-loop.png in the working folder.
"""

import logging
import sys

import matplotlib.pyplot as plt
import numpy as np

import vdp_mpi

H, WINDOW = 0.25, 8  # the length of a step, and the steps of a plan
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 72


def target(t):
    return 0.6 + 0.3 * np.tanh(4 * np.sin(t / 1.5))


def heater(steps, gain=1.5, start=0.0, initial=0.0):
    m = vdp_mpi.Model(start=start, horizon=steps * H, steps=steps, scheme="midpoint", substeps=2)
    u = m.control("u", min=0, max=1, levels=5)
    x = m.state("x", initial=initial)
    m.derivative(x, gain * u - 0.5 * x, order=0.5)
    m.minimize(running=(x - target(m.t)) ** 2 + 0.01 * u)
    return m


def real(applied):
    """What happens under these controls."""
    return vdp_mpi.simulate(heater(len(applied), gain=1.35), {"u": applied})


def with_memory():
    planner, applied, plans = vdp_mpi.Planner(heater(WINDOW)), [], []
    for _ in range(STEPS):
        plans.append(planner.plan())
        applied.append(plans[-1].controls["u"][0])
        planner.advance({"u": applied[-1]}, measured={"x": real(applied).states["x"][-1]})
    return real(applied), plans


def without_memory():
    """Each plan takes the measured x for the whole state, as it could for an ordinary differential equation."""
    measured, applied, plans = 0.0, [], []
    for step in range(STEPS):
        plans.append(vdp_mpi.solve(heater(WINDOW, start=step * H, initial=measured)))
        applied.append(plans[-1].controls["u"][0])
        measured = real(applied).states["x"][-1]
    return real(applied), plans


def draw(axis, title, happened, plans):
    times = np.linspace(0, STEPS * H, 400)
    axis.plot(times, target(times), "--", color="black", linewidth=1, label="target")
    for k, plan in enumerate(plans[::3]):
        axis.plot(plan.times, plan.states["x"], color="tab:orange", linewidth=0.8, label=None if k else "plans")
    axis.plot(happened.times, happened.states["x"], color="tab:blue", linewidth=2, label="what happened")
    axis.set(title=f"{title}: cost {happened.cost:.3f}", ylabel="x", xlim=(0, STEPS * H))


logging.getLogger("vdp_mpi").setLevel(logging.ERROR)
figure, axes = plt.subplots(2, figsize=(8, 5), sharex=True, sharey=True, layout="constrained")
for axis, title, loop in zip(axes, ["With the memory", "Without it"], [with_memory, without_memory]):
    happened, plans = loop()
    print(f"{title}: cost {happened.cost:.4f}")
    draw(axis, title, happened, plans)
axes[1].set_xlabel("t")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig("closed-loop.png", dpi=110)
