"""Skogestad's column A: a binary separation on 41 stages, with liquid dynamics and proportional level control.

The constants are published, and the prices recalled.
"""

from supervisor import Model

STAGES, FEED_STAGE = 41, 20  # counted from the reboiler, which is 0
VOLATILITY = 1.5
HOLDUP, LIQUID_LAG, LEVEL_GAIN = 0.5, 0.063, 10.0  # kmol, min, 1/min
REFLUX, BOILUP, PRODUCT = 2.70629, 3.20629, 0.5  # kmol/min, at the design feed of 1


def build() -> Model:
    m = Model("column-a", time_unit="min")
    F, zF = m.disturbance("F", 1.0, deviation=0.3, unit="kmol/min"), m.disturbance("zF", 0.5, deviation=0.1)
    L = m.input("L", REFLUX, min=1.5, max=4, unit="kmol/min")
    V = m.input("V", BOILUP, min=2, max=4.008, unit="kmol/min")
    x = [m.state("xB", 0.01, max=0.01, domain=(0, 1))]
    x += [m.state(f"x{k}", 0.01 + 0.98 * k / (STAGES - 1), domain=(0, 1)) for k in range(1, STAGES - 1)]
    x += [m.state("xD", 0.99, min=0.95, domain=(0, 1))]
    M = [m.state(f"M{k}", HOLDUP, domain=(0.01, None), unit="kmol") for k in range(STAGES)]
    B = m.output("B", PRODUCT + LEVEL_GAIN * (M[0] - HOLDUP), min=0, unit="kmol/min")
    D = m.output("D", PRODUCT + LEVEL_GAIN * (M[-1] - HOLDUP), min=0, unit="kmol/min")

    total, light = [0] * STAGES, [0] * STAGES

    def stream(flow, fraction, leaves=None, enters=None):
        for stage, sign in ((leaves, -1), (enters, 1)):
            if stage is not None:
                total[stage] += sign * flow
                light[stage] += sign * flow * (fraction - x[stage])

    stream(F, zF, enters=FEED_STAGE)
    stream(B, x[0], leaves=0)
    stream(D, x[-1], leaves=STAGES - 1)
    for k in range(1, STAGES):
        liquid = L if k == STAGES - 1 else REFLUX + (k <= FEED_STAGE) + (M[k] - HOLDUP) / LIQUID_LAG
        stream(liquid, x[k], k, k - 1)
        stream(V, VOLATILITY * x[k - 1] / (1 + (VOLATILITY - 1) * x[k - 1]), k - 1, k)
    for k in range(STAGES):
        m.derivative(M[k], total[k])
        m.derivative(x[k], light[k] / M[k])
    m.maximize(2 * D + B - F - 0.01 * V, unit="$/min")
    return m
