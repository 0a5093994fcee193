"""A binary column with eight stages, counted from the reboiler. A DCS loop holds stage 6 with the reflux.

The wrong plant's trays are 80 % efficient and a fifth of its feed is vapour; no parameter of the model says either.
"""

from supervisor import Model

STAGES, FEED_STAGE = 8, 4


def build(wrong: bool = False, slow: bool = False) -> Model:
    m = Model("column", time_unit="min")
    zF, feed = m.disturbance("zF", 0.5, deviation=0.05), m.disturbance("F", 1.0, deviation=0.1, unit="kmol/min")
    alpha = m.parameter("alpha", 3.8)
    boilup = m.input("V", 1.5, min=0.9, max=2.6, unit="kmol/min")
    reflux = m.input("L", 1.0, min=0.3, max=2.6, unit="kmol/min")
    guesses = 0.04, 0.1, 0.22, 0.4, 0.58, 0.77, 0.9, 0.97
    x = {stage: m.state(f"x{stage}", guess, domain=(0, 1)) for stage, guess in enumerate(guesses, 1)}
    efficiency, flashed = (0.8, 0.2 * feed) if wrong else (1.0, 0.0)
    distillate = boilup + flashed - reflux
    bottoms = feed - distillate

    # The net flow of the light component from each stage to the one above.
    rising, y = {0: -bottoms * x[1], STAGES: distillate * x[STAGES]}, None
    for stage in range(1, STAGES):
        equilibrium = alpha * x[stage] / (1 + (alpha - 1) * x[stage])
        y = equilibrium if y is None else y + efficiency * (equilibrium - y)
        vapour, liquid = (boilup, boilup + bottoms) if stage < FEED_STAGE else (boilup + flashed, reflux)
        rising[stage] = vapour * y - liquid * x[stage + 1]
    drums = {1: 8 if slow else 4, STAGES: 6 if slow else 3}
    for stage, fraction in x.items():
        fed = feed * zF if stage == FEED_STAGE else 0
        m.derivative(fraction, (fed + rising[stage - 1] - rising[stage]) / drums.get(stage, 0.6))

    for stage in (6, 3):
        m.output(f"T{stage}", 110 - 30 * x[stage], unit="degC")
    m.output("impurity", 100 - 100 * x[STAGES], max=3, unit="%")
    m.output("slip", 100 * x[1], unit="%")
    m.maximize(10 * distillate + 5 * bottoms - 6 * feed - 0.4 * boilup, unit="$/min")
    return m
