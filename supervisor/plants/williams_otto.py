"""The Williams-Otto reactor: a stirred tank with A + B -> C, B + C -> P + E and C + P -> G.

The "chapter" constants are published in chapter 3 of Sequeira's thesis, whose exponent for the third
reaction lacks a digit. The hold-up and the "literature" kinetics are those of public implementations
of the benchmark; of the literature prices, pP is from there and the other three are recalled. The
ranges of Fb and Tr are ours.
"""

import casadi as ca

from supervisor import Model

CONSTANTS = {
    "chapter": {
        "Fa": 1.83, "T0": 273.0, "A1": 1.660e6, "A2": 7.211e8, "A3": 2.675e12,
        "B1": 6667.0, "B2": 8333.0, "B3": 11111.0, "pP": 5554.0, "pE": 125.9, "pA": 370.3, "pB": 555.4,
    },
    "literature": {
        "Fa": 1.8275, "T0": 273.15, "A1": 1.6599e6, "A2": 7.2117e8, "A3": 2.6745e12,
        "B1": 6666.7, "B2": 8333.3, "B3": 11111.0, "pP": 1143.38, "pE": 25.92, "pA": 76.23, "pB": 114.34,
    },
}  # fmt: skip
GUESSES = {"XA": 0.09, "XB": 0.39, "XC": 0.015, "XE": 0.29, "XG": 0.11, "XP": 0.11}


def build(constants: str = "chapter") -> Model:
    if constants not in CONSTANTS:
        raise ValueError(f"constants must be 'chapter' or 'literature', not {constants!r}")
    c = CONSTANTS[constants]
    m = Model("williams-otto", time_unit="s")
    Fa = m.disturbance("Fa", c["Fa"], deviation=0.13, unit="kg/s")
    Fb = m.input("Fb", 4.8, min=3, max=7, unit="kg/s")
    Tr = m.input("Tr", 88.0, min=70, max=100, unit="degC")
    W = m.parameter("W", 2105.0, unit="kg")
    pP, pE, pA, pB = (m.parameter(name, c[name], unit="$/kg") for name in ("pP", "pE", "pA", "pB"))
    k1, k2, k3 = (
        m.parameter(f"A{i}", c[f"A{i}"], unit="1/s")
        * ca.exp(-m.parameter(f"B{i}", c[f"B{i}"], unit="K") / (Tr + c["T0"]))
        for i in (1, 2, 3)
    )
    XA, XB, XC, XE, XG, XP = (m.state(name, x, domain=(0, 1), unit="kg/kg") for name, x in GUESSES.items())

    Fr = Fa + Fb
    r1, r2, r3 = k1 * XA * XB, k2 * XB * XC, k3 * XC * XP
    m.derivative(XA, (Fa - Fr * XA) / W - r1)
    m.derivative(XB, (Fb - Fr * XB) / W - r1 - r2)
    m.derivative(XC, -Fr * XC / W + 2 * r1 - 2 * r2 - r3)
    m.derivative(XE, -Fr * XE / W + 2 * r2)
    m.derivative(XG, -Fr * XG / W + 1.5 * r3)
    m.derivative(XP, -Fr * XP / W + r2 - 0.5 * r3)
    m.maximize(Fr * (pP * XP + pE * XE) - pA * Fa - pB * Fb, unit="$/s")
    return m
