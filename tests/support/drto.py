"""Small plants with known optima, for the tests of dynamic optimisation."""

from supervisor.settings.load import load
from supervisor.strategies.drto.single_plan import plan_once
from support import simulate, unit

# Two reactions in series, with the temperature free: a textbook problem whose best yield is 0.6108.
BATCH = """
m = Model("batch", time_unit="h")
activity = m.disturbance("activity", 1.0, deviation=0.2)
T = m.input("T", 340, min=298, max=398, unit="K")
A, B = m.state("A", 1.0, domain=(0, 1)), m.state("B", 0.0, domain=(0, 1))
first, second = activity * 4000 * ca.exp(-2500 / T) * A**2, 620000 * ca.exp(-5000 / T) * B
m.derivative(A, -first)
m.derivative(B, first - second)
m.maximize(first - second, unit="kmol/h")
"""
BATCH_SETTINGS = """
[supervisor]
strategy = "drto"
period = 60
[measurements.A]
[setpoints.T]
max_step = 30
[drto]
horizon = 3600
terminal = "free"
[emulator.scenarios.one]
duration = 3600
initial = { A = 1, B = 0 }
start = { T = 370 }
"""

# `watts` is the size of the unit of duty and `cents` that of money; nothing else depends on them.
HEATER = """
watts, cents = {watts}, {cents}
m = Model("heater", time_unit="min")
feed = m.disturbance("feed", 10.0, deviation=2.0)
loss = m.parameter("loss", 0.07)
duty = m.input("duty", 40.0 * watts, min=0, max=100 * watts)
T = m.state("T", 70.0, max=105)
m.derivative(T, (duty / watts - loss * feed * (T - 20)) / 5)
x = m.algebraic("x", 0.5, domain=(0, 1))
m.equation(x - (1 - x) * ca.exp((T - 60) / 15))
m.output("waste", feed * (1 - x), max=2.5)
m.maximize(cents * (3 * feed * x - 0.1 * duty / watts), unit="$/min")
"""
HEATER_SETTINGS = """
[supervisor]
strategy = "drto"
period = 20
[measurements.feed]
[measurements.T]
[setpoints.duty]
max_step = {step}
[drto]
horizon = 1200
intervals = 15
[emulator.scenarios.step]
duration = 2400
start = {{ duty = {start} }}
changes = [{{ at = 1000, name = "feed", to = 11.5 }}]
"""


def runaway(folder):
    """An upset doubles every 14 s, and the horizon is 900 s."""
    model = """
    m = Model("runaway")
    push, u = m.disturbance("push", 0.0, deviation=0.1), m.input("u", 0, min=-2, max=2)
    x = m.state("x", 0.0, min=-1, max=0.8)
    m.derivative(x, (x + 0.3 * x**2 + u + push) / 30)
    m.minimize((x - 1) ** 2 + 0.01 * u**2)
    """
    settings = """
    [supervisor]
    period = 2
    [measurements.x]
    [setpoints.u]
    max_step = 0.5
    [drto]
    horizon = 900
    [emulator.scenarios.rise]
    duration = 100
    initial = { x = 0 }
    start = { u = 0 }
    """
    return unit(folder, model, settings)


def batch(folder):
    return unit(folder, BATCH, BATCH_SETTINGS)


def heater(folder, watts=1, cents=1):
    return unit(
        folder, HEATER.format(watts=watts, cents=cents), HEATER_SETTINGS.format(step=2 * watts, start=45 * watts)
    )


def plan(config, *overrides, **at):
    return plan_once(load(config, overrides), at)


class Run:
    """A closed loop in virtual time, with each cycle's decision and the true plant's values after it."""

    def __init__(self, config, *overrides, **options):
        self.decisions, self.values = [], []
        self.result = simulate(config, "drto", *overrides, watch=self._watch, **options)

    def _watch(self, dcs, decision):
        self.decisions.append(decision)
        self.values.append(dcs.plant.process.model.named(dcs.plant.process.values))

    def true(self, name, start=0, end=float("inf")):
        return [one[name] for one, at in zip(self.values, self.decisions, strict=True) if start <= at.time < end]

    def between(self, start, end=float("inf")):
        return [one for one in self.decisions if start <= one.time < end]

    def notes(self, event):
        return [(one.time, note) for one in self.decisions for note in one.notes if note.event == event]
