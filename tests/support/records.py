"""Plants with known constants, and step tests of them that the emulator records."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from plant_emulator.historian import exporting
from supervisor.fitting.identification.identify import identify
from supervisor.fitting.identification.step_test import StepTest
from supervisor.fitting.parameters.fit import fit_parameters
from supervisor.fitting.parameters.records import Records, from_exports
from supervisor.historian.columns import Record, read_columns
from supervisor.settings.load import load
from support import simulate, unit

# A lag behind a dead time, two lags, an inverse response, an integrator, and a channel with no response.
MATRIX = """
m = Model("matrix", time_unit="min")
A, B = m.input("A", 50, min=0, max=100, unit="%"), m.input("B", 20, min=0, max=100, unit="t/h")
m.output("Y", 80 + m.transfer("ya", A - 50, gain=2, lags=[8], delay=3.5)
    + m.transfer("yb", B - 20, gain=-1.5, lags=[12, 5]), unit="degC")
m.output("Z", 10 + m.transfer("za", A - 50, gain=0.8, lags=[10, 3], lead=-6))
m.minimize((A - 50) ** 2 + (B - 20) ** 2)
"""
MATRIX_GAINS = {("Y", "A"): 2.0, ("Y", "B"): -1.5, ("Z", "A"): 0.8}
MATRIX_TAGS = """
[supervisor]
period = 60
[measurements]
Y = {}
Z = {}
[setpoints]
A = { max_step = 1 }
B = { max_step = 1 }
"""

TANK = """
m = Model("tank", time_unit="min")
k, loss = m.parameter("k", 0.2, unit="1/min"), m.parameter("loss", 0.5)
m.parameter("price", 3)
feed = m.disturbance("feed", 1.0, deviation=0.2)
duty = m.input("duty", 40, min=0, max=100)
T, c = m.state("T", 60, unit="degC"), m.state("c", 0.4, domain=(0, 2))
m.derivative(T, (duty - (loss + 0.3 * feed) * (T - 20)) / 8)
m.derivative(c, 0.2 * feed * (1 - c) - k * ca.exp((T - 60) / 30) * c)
m.maximize(m["price"] * feed * (1 - c) - 0.02 * duty)
"""
TANK_TRUTH = {"k": 0.31, "loss": 0.62}
TANK_TAGS = """
[supervisor]
period = 60
[measurements]
T = {}
c = { critical = false }
feed = {}
[setpoints]
duty = { max_step = 1 }
[estimation]
parameters = ["k", "loss"]
[emulator]
values = { k = 0.31, loss = 0.62 }
"""


def steps(levels, minutes, hold, seed=0):
    """An operator's moves of each set-point between its two `levels`, about `hold` minutes apart."""
    random, moves = np.random.default_rng(seed), []
    for name, pair in levels.items():
        times = np.cumsum(random.integers(hold // 2, 3 * hold // 2, minutes))
        moves += [
            f'{{ fault = "operator-setpoint", name = "{name}", at = {60 * at}, value = {pair[count % 2]} }}'
            for count, at in enumerate(times[times < minutes])
        ]
    return moves


def recorded(folder, model, tags, minutes, faults, scenario=""):
    """(the configuration, the export of its run with no supervisor)."""
    script = f"[emulator.scenarios.test]\nduration = {60 * minutes}\nfaults = [{', '.join(faults)}]\n{scenario}"
    config = unit(folder, model, tags + script)
    with exporting(load(config), folder / "record.csv") as watch:
        simulate(config, "none", watch=watch)
    return config, folder / "record.csv"


def matrix_test(folder, minutes=600, scenario=""):
    moves = steps({"A": (53, 47), "B": (17, 23)}, minutes, 50)
    return recorded(folder, MATRIX, MATRIX_TAGS, minutes, moves, f"start = {{ A = 50, B = 20 }}\n{scenario}")


def tank_test(folder, minutes=240, scenario="", faults=()):
    moves = [*steps({"duty": (50, 32)}, minutes, 40), *faults]
    wave = 'changes = [{ name = "feed", amplitude = 0.15, period = 9000 }]'
    return recorded(folder, TANK, TANK_TAGS, minutes, moves, f"start = {{ duty = 40 }}\n{wave}\n{scenario}")


def noise(random, count, white, drift):
    """White noise on a random walk, which takes a step of `drift` in each sample."""
    return white * random.normal(size=count) + drift * np.cumsum(random.normal(size=count))


def noisy_step_test(path, seed, drift):
    """The matrix's output Y, from a record without noise."""
    columns = read_columns(path, ["A", "B", "Y"]).columns
    errors = noise(np.random.default_rng(seed), len(columns["Y"].times), 0.3, drift)
    columns["Y"] = replace(columns["Y"], values=columns["Y"].values + errors)
    return StepTest.of(Record(columns, [], []), ["A", "B"], ["Y"])


def gain_scores(folder, seeds, drift):
    """How many of its stated errors each identified gain is from the truth."""
    _, path = matrix_test(folder)
    channels = [channel for seed in range(seeds) for channel in identify(noisy_step_test(path, seed, drift)).channels]
    return [(channel.transfer.gain - MATRIX_GAINS["Y", channel.input]) / channel.gain_error for channel in channels]


def tank_records(folder, minutes=240):
    config, path = tank_test(folder, minutes)
    setup = load(config)
    return setup, from_exports(setup, [path], lambda *_: None)


def noisy_records(records, seed, memory=0.0):
    """With `memory`, the noise is a first-order process with that correlation from one sample to the next."""
    random, (run,), responses = np.random.default_rng(seed), records.runs, {}
    for name, sigma in (("T", 0.3), ("c", 0.004)):
        series = run.responses[name]
        errors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=len(series) + 100))[100:]
        responses[name] = replace(series, values=series.values + sigma * errors)
    return Records([replace(run, responses=responses)])


def parameter_scores(folder, seeds, memory):
    """How many of its stated errors each fitted parameter is from the truth."""
    setup, clean = tank_records(folder)
    fits = [fit_parameters(setup, noisy_records(clean, seed, memory)) for seed in range(seeds)]
    return [(fitted.value - TANK_TRUTH[fitted.name]) / fitted.error for fit in fits for fitted in fit.parameters]
