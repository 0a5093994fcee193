"""A forced-circulation evaporator: steam boils solvent off a feed, and cooling water condenses it.

The balances and constants are published in Kookos (2005), after Newell and Lee. The two hold-ups, which
only the dynamics need, are recalled from Newell and Lee. The inputs' lower limits are ours.

Kookos and Perkins (2016) study the same equations with a weaker product, cheaper utilities, disturbances
half as large and no limit on the condenser's approach: `paper=2016`.
"""

from supervisor import Model


def build(paper: int = 2005) -> Model:
    if paper not in (2005, 2016):
        raise ValueError(f"paper must be 2005 or 2016, not {paper!r}")
    purity, price, swing, approach = (35.0, 1.0, 0.2, 5.0) if paper == 2005 else (25.0, 0.6, 0.1, None)

    m = Model("evaporator", time_unit="min")
    F1 = m.disturbance("F1", 10.0, deviation=10 * swing, unit="kg/min")
    C1 = m.disturbance("C1", 5.0, deviation=5 * swing, unit="%")
    P100 = m.input("P100", 257.0, min=0, max=400, unit="kPa")
    F200 = m.input("F200", 214.0, min=0, max=400, unit="kg/min")
    C2 = m.state("C2", purity, min=purity, domain=(0, 100), unit="%")
    P2 = m.state("P2", 58.0, min=40, max=80, domain=(1, 200), unit="kPa")
    UA1 = m.parameter("UA1", 9.6, unit="kW/K")
    UA2 = m.parameter("UA2", 6.84, unit="kW/K")
    T1 = m.parameter("T1", 40.0, unit="degC")
    T200 = m.parameter("T200", 25.0, unit="degC")
    Cp, lam, lam_s = 0.07, 38.5, 36.6  # kW min/(kg K); latent heats of solvent and steam, kW min/kg
    M, C = 20.0, 4.0  # kg of liquid; kg of vapour per kPa

    T2 = m.output("T2", 0.5616 * P2 + 0.3126 * C2 + 48.43, unit="degC")
    T4 = m.output("T4", 0.5070 * P2 + 55, unit="degC")
    T100 = m.output("T100", 0.1538 * P100 + 90, unit="degC")
    Q100 = m.output("Q100", UA1 * (T100 - T2), unit="kW")
    F100 = m.output("F100", Q100 / lam_s, unit="kg/min")
    F4 = m.output("F4", (Q100 + Cp * F1 * (T1 - T2)) / (lam + Cp * (T4 - T2)), unit="kg/min")
    F2 = m.output("F2", F1 - F4, unit="kg/min")
    T201 = m.output("T201", T200 + UA2 * (T4 - T200) / (Cp * F200 + UA2 / 2), unit="degC")
    Q200 = m.output("Q200", Cp * F200 * (T201 - T200), unit="kW")
    F5 = m.output("F5", Q200 / lam, unit="kg/min")
    m.output("approach", T4 - T201, min=approach, unit="K")

    m.derivative(C2, (F1 * C1 - F2 * C2) / M)
    m.derivative(P2, (F4 - F5) / C)
    m.minimize(8000 * price * (F100 + 0.001 * F200), unit="$/y", per="year")
    return m
