"""The triggers of D-RTO compared on both bundled plants, by economics and by solves: python benchmarks/triggers.py

The polymer reactor's cost is that of its campaign, on the true plant: the polymer made, and 50 kg/h, until
Mn is within 2 % of 20000 for good.
"""

import numpy as np

from plant_emulator import truth
from plant_emulator.simulation import supervise
from supervisor.settings.load import load

TRIGGERS = ("never", "sensitivity", "always")


def run(example, scenario, trigger, *overrides, watch=None):
    setup = load(example, [f"drto.trigger={trigger}", *overrides])
    _, script = setup.scenario(scenario)
    return supervise(setup, script, truth.start(setup, script), script.duration, "drto", watch)


def williams_otto(scenario, trigger):
    result = run("williams-otto-drto", scenario, trigger)
    return f"{result.mean_objective:.3f} $/s, {result.reoptimisations} of {result.cycles}"


def polymer(kinetics, trigger):
    samples = []

    def watch(dcs, decision):
        process = dcs.plant.process
        samples.append((decision.time, abs(process.value("Mn") - 20000) - 400, process.earned))

    result = run("polymer-reactor", "grade-change", trigger, f"emulator.values.{kinetics}", watch=watch)
    time, off, made = np.array(samples).T
    last = np.flatnonzero(off > 0)[-1]
    if last == len(off) - 1:
        return f"off spec at the end, {result.reoptimisations} of {result.cycles}"
    reached = np.interp(0, -off[last : last + 2], time[last : last + 2])
    cost = (np.interp(reached, time, made) + 50 * reached) / 3600
    return f"{cost:.2f} kg, {reached:.0f} s, {result.reoptimisations} of {result.cycles}"


def main():
    print(f"| Case | {' | '.join(TRIGGERS)} |")
    cases = [(williams_otto, name) for name in ("step", "wave")]
    for measure, case in cases + [
        (polymer, kinetics) for kinetics in ("d1=1", "d1=0.95", "d1=1.05", "d2=0.95", "d2=1.05")
    ]:
        print(f"| {case} | {' | '.join(measure(case, trigger) for trigger in TRIGGERS)} |", flush=True)


if __name__ == "__main__":
    main()
