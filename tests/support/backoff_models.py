"""Users' models that the tests of both back-off studies share."""

SPRING = """
    m = Model("spring")
    w = m.disturbance("w", 0, deviation=1)
    f = m.input("f", 10, min=0, max=15)
    r, v = m.state("r", 0, min=-1, max=1), m.state("v", 0)
    m.derivative(r, v)
    m.derivative(v, -3 * r - m.parameter("damping", 2) * v + f - 9.8 + w)
    m.maximize(r)
"""

# The level is an integrator. At rest T = 20 + Q / q, so the feed's +-1 swings T by 3 and a kelvin costs 10.
TANK = """
    m = Model("tank", time_unit="min")
    q = m.disturbance("q", 10, deviation=1)
    out, Q = m.input("out", 10, min=0, max=20), m.input("Q", 250, min=0, max=500)
    h, T = m.state("h", 2, min=1, max=3), m.state("T", 60, min=50)
    m.derivative(h, (q - out) / 10)
    m.derivative(T, (q * (20 - T) + Q) / (10 * h))
    m.minimize(Q)
"""

REACTOR = """
    m = Model("unstable reactor", time_unit="min")
    Tf, Tc = m.disturbance("Tf", 350, deviation=2), m.input("Tc", 300, min=250, max=350)
    c, T, k = m.state("c", 0.5, domain=(0, 1)), m.state("T", 350, max=352), m.algebraic("k", 1)
    m.equation(k - 7.2e10 * ca.exp(-8750 / T))
    m.derivative(c, 1 - c - k * c)
    m.derivative(T, Tf - T + 209 * k * c + 2.09 * (Tc - T))
    m.maximize(k * c)
"""

# A duty of area * drive must cover the load. For a load L the best area is sqrt(L), at a cost of 2 sqrt(L).
EXCHANGER = """
    m = Model("exchanger")
    load, area = m.disturbance("load", 4, deviation=1), m.parameter("area", 1)
    drive, spare = m.input("drive", 3, min=0), m.state("spare", 0, min=0)
    m.derivative(spare, area * drive - load - spare)
    m.minimize(area + drive)
"""


def heater(flow=1.0, degree=1.0, zero=0.0, money=1.0, time_unit="s"):
    """One partly constrained plant, in any units."""
    seconds = {"s": 1, "min": 60, "h": 3600}[time_unit]
    return f"""
        m = Model("heater", time_unit="{time_unit}")
        d = m.disturbance("d", {flow}, deviation={0.2 * flow}) / {flow}
        a = m.input("a", {flow}, min=0, max={4 * flow}) / {flow}
        b = m.input("b", {flow}, min=0, max={4 * flow}) / {flow}
        wall = m.state("wall", {zero + degree})
        T = m.state("T", {zero + degree}, min={zero + 2 * degree})
        x, y = (wall - {zero}) / {degree}, (T - {zero}) / {degree}
        m.derivative(wall, {degree * seconds} * (a - x) / 20)
        m.derivative(T, {degree * seconds} * (x + b / 2 - d * y) / 50)
        m.minimize({money} * (a**2 + b**2), per="h")
    """


def rod(cells, limits=1):
    """Heat conduction: a long chain with no unstable zero."""
    return f"""
        m = Model("rod")
        d, u, n = m.disturbance("d", 1, deviation=0.1), m.input("u", 1, min=0, max=1e6), {cells}
        x = [m.state(f"x{{i}}", 1, max=3 if i >= n - {limits} else None) for i in range(n)]
        for i in range(n):
            left, right = x[i - 1] if i else u, x[min(i + 1, n - 1)]
            m.derivative(x[i], 1e-3 * (n**2 * (left + right - 2 * x[i]) + d - x[i]))
        m.maximize(x[-1])
    """
