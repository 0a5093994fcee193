"""A jacketed tank with the exothermic reactions A -> B -> C. A DCS loop holds the jacket's temperature."""

import casadi as ca

from supervisor import Model

VOLUME, JACKET = 1000.0, 300.0  # L
COOLANT = 15.0  # degC


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("cstr", time_unit="min")
    feed = m.disturbance("CA0", 2.0, deviation=0.08, unit="mol/L")
    inlet = m.disturbance("T0", 50.0, deviation=3.0, unit="degC")
    k1 = m.parameter("k1", 0.3125 if wrong else 0.25, unit="1/min")
    k2 = m.parameter("k2", 0.026 if wrong else 0.02, unit="1/min")
    UA = m.parameter("UA", 225.0 if wrong else 300.0, unit="L/min")
    demand = m.input("F", 120.0, min=60, max=200, unit="L/min")
    cooling = m.input("Fc", 90.0, min=0, max=400, unit="L/min")
    flow = m.state("flow", 120.0, unit="L/min")
    CA, CB = (m.state(name, guess, domain=(0, None), unit="mol/L") for name, guess in (("CA", 0.6), ("CB", 1.2)))
    T, Tj = m.state("T", 88.0, max=90, unit="degC"), m.state("Tj", 72.0, unit="degC")

    def arrhenius(activation: float) -> ca.SX:
        return ca.exp(activation * (1 / 363 - 1 / (T + 273)))

    first, second = k1 * arrhenius(5000) * CA, k2 * arrhenius(6500) * CB
    dilution, removed = flow / VOLUME, UA * (T - Tj)
    m.derivative(flow, (demand - flow) / (1.5 if slow else 0.5))
    m.derivative(CA, dilution * (feed - CA) - first)
    m.derivative(CB, first - second - dilution * CB)
    m.derivative(T, dilution * (inlet - T) + 55 * first + 20 * second - removed / VOLUME)
    m.derivative(Tj, (removed - cooling * (Tj - COOLANT)) / JACKET)
    m.maximize(flow * (CB - 0.45 * feed) - 0.005 * cooling, unit="$/min")
    return m
