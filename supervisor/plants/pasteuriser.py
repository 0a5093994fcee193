"""A pasteuriser, after the PROCEL pilot plant in chapter 3 of Sequeira's thesis.

The feed is held warm in a tank, preheated by the hot product (E-1), heated by water from a vessel (E-2),
and cooled (E-3). The flowsheet, the four loops and the starting point are published. No equations were:
these, and every constant in them, are ours. The ideal values in the quality loss are fitted so that the
published starting point is the optimum.
"""

from supervisor import Model

CP = 4.18  # kJ/(kg K), of product and water alike
AMBIENT, COOLANT = 20.0, 15.0  # degC


def build() -> Model:
    m = Model("pasteuriser", time_unit="s")
    F1 = m.disturbance("F1", 60.0, deviation=8.0, unit="kg/h")
    T1 = m.disturbance("T1", 20.0, deviation=7.0, unit="degC")
    product_price = m.disturbance("product_price", 1.0, deviation=0.1, unit="$/kg")
    feed_price = m.disturbance("feed_price", 0.5, deviation=0.05, unit="$/kg")
    heat_price = m.disturbance("heat_price", 0.3, deviation=0.1, unit="$/kWh")
    water_price = m.disturbance("water_price", 0.004, deviation=0.001, unit="$/kg")

    Qtank = m.input("Qtank", 1.8, min=0, max=4, unit="kW")
    F2 = m.input("F2", 60.0, min=10, max=120, unit="kg/h")
    Qvessel = m.input("Qvessel", 1.8, min=0, max=4, unit="kW")
    Fwater = m.input("Fwater", 60.0, min=0, max=300, unit="kg/h")

    level = m.state("level", 50.0, domain=(0, 100), unit="%")
    Ttank = m.state("Ttank", 45.0, unit="degC")
    Tvessel = m.state("Tvessel", 93.0, max=99, unit="degC")
    T7 = m.state("T7", 86.0, min=80, unit="degC")
    T9 = m.state("T9", 48.0, unit="degC")

    UA1 = m.parameter("UA1", 0.045, unit="kW/K")
    UA2 = m.parameter("UA2", 0.25, unit="kW/K")
    UA3 = m.parameter("UA3", 0.12, unit="kW/K")
    leak = 0.002  # kW/K, from the tank and from the vessel

    feed, flow, water = (CP * F / 3600 for F in (F1, F2, Fwater))  # kW/K
    held = 20 * level / 100  # kg
    recovered = m.output("recovered", flow * UA1 / (flow + UA1) * (T7 - Ttank), unit="kW")  # counter-current
    heating = UA2 * (Tvessel - T7)
    cooling = water * UA3 / (water + UA3) * (T9 - COOLANT)
    m.derivative(level, (F1 - F2) / 3600 * 100 / 20)
    m.derivative(Ttank, (feed * (T1 - Ttank) + Qtank - leak * (Ttank - AMBIENT)) / (CP * held + 5))
    m.derivative(Tvessel, (Qvessel - heating - leak * (Tvessel - AMBIENT)) / 20)
    m.derivative(T7, (flow * (Ttank - T7) + recovered + heating) / 4)
    m.derivative(T9, (flow * (T7 - T9) - recovered - cooling) / 4)

    # A colder feed is dearer, and calls for a warmer tank.
    residence = m.output("residence", 60 * held / F1, unit="min")
    loss = (
        ((Ttank - (45.09 - 0.8 * (T1 - 20))) / 25) ** 2
        + ((residence - 10) / 8) ** 2
        + ((T7 - 86.14) / 25) ** 2
        + ((T9 - 47.74) / 30) ** 2
    )
    quality = m.output("quality", 1 - loss)
    # The feed is charged as it leaves the tank, so that emptying the tank earns nothing.
    margin = product_price * quality - feed_price * (1 - 0.005 * (T1 - 20))
    m.maximize(F2 * margin - heat_price * (Qtank + Qvessel) - water_price * Fwater, unit="$/h", per="h")
    return m
