"""A pump that fills a water tower, from which a town draws. Every constant is ours.

The pump lifts against the static head, the level and the pipe's friction. So it pays to pump when power is cheap, but
not all at once.
"""

from supervisor import Model

AREA = 250.0  # m2
STATIC_HEAD = 30.0  # m
FRICTION = 2e-4  # m of head for each (m3/h)^2
KWH_PER_M3_AND_M = 9.81 / 3600  # to lift water


def build() -> Model:
    m = Model("water-tower", time_unit="h")
    demand = m.disturbance("demand", 100.0, deviation=30.0, unit="m3/h")
    price = m.disturbance("price", 0.2, deviation=0.1, unit="$/kWh")
    efficiency = m.parameter("efficiency", 0.72)
    pump = m.input("pump", 100.0, min=0, max=240, unit="m3/h")
    level = m.state("level", 3.0, min=1, max=5, unit="m")

    m.derivative(level, (pump - demand) / AREA)
    head = STATIC_HEAD + level + FRICTION * pump**2
    power = m.output("power", KWH_PER_M3_AND_M * pump * head / efficiency, unit="kW")
    m.minimize(price * power, unit="$/h")
    return m
