"""The usual wrong model of the Williams-Otto reactor: A + 2B -> P + E and A + B + P -> G, with no C.

The kinetics are the first of the two sets that circulate, as read in public implementations of the
benchmark. All else is as in `williams_otto` with its "literature" constants.
"""

import casadi as ca

from supervisor import Model

PRICES = {"pP": 1143.38, "pE": 25.92, "pA": 76.23, "pB": 114.34}
GUESSES = {"XA": 0.09, "XB": 0.39, "XE": 0.29, "XG": 0.11, "XP": 0.11}


def build() -> Model:
    m = Model("williams-otto-two-reactions", time_unit="s")
    Fa = m.disturbance("Fa", 1.8275, deviation=0.13, unit="kg/s")
    Fb = m.input("Fb", 4.8, min=3, max=7, unit="kg/s")
    Tr = m.input("Tr", 80.0, min=70, max=100, unit="degC")
    W = m.parameter("W", 2105.0, unit="kg")
    pP, pE, pA, pB = (m.parameter(name, price, unit="$/kg") for name, price in PRICES.items())
    k1, k2 = (
        m.parameter(f"A{i}", factor, unit="1/s") * ca.exp(-m.parameter(f"B{i}", energy, unit="K") / (Tr + 273.15))
        for i, factor, energy in ((1, 2.189e8, 8077.6), (2, 4.310e13, 12438.5))
    )
    XA, XB, XE, XG, XP = (m.state(name, x, domain=(0, 1), unit="kg/kg") for name, x in GUESSES.items())

    Fr = Fa + Fb
    q1, q2 = k1 * XA * XB**2, k2 * XA * XB * XP
    m.derivative(XA, (Fa - Fr * XA) / W - q1 - q2)
    m.derivative(XB, (Fb - Fr * XB) / W - 2 * q1 - q2)
    m.derivative(XE, -Fr * XE / W + 2 * q1)
    m.derivative(XG, -Fr * XG / W + 3 * q2)
    m.derivative(XP, -Fr * XP / W + q1 - q2)
    m.maximize(Fr * (pP * XP + pE * XE) - pA * Fa - pB * Fb, unit="$/s")
    return m
