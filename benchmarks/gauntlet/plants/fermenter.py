"""A continuous fermenter, inhibited by its substrate and its product. The kinetics are after Henson and Seborg."""

from supervisor import Model


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("fermenter", time_unit="h")
    activity, strength = m.disturbance("activity", 1.0, deviation=0.06), m.disturbance("strength", 1.0, deviation=0.04)
    poisoned_at = m.parameter("Pm", 40.0 if wrong else 50.0, unit="g/L")
    saturation = m.parameter("Km", 1.56 if wrong else 1.2, unit="g/L")
    cell_yield = m.parameter("Y", 0.48 if wrong else 0.4)
    dilution, dosed = (
        m.input("D", 0.16, min=0.08, max=0.26, unit="1/h"),
        m.input("Sf", 20.0, min=10, max=30, unit="g/L"),
    )
    inlet, cells = m.state("Sin", 20.0, unit="g/L"), m.state("X", 7.0, domain=(0.5, None), unit="g/L")
    sugar = m.state("S", 2.3, max=2.5, domain=(0, None), unit="g/L")
    product = m.state("P", 23.0, domain=(0, None), unit="g/L")
    uptake = sugar / (saturation + sugar * (1 + sugar / 22))
    growth = 0.48 * activity * uptake * (1 - product / poisoned_at) * cells
    m.derivative(inlet, (strength * dosed - inlet) / (3 if slow else 0.75))
    m.derivative(cells, growth - dilution * cells)
    m.derivative(sugar, dilution * (inlet - sugar) - growth / cell_yield)
    m.derivative(product, 2.2 * growth + 0.2 * cells - dilution * product)
    m.maximize(100 * dilution * (product - 0.15 * dosed), unit="$/h")
    return m
