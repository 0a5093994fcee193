"""A chiller with a cooling tower. More fan and pump save compressor power, and keep the condenser in its limit."""

import casadi as ca

from supervisor import Model

EVAPORATOR, CARNOT_SHARE = 5.0, 0.55  # degC, and the compressor's efficiency


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("chiller", time_unit="min")
    wetbulb = m.disturbance("wetbulb", 22.0, deviation=1.5, unit="degC")
    load = m.disturbance("load", 2000.0, deviation=200.0, unit="kW")
    ntu = m.parameter("ntu", 1.125 if wrong else 0.9)
    UA = m.parameter("UA", 648.0 if wrong else 900.0, unit="kW/K")
    full_fan = m.parameter("fan_kW", 156.0 if wrong else 120.0, unit="kW")
    fan, pump = m.input("fan", 0.6, min=0.3, max=1), m.input("pump", 0.75, min=0.4, max=1)
    supply, warmed = m.state("Tcw", 27.0, unit="degC"), m.state("Tret", 34.0, unit="degC")
    condenser = m.state("Tcond", 37.0, max=38, unit="degC")
    work = m.output("work", load * (condenser - EVAPORATOR) / (CARNOT_SHARE * (EVAPORATOR + 273)), unit="kW")
    capacity, rejected = 500 * pump, UA * pump**0.6 * (condenser - warmed)
    from_tower = wetbulb + (warmed - wetbulb) * ca.exp(-ntu * (fan / pump) ** 0.6)
    m.derivative(supply, capacity * (from_tower - supply) / (4500 if slow else 1500))
    m.derivative(warmed, (rejected - capacity * (warmed - supply)) / 500)
    m.derivative(condenser, (load + work - rejected) / 500)
    m.minimize(work + full_fan * fan**3 + 100 * pump**3, unit="kW")
    return m
