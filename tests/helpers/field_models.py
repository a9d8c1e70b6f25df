"""Each of the examples from the field as a Model."""

import numpy as np
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy.special import erf, gamma

from vdp_mpi import Model


def advertising():
    m = Model(horizon=104, steps=104, scheme="midpoint")
    adstock, spend = m.state("adstock", 0), m.control("spend", range(5))
    slope, season = m.parameter("slope", 2.5), 1 + 0.35 * cos(2 * pi * (m.t - 48) / 52)
    m.integrand(adstock, spend, kernel=0.85 ** ((m.t - m.s - 2) ** 2) / 3.84)
    m.constrain(m.integral(spend) <= 100, terminal=True)
    m.minimize(spend - 6 * season * adstock**slope / (adstock**slope + 1.5**slope))
    return m


def charging():
    m = Model(horizon=1800, steps=90, scheme="midpoint")
    xn, xp, current = m.state("xn", 0.115), m.state("xp", 0.795), m.control("I", min=0, max=15, levels=7)

    def electrode(x, sign, radius, diffusivity, most, share, thickness, rate):
        """State the diffusion in its particles, and return its overpotential."""
        age = (m.t - m.s) / (radius * radius / diffusivity)
        early = 1 / sqrt(pi * (m.t - m.s) / (radius * radius / diffusivity)) + exp(age) * (1 + erf(sqrt(age)))
        modes = [2 * exp(-root * (m.t - m.s) / (radius * radius / diffusivity)) for root in (20.19, 59.68)]
        capacity = 96485 * most * share * thickness * 0.1027
        m.integrand(x, sign * current / capacity, kernel=np.where(age < 0.1, early, sum(modes, 3)) / 3)
        z = current / (2 * (rate * sqrt(1000) * most * 3 * share / radius * thickness * 0.1027) * sqrt(x * (1 - x)))
        return 0.05138 * np.log(z + sqrt(z**2 + 1))

    Un = 1.9793 * exp(-39.3631 * xn) + 0.2482
    for size, slope, middle in (0.0909, 29.8538, 0.1234), (0.04478, 14.9159, 0.2769), (0.0205, 30.4444, 0.6103):
        Un -= size * tanh(slope * (xn - middle))
    Up = 4.4875 - 0.809 * xp
    for size, slope, middle in (-0.0428, 18.5138, 0.5542), (-17.7326, 15.789, 0.3117), (17.5842, 15.9308, 0.312):
        Up += size * tanh(slope * (xp - middle))
    anode = Un - electrode(xn, 1, 5.86e-6, 3.3e-14, 33133, 0.75, 85.2e-6, 6.48e-7)
    cathode = Up + electrode(xp, -1, 5.22e-6, 4e-15, 63104, 0.665, 75.6e-6, 3.42e-6)
    m.constrain(cathode - anode + 0.01 * current <= 4.2, anode >= 0)
    m.minimize((-current + 0.005 * current**2) / 3600)
    return m


def damping():
    m = Model(horizon=10, steps=200, scheme="midpoint")
    w, alpha = m.parameter("w", 2 * pi / 2.5), m.parameter("alpha", 0.6)
    eta = m.parameter("eta", 0.15 * w ** (2 - alpha))
    x, zeta = m.state("x", 0), m.control("zeta", [0.03, 0.4])
    ground = 3 * exp(-(((m.t - 3) / 1.2) ** 2)) * sin(2 * pi * (m.t - 3) / 1.6)
    force = w**2 * x + eta * m.caputo(x, alpha) + 2 * zeta * w * m.caputo(x, 1)
    m.derivative(x, -force - ground, order=2)
    m.minimize(force**2 + 20 * x**2)
    return m


def amiodarone():
    m = Model(horizon=7, steps=84, substeps=2, scheme="midpoint")
    alpha, k10, k12, k21 = m.parameter("k", [0.587, 1.4913, 2.9522, 0.4854])
    A1, A2, u = m.state("A1", 0), m.state("A2", 0), m.control("u", min=0, max=0.5, levels=6)
    release = k21 * m.caputo(A2, 1 - alpha)
    m.derivative(A1, u - (k10 + k12) * A1 + release)
    m.derivative(A2, k12 * A1 - release)
    m.constrain(A1 <= 0.1)
    m.minimize((A2 - 0.4) ** 2 + 0.01 * u**2)
    return m


def execution():
    m = Model(horizon=1, steps=100, scheme="midpoint")
    impact, bought, v = m.state("impact", 0), m.state("bought", 0), m.control("v", min=0, max=0.5, levels=6)
    m.integrand(impact, v**0.5, kernel=(m.t - m.s) ** -0.5)
    m.derivative(bought, v)
    m.constrain(bought == 0.1, terminal=True)
    m.minimize(v * impact)
    return m


def harvest():
    m = Model(horizon=20, steps=200, scheme="midpoint")
    x, u = m.state("x", 2, before=2), m.control("u", min=0, max=5, levels=11)
    m.derivative(x, 3 * x * (1 - m.delayed(x, 0.3) / 5) - u)
    m.constrain(x >= 2)
    m.minimize(exp(-0.05 * m.t) * (0.2 * u**3 / x - 2 * u))
    return m


