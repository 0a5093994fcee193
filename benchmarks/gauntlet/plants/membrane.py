"""A reverse-osmosis train for sea water, with limits on the permeate's salt and on scaling. The constants are ours.

A DCS loop holds the pressure with the pump's speed. The wrong plant has concentration polarisation, which the model
lacks, and tighter, leakier membranes.
"""

import casadi as ca

from supervisor import Model


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("membrane", time_unit="min")
    salinity = m.disturbance("salinity", 35.0, deviation=1.5, unit="g/L")
    warmth = m.disturbance("warmth", 20.0, deviation=2.0, unit="degC")
    A = m.parameter("A", 4.0 if wrong else 5.0, unit="m3/(h bar)")
    B = m.parameter("B", 0.8 if wrong else 0.7, unit="m3/h")
    speed = m.input("speed", 0.85, min=0.5, max=1.3)
    reject = m.input("reject", 130.0, min=70, max=220, unit="m3/h")
    P, brine = m.state("P", 60.0, unit="bar"), m.state("brine", 60.0, max=64, unit="g/L")
    salt = m.state("salt", 330.0, max=400, unit="mg/L")
    permeate = m.algebraic("permeate", 100.0, domain=(0, None), unit="m3/h")
    at_wall = (salinity + brine) / 2 * (ca.exp(0.1 * permeate / reject) if wrong else 1)
    m.equation(permeate - A * ca.exp(0.025 * (warmth - 20)) * (P - 0.8 * at_wall))
    feed, leak = permeate + reject, 1000 * B * ca.exp(0.04 * (warmth - 20)) * at_wall
    m.derivative(P, (110 * speed**2 - 3.5e-4 * feed**2 - P) / 1.5)
    m.derivative(brine, (feed * salinity - reject * brine) / (60 * (40 if slow else 20)))
    m.derivative(salt, (leak - permeate * salt) / (60 * (30 if slow else 12)))
    power = (feed * P - 0.75 * reject * P) / 30
    m.maximize(0.9 * permeate - 0.12 * power - 0.06 * feed - 0.0012 * permeate**2, unit="$/h", per="h")
    return m
