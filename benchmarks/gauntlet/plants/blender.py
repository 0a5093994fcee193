"""Petrol made in a mixed drum from naphtha, reformate, alkylate and butane.

In the wrong plant alkylate and naphtha together give more octane than their mean.
"""

from supervisor import Model


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("blender", time_unit="min")
    naphtha_octane = m.disturbance("RONn", 85.0, deviation=0.6)
    naphtha = m.disturbance("N", 100.0, deviation=6.0, unit="m3/h")
    boost = m.parameter("boost", 6.4 if wrong else 8.0)  # by which reformate's octane passes the limit
    butane_pressure = m.parameter("rvp_b", 500.0 if wrong else 400.0, unit="kPa")
    reformate = m.input("R", 70.0, min=20, max=140, unit="m3/h")
    alkylate = m.input("A", 30.0, min=0, max=100, unit="m3/h")
    butane = m.input("B", 10.0, min=0, max=25, unit="m3/h")
    octane, pressure = m.state("RON", 92.1, min=92, unit="RON"), m.state("RVP", 60.0, max=62, unit="kPa")
    flows = naphtha, reformate, alkylate, butane
    product = sum(flows)

    def blended(*qualities):
        return sum(flow * quality for flow, quality in zip(flows, qualities, strict=True)) / product

    bonus = 2 * wrong * alkylate * naphtha / product**2
    renewal = product / (60 * (90 if slow else 35))
    m.derivative(octane, renewal * (blended(naphtha_octane, 92 + boost, 96, 92) + bonus - octane))
    m.derivative(pressure, renewal * (blended(60, 25, 35, butane_pressure) - pressure))
    cost = blended(400, 700 + 0.5 * reformate, 660 + 0.8 * alkylate, 400)
    m.maximize(product * (640 - cost), unit="$/h", per="h")
    return m
