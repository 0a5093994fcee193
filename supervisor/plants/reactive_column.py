"""A reactive distillation column: A + B <-> C, with an inert I that comes in with A and is as volatile.

Stages count upwards from the reboiler, 1, to the total condenser. C leaves at the bottom and I at the top.
The physical constants and cost rules are published in Kookos and Perkins (2016), after Luyben. The
catalyst hold-up and the molar mass are recalled from Luyben's work. The other hold-ups, the inputs'
limits and the first guesses are ours.

At the optimal flows the column has a second stable steady state, with about 84 % of C at the bottom.
Start from the optimum, and hold temperatures, not flows.
"""

from typing import Any

import casadi as ca
import numpy as np

from supervisor import Model

VOLATILITY = {"A": 12.34, "B": 11.65, "C": 10.96, "I": 12.34}  # ln(vapour pressure / bar) = this - SLOPE / T
SLOPE = 3862.0  # K
MADE = {"A": -1, "B": -1, "C": 1}  # kmol for each kmol of reaction
GAS = 8.314  # kJ/(kmol K)
LATENT, RELEASED = 29053.7, 41840.0  # kJ/kmol: of boiling, and of the reaction
MOLAR_MASS = 50.0  # kg/kmol


def build(stripping: int = 7, reactive: int = 8, rectifying: int = 8) -> Model:
    for name, count in (("stripping", stripping), ("reactive", reactive), ("rectifying", rectifying)):
        if type(count) is not int or not 1 <= count <= 100:
            raise ValueError(f"{name} must be a whole number of trays from 1 to 100, not {count!r}")
    first, last = stripping + 2, stripping + reactive + 1  # the reactive zone, fed with A below and B above
    top = last + rectifying
    drum = top + 1

    m = Model("reactive-column", time_unit="h")
    F_B = m.disturbance("F_B", 45.36, deviation=0.4536, unit="kmol/h")
    z_I = m.disturbance("z_I", 0.5, deviation=0.005)
    F_A = m.input("F_A", 89.0, min=60, max=120, unit="kmol/h")
    V1 = m.input("V1", 200.0, min=100, max=600, unit="kmol/h")
    D = m.input("D", 46.0, min=30, max=70, unit="kmol/h")
    P = m.parameter("P", 8.0, unit="bar")
    M_cat = m.parameter("M_cat", 2.0, unit="kmol")

    stages = range(1, drum + 1)
    x = {i: _liquid(m, i, (1, first, last, drum)) for i in stages}
    y, T = {}, {}
    for i in stages:
        pressures = {j: np.exp(VOLATILITY[j]) * x[i][j] for j in VOLATILITY}
        total = sum(pressures.values())
        y[i] = {j: pressures[j] / total for j in MADE}
        T[i] = m.output(f"T{i}", SLOPE / ca.log(total / P), unit="K")
    r = {i: M_cat * _rate(x[i], T[i]) if first <= i <= last else 0 for i in stages}
    fed = {i: {"A": (i == first) * F_A * (1 - z_I), "B": (i == last) * F_B, "C": 0} for i in stages}

    boiled = RELEASED / LATENT
    V = {1: V1}
    for i in range(2, drum):
        V[i] = V[i - 1] + boiled * r[i]
    L = {drum: V[top] - D}
    for i in range(top, 1, -1):
        L[i] = L[i + 1] + (i == first) * F_A + (i == last) * F_B - (1 + boiled) * r[i]
    L[1] = L[2] - V1

    for j, made in MADE.items():
        m.derivative(x[1][j], (L[2] * x[2][j] - L[1] * x[1][j] - V1 * y[1][j]) / 20)
        for i in range(2, drum):
            arriving = L[i + 1] * x[i + 1][j] + V[i - 1] * y[i - 1][j] + fed[i][j] + made * r[i]
            holdup = 2.0 if first <= i <= last else 0.4
            m.derivative(x[i][j], (arriving - L[i] * x[i][j] - V[i] * y[i][j]) / holdup)
        m.derivative(x[drum][j], V[top] * (y[top][j] - x[drum][j]) / 20)

    m.output(f"x[{drum},I]", x[drum]["I"], min=0.971)
    m.output("RR", L[drum] / D)
    m.output("bottoms", L[1], unit="kmol/h")
    m.output("conversion", sum(r.values()) / (F_A * (1 - z_I)))
    density = 100 * P * MOLAR_MASS / (GAS * T[top])
    m.minimize(_annual_cost(m, V1, V[top], density, trays=top - 1), unit="$/y", per="year")
    return m


def _liquid(m: Model, stage: int, landmarks: tuple[int, ...]) -> dict[str, Any]:
    """A stage's mole fractions, guessed from rough values at the reboiler, the two feeds and the drum."""
    guesses = {"A": (0.005, 0.2, 0.02, 0.015), "B": (0.015, 0.15, 0.55, 0.015), "C": (0.975, 0.35, 0.03, 0.005)}
    x = {
        j: m.state(
            f"x[{stage},{j}]",
            np.interp(stage, landmarks, guess),
            min=0.98 if (stage, j) == (1, "C") else None,
            domain=(-0.001, 1),
        )
        for j, guess in guesses.items()
    }
    return x | {"I": 1 - sum(x.values())}


def _rate(x: dict[str, Any], T: Any) -> Any:
    """Per hour, for each kmol of hold-up."""
    forward = 2.37e19 * ca.exp(-125520 / (GAS * T))
    backward = 4.6092e23 * ca.exp(-167360 / (GAS * T))
    return forward * x["A"] * x["B"] - backward * x["C"]


def _annual_cost(m: Model, boil_up: Any, overhead: Any, density: Any, trays: int) -> Any:
    """Steam, and a third of the price of equipment that is sized for these flows."""
    reboiler = m.output("A_reb", boil_up * LATENT / (3600 * 0.568 * 34.8), unit="m2")
    condenser = m.output("A_con", overhead * LATENT / (3600 * 0.852 * 13.9), unit="m2")
    section = overhead * MOLAR_MASS / 3600 / (1.22 * ca.sqrt(density))
    diameter = m.output("D_C", ca.sqrt(4 * section / np.pi), unit="m")
    height = m.output("H", 1.2 * trays * 0.6096, unit="m")
    shell = 17640 * diameter**1.066 * height**0.802 + 229 * trays * diameter**1.55
    steam = m.output("steam", 8000 * LATENT * 5.155e-6 * boil_up, unit="$/y")
    return (shell + 7296 * (reboiler**0.65 + condenser**0.65)) / 3 + steam