def heatpump():
    m = Model(horizon=48, steps=96, scheme="midpoint")
    first = [22, 21, 20, 20, 21, 24, 31, 38, 40, 35, 30, 27, 25, 24, 25, 28, 34, 43, 46, 41, 34, 29, 26, 23]
    second = [21, 19, 18, 18, 20, 25, 34, 44, 47, 39, 33, 30, 28, 28, 30, 33, 39, 50, 54, 45, 36, 30, 27, 24]
    price = m.table("price", np.arange(48), np.array(first + second), interpolation="hold")
    wall, floor, room = m.state("wall", 7), m.state("floor_T", 25), m.state("room", 21)
    on, heat, depth = m.control("on", [0, 1], min_dwell=1), 8, 150
    outside, age = 1 + 4 * cos(2 * pi * (m.t - 15) / 24), m.t - m.s
    cop = m.define("cop", 0.45 * (floor + 281) / (floor + 8 - (wall - 1000 * 6 * 0.1 / depth)))
    extracted = -1000 * on * heat * (1 - 1 / cop) / (4 * pi * 2 * depth)
    m.integrand(wall, extracted, kernel=exp(-(0.075 * 0.075 / (4 * 1e-6 * 3600)) / age) / age)
    m.derivative(floor, (on * heat - (floor - room)) / 6)
    m.derivative(room, (floor - room - 0.22 * (room - outside) + 0.4) / 4)
    m.constrain((room >= 20) & (room <= 23))
    m.constrain(room >= 21, floor >= 25, terminal=True)
    m.minimize(price(m.t) * on * heat / cop)
    return m


def muscle():
    m = Model(horizon=1.2, steps=120, scheme="midpoint")
    tc, Km, age = 0.02, m.parameter("Km", 0.103), m.t - m.s
    target = m.table("target", [0, 0.3, 0.9, 1.2], [0, 150, 150, 40])
    recent, cn, F, pulse = m.state("recent", 0), m.state("cn", 0), m.state("F", 0), m.control("pulse", [0, 1])
    bound = cn / (Km + cn)
    m.next(recent, np.where(pulse, 1, recent) * exp(-m.h / tc))
    m.integrand(cn, pulse / m.h * (1 + (Km + 1.04 - 1) * recent), kernel=age / tc * exp(-age / tc))
    m.derivative(F, 3009 * bound - F / (0.050957 + 0.06 * bound))
    m.minimize((F - target(m.t)) ** 2, step=2 * pulse)
    return m


def renewal():
    m = Model(horizon=180, steps=180, scheme="midpoint")
    spread, t, age = m.parameter("spread", 0.62), m.t, m.t - m.s
    shape, scale = 1 / spread**2, 6.5 * spread**2
    norm = gamma(shape) * scale**shape
    days, shares = [0, 5, 10, 15, 20, 30, 45, 60], [0, 0.001, 0.006, 0.009, 0.008, 0.004, 0.001, 0]
    in_icu = m.table("in_icu", days, shares, outside=0)
    F = m.state("F", 50 * t ** (shape - 1) * exp(-t / scale) / norm)
    S, icu = m.state("S", 1e5 - 50), m.state("icu", 50 * in_icu(t))
    u = m.control("u", [0, 0.25, 0.5, 0.7], min_dwell=7)
    incidence = 2.5 * (1 - u) * S / 1e5 * F
    m.integrand(F, incidence, kernel=age ** (shape - 1) * exp(-age / scale) / norm)
    m.derivative(S, -incidence)
    m.integrand(icu, incidence, kernel=in_icu(age))
    m.constrain(icu <= 20)
    m.minimize(u**2 + 0.001 * incidence)
    return m


def switching():
    m = Model(horizon=2 * pi, steps=200, scheme="midpoint")
    X, R, half = 0.15, 0.015, 5200 / (sqrt(2 / 3) * 3300) / 2
    ia, ib = m.state("ia", 1), m.state("ib", 0)
    a, b, c = legs = m.control("leg", [-1, 0, 1], max_rate=1 / m.h, before=[1, 0, -1], shape=3)
    m.derivative(ia, (half * (2 * a - b - c) / 3 - cos(m.t) - R * ia) / X)
    m.derivative(ib, (half * (b - c) / sqrt(3) - sin(m.t) - R * ib) / X)
    m.minimize(((ia - cos(m.t)) ** 2 + (ib - sin(m.t)) ** 2) / m.h, step=0.01 * np.sum((legs - m.prev(legs)) ** 2))
    return m


def vaccination():
    m = Model(horizon=20, steps=100, scheme="midpoint")
    b, d, c, f, g, a = m.parameter("rate", [0.525, 0.5, 0.001, 0.5, 0.1, 0.2])
    S, E, ill, N = people = m.state("people", [1000, 100, 50, 1165])
    u = m.control("u", min=0, max=0.5, levels=11)
    infected = c * S * ill
    changes = b * N - d * S - infected - u * S, infected - (f + d) * E, f * E - (g + a + d) * ill, (b - d) * N - a * ill
    m.derivative(people, changes)
    m.constrain(u * S <= 125)
    m.minimize(0.1 * ill + u**2)
    return m


def wave():
    m = Model(horizon=60, steps=240, scheme="midpoint")
    z, v, radiation, clutch = m.state("z", 0), m.state("v", 0), m.state("radiation", 0), m.control("clutch", [0, 1])
    sea = np.array([180, 260, 170, 80]) @ sin(np.array([0.62, 0.78, 0.97, 1.21]) * m.t + [0.4, 2.1, 4.4, 1.3])
    age = m.t - m.s
    m.derivative(z, v)
    m.derivative(v, (sea - 790 * z - radiation - clutch * 600 * v) / 400)
    m.integrand(radiation, v, kernel=130 * exp(-0.8 * age) * (cos(1.3 * age) - 0.6 * sin(1.3 * age)))
    m.minimize(-clutch * 600 * v**2)
    return m
