"""A train of Williams-Otto tanks in series, with five equations each. The constants are the bundled ones."""

import casadi as ca

from supervisor import Model


def build(tanks=40, setpoints=5):
    m = Model("train")
    Fa, Fb = m.disturbance("Fa", 1.83, deviation=0.13), m.input("u0", 4.5, min=3, max=7)
    zones = [m.input(f"u{zone}", 80.0, min=70, max=100) for zone in range(1, setpoints)]
    before = ca.vertcat(Fa, Fb, 0, 0, 0) / (Fa + Fb)
    for tank in range(tanks):
        A, B, C, G, P = states = [
            m.state(f"X{name}{tank}", guess, domain=(0, 1))
            for name, guess in zip("ABCGP", (0.1, 0.45, 0.02, 0.04, 0.08), strict=True)
        ]
        T = zones[tank * len(zones) // tanks] + 273
        r1, r2, r3 = (
            1.66e6 * ca.exp(-6667 / T) * A * B,
            7.211e8 * ca.exp(-8333 / T) * B * C,
            2.675e12 * ca.exp(-11111 / T) * C * P,
        )
        made = (-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 1.5 * r3, r2 - 0.5 * r3)
        for slot, state in enumerate(states):
            m.derivative(state, (Fa + Fb) * tanks / 2105 * (before[slot] - state) + made[slot])
        before = ca.vertcat(*states)
    m.output("G", G, max=0.06)
    m.output("P", P)
    heating = 0.05 * sum((zone - 70) ** 2 for zone in zones) / len(zones)
    m.maximize((Fa + Fb) * (5554 * P + 125.9 * (1 - A - B - C - G - P)) - 370.3 * Fa - 555.4 * Fb - heating, unit="$/s")
    return m
