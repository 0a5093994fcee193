"""A fired heater with three passes, whose tubes' metal limits it. A DCS loop holds the outlet's temperature.

The wrong plant's film coefficient follows another power of the flow.
"""

from supervisor import Model


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("heater", time_unit="min")
    skew = m.disturbance("skew", 0.05, deviation=0.04)  # the flames lean from the third pass to the first
    inlet = m.disturbance("Tin", 250.0, deviation=6.0, unit="degC")
    coke = m.parameter("coke", 0.02375 if wrong else 0.019, unit="K/kW")
    radiant = m.parameter("radiant", 1.76 if wrong else 2.2)
    stack = m.parameter("stack", 4.375e-4 if wrong else 3.5e-4, unit="1/K")
    flows = {number: m.input(f"F{number}", 30.0, min=18, max=45, unit="t/h") for number in (1, 2, 3)}
    fuel = m.input("fuel", 9.5, min=2, max=18, unit="MW")
    firebox, outlet = m.state("Tbox", 800.0, unit="degC"), m.state("Tout", 360.0, unit="degC")
    throughput, duties, enthalpies = sum(flows.values()), [], []
    for number, flow in flows.items():
        oil, metal = m.state(f"T{number}", 360.0, unit="degC"), m.state(f"Tm{number}", 445.0, max=450, unit="degC")
        duty = 1e-9 * radiant * (1 + (2 - number) * skew) * ((firebox + 273) ** 4 - (metal + 273) ** 4)
        film = 52 * (flow / 30) ** (0.6 if wrong else 0.8)
        conducted = (metal - oil) / (coke + 1 / film)
        m.derivative(metal, (duty - conducted) / 60)
        m.derivative(oil, (conducted - 0.7 * flow * (oil - inlet)) / 42)
        duties.append(duty)
        enthalpies.append(flow * oil)
    released = 1000 * fuel * (1 - stack * (firebox - 20))
    m.derivative(firebox, (released - sum(duties)) / (600 if slow else 300))
    m.derivative(outlet, 2 * (sum(enthalpies) / throughput - outlet))
    margin = 8.5 + (outlet - 360) * (0.17 - 0.002 * (outlet - 360))
    m.maximize(throughput * margin - 30 * fuel, unit="$/h", per="h")
    return m
