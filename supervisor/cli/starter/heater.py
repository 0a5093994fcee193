"""A starter model: a heated tank in which a feed is converted. Replace it with your own unit."""

import casadi as ca

from supervisor import Model


def build() -> Model:
    m = Model("heater", time_unit="min")

    # What the surroundings set, what is constant, and what the control system can move.
    feed = m.disturbance("feed", 10.0, deviation=2.0, unit="kg/min")
    price = m.parameter("price", 3.0, unit="$/kg")
    duty = m.input("duty", 40.0, min=0, max=100, unit="kW")

    # Each state needs a derivative. The number is only a first guess; max is an operating limit.
    T = m.state("T", 70.0, max=120, unit="degC")
    m.derivative(T, (duty - 0.07 * feed * (T - 20)) / 5)

    # Each algebraic variable needs an equation: an expression that equals zero.
    x = m.algebraic("x", 0.5, domain=(0, 1))
    m.equation(x - (1 - x) * ca.exp((T - 60) / 15))

    # An output names an expression, so that it can be limited, measured or shown.
    m.output("waste", feed * (1 - x), max=2.5, unit="kg/min")

    m.maximize(price * feed * x - 0.1 * duty, unit="$/min")
    return m
