"""Wood and Berry's pilot column, which separates methanol from water (Chem. Eng. Sci. 28, 1973).

The responses and the operating point are the published ones, as recalled. The limits and the cost are ours.
"""

from supervisor import Model

# For each composition and each flow: the gain in weight % per lb/min, then the lag and the dead time in minutes.
RESPONSES = {
    "xD": {"R": (12.8, 16.7, 1.0), "S": (-18.9, 21.0, 3.0), "F": (3.8, 14.9, 8.1)},
    "xB": {"R": (6.6, 10.9, 7.0), "S": (-19.4, 14.4, 3.0), "F": (4.9, 13.2, 3.4)},
}
TESTED_AT = {"R": 1.95, "S": 1.71, "F": 2.45, "xD": 96.25, "xB": 0.5}


def build() -> Model:
    m = Model("wood-berry", time_unit="min")
    m.input("R", TESTED_AT["R"], min=1.45, max=2.45, unit="lb/min")  # reflux
    m.input("S", TESTED_AT["S"], min=1.21, max=2.21, unit="lb/min")  # steam
    m.disturbance("F", TESTED_AT["F"], deviation=0.3, unit="lb/min")  # feed

    def composition(name: str) -> object:
        return TESTED_AT[name] + sum(
            m.transfer(f"{name}_{flow}", m[flow] - TESTED_AT[flow], gain=gain, lags=[lag], delay=delay, unit="%")
            for flow, (gain, lag, delay) in RESPONSES[name].items()
        )

    m.output("xD", composition("xD"), min=96, unit="%")  # methanol in the top product
    m.output("xB", composition("xB"), max=1, unit="%")  # methanol in the bottom product
    m.minimize(m["S"], unit="lb/min")
    return m
