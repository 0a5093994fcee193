"""D-RTO on a train of reactors, at about 200 and 2,000 equations. Run: python benchmarks/size_drto.py [EQUATIONS...]

Each size runs in a process of its own, through `simulate`'s code, with a step in the feed. Every reactor
has five equations, one of them algebraic, and a limit on its temperature. Ten thermometers are read and
one rate constant is estimated. Times are CPU seconds; memory is the process's peak, less that of the imports.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import process_time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from plant_emulator import truth
from plant_emulator.simulation import supervise
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

MODEL = """
import casadi as ca
from supervisor import Model

def build(reactors):
    m = Model("train", time_unit="min")
    fed = m.disturbance("fed", 1.0, deviation=0.1)
    activity = m.parameter("activity", 1.0)
    flow = m.input("flow", 1.0, min=0.5, max=2.0)
    jacket = m.input("jacket", 340.0, min=320, max=360)
    before, passing = (fed, 0, 0, 335), flow * reactors / 10
    for i in range(reactors):
        a, b, c = (m.state(f"{name}{i}", guess, domain=(0, 2)) for name, guess in zip("abc", (0.4, 0.4, 0.2)))
        T = m.state(f"T{i}", 340.0, max=350)
        rate = m.algebraic(f"rate{i}", 0.1)
        m.equation(rate * (1 + 0.5 * a) - 0.3 * activity * ca.exp((T - 340) / 25) * a)
        loss = 0.04 * ca.exp((T - 340) / 12) * b
        sources = (-rate, rate - loss, loss, 40 * rate + jacket - T)
        for state, inlet, source in zip((a, b, c, T), before, sources):
            m.derivative(state, passing * (inlet - state) + source)
        before = (a, b, c, T)
    m.maximize(flow * (10 * b - 3 * fed))
    return m
"""
SETTINGS = """
plant = {{ model = "train.py", options = {{ reactors = {reactors} }} }}
supervisor = {{ strategy = "drto", period = 20 }}
setpoints = {{ flow = {{ max_step = 0.05 }}, jacket = {{ max_step = 1.0 }} }}
measurements = {{ fed = {{}}, {thermometers} }}
estimation = {{ parameters = ["activity"] }}
drto = {{ horizon = 1800, intervals = 30 }}
emulator.scenarios.step = {{ duration = 1100, changes = [{{ at = 100, name = "fed", to = 1.1 }}] }}
"""


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def clocked(method, times):
    original = getattr(Advisor, method)

    def timed(*arguments):
        begun = process_time()
        result = original(*arguments)
        times.append(process_time() - begun)
        return result

    setattr(Advisor, method, timed)


def measure(equations):
    reactors, bare = equations // 5, peak_megabytes()
    thermometers = ", ".join(f"T{i} = {{ sigma = 0.05 }}" for i in range(0, reactors, max(reactors // 10, 1)))
    builds, cycles, solves = [], [], []
    for method, times in (("__init__", builds), ("propose", cycles), ("work", solves)):
        clocked(method, times)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "train.py").write_text(MODEL)
        (Path(folder) / "train.toml").write_text(SETTINGS.format(reactors=reactors, thermometers=thermometers))
        setup = load(Path(folder) / "train.toml", ())
        _, step = setup.scenario(None)
        result = supervise(setup, step, truth.start(setup, step), step.duration, "drto")
    if result.holds:
        raise SystemExit(f"{result.holds} cycles held: {result.hold_reasons}")
    return {
        "Start-up, s": builds[0],
        "First plan, s": solves[0],
        "Re-optimisation, s": median(solves[1:]),
        "Median cycle, s": median(cycles),
        "Slowest cycle, s": max(cycles),
        "Shortest period, s": max(cycles) / 0.8,  # the default deadline is that share of the period
        "Memory, MB": peak_megabytes() - bare,
    }


def main(sizes):
    runs = [
        subprocess.run([sys.executable, __file__, "--one", size], stdout=subprocess.PIPE, check=True) for size in sizes
    ]
    figures = [json.loads(run.stdout) for run in runs]
    print(f"{'Equations':<20}" + "".join(f"{size:>10}" for size in sizes) + f"{'Ratio':>10}")
    for name in figures[0]:
        row = [one[name] for one in figures]
        print(f"{name:<20}" + "".join(f"{value:>10.3g}" for value in row) + f"{row[-1] / row[0]:>10.1f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(int(sys.argv[2]))))
    else:
        main(sys.argv[1:] or ["200", "2000"])
