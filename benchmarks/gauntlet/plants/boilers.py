"""Three boilers on one header, of which the third takes what is left of the demand. The constants are ours.

The model has no states. The plant, which `lags` gives, has a lag in each firing rate, in the stack and in the NOx.
"""

from supervisor import Model


def build(wrong: bool = False, slow: bool = False, lags: bool = False) -> Model:
    m = Model("boilers", time_unit="min")
    demand = m.disturbance("demand", 180.0, deviation=10.0, unit="t/h")
    air = m.disturbance("air", 15.0, deviation=6.0, unit="degC")
    fouling = m.parameter("fouling", 1.25 if wrong else 1.0)  # of the first boiler's economiser
    burner = m.parameter("burner", 0.8 if wrong else 1.0)  # how much NOx the second boiler makes
    first, second = (m.input(name, 60.0, min=20, max=100, unit="t/h") for name in ("S1", "S2"))
    steam = first, second, demand - first - second

    def response(name, steady, guess, minutes, **keywords):
        if not lags:
            return m.output(name, steady, **keywords)
        state = m.state(name, guess, **keywords)
        m.derivative(state, (steady - state) / (minutes * (2 if slow else 1)))
        return state

    # Each boiler's efficiency has a peak: (its height, the load there, the curvature).
    curves = (0.94 - 0.02 * fouling, 70, 2e-5), (0.89, 65, 3e-5), (0.83, 45, 5e-5 if wrong else 3.5e-5)
    fuels = [
        response(f"fuel{number}", 0.75 * load / (peak - bend * (load - best) ** 2), 50.0, 3, unit="MW")
        for number, (load, (peak, best, bend)) in enumerate(zip(steam, curves, strict=True), 1)
    ]
    response("stack", 105 + air / 2 + 0.95 * fouling * fuels[0], 165.0, 9, max=172, unit="degC")
    emitted = 0.9 * fuels[0] + 0.03 * burner * fuels[1] ** 2 + 0.5 * fuels[2]
    response("NOx", emitted * (1 + 0.004 * (air - 15)), 160.0, 6, max=165, unit="kg/h")
    m.minimize(30 * sum(fuels), unit="$/h", per="h")
    return m
