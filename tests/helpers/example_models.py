"""Each built-in example as a Model."""

import numpy as np
from scipy.special import gamma

from vdp_mpi import Model


def actuator():
    m = Model(horizon=6, steps=15, substeps=2, scheme="midpoint")
    x, v, stress = m.state("x", 1), m.state("v", 0), m.state("stress", 0)
    force = m.control("force", min=-1, max=1, levels="auto", max_rate=0.25, before=0)
    m.derivative(x, v)
    m.derivative(v, force - 0.6 * x - stress)
    m.integrand(stress, v, kernel=0.3 * (m.t - m.s) ** -0.5)
    m.minimize(x**2 + 0.1 * force**2, terminal=x**2 + v**2)
    return m


def battery():
    m = Model(horizon=24, steps=96)
    hours = [0, 2, 4, 6, 7, 9, 11, 13, 15, 17, 18, 20, 22, 24]
    cents = [24.1, 21.3, 22.6, 29.8, 38.5, 31.2, 19.7, 16.4, 23.9, 36.6, 44.8, 35.1, 27.5, 24.9]
    price = m.table("price", [f"{hour:02}:00" for hour in hours], cents, unit="hours", interpolation="hold")
    charge, power = m.state("charge", 4), m.control("power", [-3, 0, 3], min_dwell=0.5, before=0)
    bought = np.maximum(power, 0) / 0.95 + 0.95 * np.minimum(power, 0)
    m.derivative(charge, power)
    m.constrain((charge >= 1) & (charge <= 10))
    m.constrain(charge >= 4, terminal=True)
    m.minimize(price(m.t) * bought + 2 * abs(power), step=0.1 * (power != m.prev(power)))
    return m


def capital():
    m = Model(horizon=24, steps=12, substeps=2, scheme="midpoint")
    building, wear, discount = m.parameter("building", 1.0), m.parameter("wear", 0.1), m.parameter("discount", 0.04)
    K, saving = m.state("K", np.exp(-wear * m.t)), m.control("saving", min=0, max=0.45, levels=4)
    output, age = m.define("output", K**0.4), m.t - m.s
    m.integrand(K, saving * output, kernel=(1 - np.exp(-building * age)) * np.exp(-wear * age))
    m.minimize(-np.exp(-discount * m.t) * np.log((1 - saving) * output), terminal=-0.3 * K)
    return m


def delay():
    m = Model(horizon=7, steps=14, substeps=2, scheme="midpoint")
    x, tap = m.state("x", 0, before=0), m.control("tap", min=0, max=1.5, levels=4, before=0)
    m.derivative(x, m.delayed(tap, 1) - 0.9 * m.delayed(x, 1))
    m.constrain(x <= 1.15)
    m.minimize((x - 1) ** 2, step=0.005 * (tap != m.prev(tap)))
    return m


def dosing():
    m = Model(horizon=5, steps=10, substeps=12, scheme="midpoint")
    gut, plasma, tablets = m.state("gut", 0), m.state("plasma", 0), m.control("tablets", range(5))
    m.derivative(gut, -6 * gut)
    m.integrand(plasma, 6 * gut)
    m.integrand(plasma, -1.2 * plasma, kernel=(m.t - m.s) ** -0.3 / gamma(m.parameter("order", 0.7)))
    m.event(np.arange(10) / 2, jump={gut: 4 * tablets}, cost=0.1 * tablets)
    m.minimize((plasma - 10) ** 2)
    m.constrain(m.peak(plasma) <= 14, terminal=True)
    return m


def epidemic():
    m = Model(horizon=112, steps=16, substeps=7, scheme="midpoint")
    days, shares = [0, 2, 4, 6, 8, 10, 14, 18], [0, 0.07, 0.13, 0.12, 0.08, 0.04, 0.01, 0]
    infectivity = m.table("infectivity", days, shares, outside=0)
    S, pressure = m.state("S", 0.995), m.state("pressure", 0.005 * infectivity(m.t))
    closure = m.control("closure", [0, 0.25, 0.5], before=0, min_dwell=14)
    incidence = 2 * (1 - closure) * S * pressure
    m.derivative(S, -incidence)
    m.integrand(pressure, incidence, kernel=infectivity(m.t - m.s))
    m.constrain(incidence <= 0.012)
    m.minimize(0.04 * closure**2, terminal=1 - S)
    return m


