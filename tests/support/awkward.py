"""Plants whose economics have kinks, saddles, several optima or conflicting limits, with optima known by hand."""

from support import unit

# Power costs 60 to buy, earns 30 when sold, and 45 to make. So the best is to make the demand, for 45 * 12.
POWER = """
    m = Model("power", time_unit="min")
    demand = m.disturbance("demand", 12, deviation=2)
    load = m.input("load", 8, min=0, max=20)
    made = m.state("made", 8)
    m.derivative(made, (load - made) / 2)
    short = demand - made
    m.minimize(45 * made + {trade})
"""
TRADES = {
    "fmax and fmin": "60 * ca.fmax(short, 0) + 30 * ca.fmin(short, 0)",
    "fabs": "45 * short + 15 * ca.fabs(short)",
    "if_else": "ca.if_else(short > 0, 60 * short, 30 * short)",
    "a comparison as a factor": "30 * short + 30 * (short > 0) * short",
    "pw_lin": "ca.pw_lin(short, ca.DM([-20, 0, 20]), ca.DM([-600, 0, 1200]))",
    "a linear interpolant": "ca.interpolant('trade', 'linear', [[-20, 0, 20]], [-600, 0, 1200])(short)",
    "a table": "m.table('trade', short, [-20, 0, 20], [-600, 0, 1200], smooth=False)",
}
# The scarcer feed sets the rate, so the way up runs along a kink in an equation. It ends at a kink in a limit: the
# heat is a + b while b is below 4, and rises twice as fast with b after that. So a = b = 6, and the profit is 6.
RIDGE = """
    m = Model("ridge", time_unit="min")
    a, b = m.input("a", 1, min=0, max=10), m.input("b", 2, min=0, max=10)
    rate = m.state("rate", 1)
    m.derivative(rate, (ca.fmin(a, b) - rate) / 2)
    m.output("heat", a + b + ca.fmax(b - 4, 0), max=14)
    m.maximize(3 * rate - a - b)
"""
# Two like units with an economy of scale: the even split is a saddle, and all in one earns 150.
TWINS = """
    m = Model("twins")
    a, b = m.input("a", 5, min=0, max=10), m.input("b", 5, min=0, max=10)
    m.output("total", a + b, max=10)
    m.maximize(10 * (a + b) + (a**2 + b**2) / 2)
"""
# The cost is 5 at the bottom of the near valley, u = 2, and 3 at that of the far one, u = 8.
VALLEYS = """
    m = Model("valleys")
    u = m.input("u", 1, min=0, max=10)
    m.minimize(ca.fmin(5 + (u - 2) ** 2, 3 + (u - 8) ** 2))
"""
# More duty is hotter and purer, and more feed is neither. Even at the least feed, T <= 90 needs duty <= 7, while
# purity >= 0.99 needs duty >= 9. `price` says which way the profit pulls.
STILL = """
    m = Model("still", time_unit="min")
    price = m.parameter("price", 1.0)
    duty, feed = m.input("duty", 8, min=0, max=12), m.input("feed", 2, min=1, max=3)
    T = m.state("T", 100, max=90)
    m.derivative(T, (20 + 10 * duty - T) / 2)
    m.output("purity", 0.91 + 0.01 * duty - 0.01 * feed, min=0.99)
    m.maximize(feed + price * duty)
"""


def configured(folder, model, steps, start=None):
    """With a set-point for each of these `max_step`s, and a scenario from `start`."""
    setpoints = "".join(f"setpoints.{name}.max_step = {step}\n" for name, step in steps.items())
    begin = ", ".join(f"{name} = {value}" for name, value in (start or {}).items())
    path = unit(folder, model)
    head = f"supervisor.period = 60\n{setpoints}emulator.scenarios.run = {{ duration = 3000, start = {{ {begin} }} }}\n"
    path.write_text(head + path.read_text())
    return path


def ranks(**by_name):
    return [f"plant.limits.{name}.rank={rank}" for name, rank in by_name.items()]
