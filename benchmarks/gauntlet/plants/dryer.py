"""A fluidised-bed dryer for granules, which must leave dry enough and not too hot. The constants are ours.

The error is structural. In the model, drying is in proportion to the moisture. In the wrong plant it tails off towards
a bound moisture, and the bed loses heat through its wall.
"""

import casadi as ca

from supervisor import Model


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("dryer", time_unit="min")
    wetness = m.disturbance("wetness", 20.0, deviation=1.5, unit="%")
    humidity = m.disturbance("humidity", 1.0, deviation=0.15, unit="%")
    k = m.parameter("k", 0.44 if wrong else 0.35, unit="1/min")
    feed = m.input("feed", 50.0, min=25, max=85, unit="kg/min")
    air = m.input("air", 300.0, min=180, max=480, unit="kg/min")
    inlet = m.input("inlet", 150.0, min=110, max=190, unit="degC")
    moisture = m.state("moisture", 4.0, max=4.5, domain=(0, None), unit="%")
    T, hot = m.state("T", 70.0, max=75, unit="degC"), m.state("hot", 150.0, unit="degC")
    holdup, bound, wall = (800 if slow else 500), (1.0 if wrong else 0.0), (15.0 if wrong else 0.0)
    dried = m.algebraic("dried", 8.0, unit="kg/min")
    exhaust = m.output("exhaust", humidity + 100 * dried / air, unit="%")
    m.equation(dried - 5 * k * ca.exp((T - 70) / 40) * (moisture - bound) * (1.3 - 0.08 * exhaust))
    m.derivative(moisture, (feed * (wetness - moisture) - 100 * dried) / holdup)
    m.derivative(T, (air * (hot - T) - 2400 * dried - (1.6 * feed + wall) * (T - 20)) / (4 * holdup))
    m.derivative(hot, (inlet - hot) / (6 if slow else 2))
    m.maximize(0.2 * feed - 1.1e-4 * air * (hot - 20) - 4e-8 * air**3, unit="$/min")
    return m