def fishing():
    m = Model(horizon=12, steps=200, scheme="midpoint")
    prey, predator, w = m.state("prey", 0.5), m.state("predator", 0.7), m.control("w", [0, 1])
    m.derivative(prey, prey - prey * predator - 0.4 * prey * w, order=0.85)
    m.derivative(predator, -predator + prey * predator - 0.2 * predator * w, order=0.85)
    m.minimize((prey - 1) ** 2 + (predator - 1) ** 2)
    return m


def heater():
    m = Model(horizon=2, steps=20, substeps=4, scheme="midpoint")
    x, u = m.state("x", 0), m.control("u", [0, 1])
    m.derivative(x, 1.5 * u - 0.5 * x - 0.3 * x**4, order=0.5)
    m.minimize((x - 0.3 - 0.3 * m.t) ** 2 + 0.05 * u)
    return m


def liquidation():
    m = Model(horizon=1, steps=12, substeps=4, scheme="midpoint")
    impact, left, rate = m.state("impact", 0), m.state("left", 1), m.control("rate", min=0, max=3, levels=5)
    m.integrand(impact, np.sqrt(rate), kernel=(m.t - m.s) ** -0.4)
    m.derivative(left, -rate)
    m.constrain(left >= 0)
    m.constrain(left == 0, terminal=True)
    m.minimize(rate * (impact + 0.4 * rate) + 0.5 * left**2)
    return m


def manoeuvre():
    m = Model(steps=12, substeps=8, scheme="midpoint")
    duration = m.unknown("duration", min=6, max=10, levels=9)
    m.set(horizon=duration)
    x, v, angle, rate = (m.state(name, 0) for name in ("x", "v", "angle", "rate"))
    a = m.control("a", min=-1, max=1, levels=3)
    m.derivative(np.stack([x, v, angle, rate]), [v, a, rate, -(9.81 * np.sin(angle) + a * np.cos(angle)) / 5])
    m.constrain(abs(np.stack([x - 10, v, angle, rate])) <= [0.2, 0.05, 0.03, 0.03], terminal=True)
    m.minimize(terminal=duration)
    return m


def oscillator():
    m = Model(horizon=4, steps=16, scheme="midpoint")
    x, u = m.state("x", 0.5), m.control("u", [-1, 0, 1])
    m.integrand(x, np.cos(2 * (m.t - m.s)) / (1 + m.t - m.s) * (u + x - x**3))
    m.minimize((x - 0.5 * np.sin(2 * m.t)) ** 2 + 0.1 * u**2, terminal=x**2)
    return m


def populations():
    m = Model(horizon=10, steps=24, substeps=2, scheme="midpoint")
    prey, predator, y = m.state("prey", 0.6), m.state("predator", 0.7), m.state("y", 0.6 * np.exp(-5 * m.t))
    harvest = m.control("harvest", [0, 1])
    m.derivative(prey, prey * (1.2 - 0.2 * prey - predator - 0.4 * harvest))
    m.derivative(predator, predator * (y - 1 - 0.2 * harvest))
    m.integrand(y, prey, kernel=5 * np.exp(-5 * (m.t - m.s)))
    m.minimize((prey - 1) ** 2 + (predator - 1) ** 2)
    return m


def reactor():
    m = Model(horizon=0.78, steps=13, substeps=8, scheme="midpoint")
    x, y, u = m.state("x", 0.09), m.state("y", 0.09), m.control("u", min=0, max=4.5, levels=3)
    reaction = (y + 0.5) * np.exp(25 * x / (x + 2))
    m.derivative(x, reaction - (2 + u) * (x + 0.25))
    m.derivative(y, 0.5 - y - reaction)
    m.minimize(x**2 + y**2 + 0.1 * u**2)
    return m
