"""Small plants that differ from their models, and a record of a run."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from textwrap import dedent
from unittest.mock import patch

from supervisor.journal.codec import decode, encode
from supervisor.strategies.advisor import Advisor
from support import simulate, unit

# Profit wants all the duty there is, so T.max decides. The plant's `gain` may differ from the model's.
OVEN = """
    m = Model("oven")
    feed = m.disturbance("feed", 10.0, deviation=2.0, unit="kg/s")
    gain = m.parameter("gain", 1.0)
    duty = m.input("duty", 40.0, min=0, max=200, unit="kW")
    T = m.state("T", 70.0, max=100, unit="degC")
    m.derivative(T, (20 + gain * 10 * duty / feed - T) / 120)
    m.maximize(0.5 * T - 0.1 * duty, unit="$/s")
"""
OVEN_TAGS = """
    [supervisor]
    period = 10
    [measurements]
    feed = {}
    T = {}
    [setpoints.duty]
    max_step = 2.0
    [emulator.scenarios.run]
    duration = 4000
"""
RUN = "emulator.scenarios.run"


def oven(folder):
    return unit(folder, OVEN, OVEN_TAGS)


def mismatched(folder, model, plant, settings):
    """A configuration whose true plant has other equations than its model."""
    unit(folder, plant)
    (folder / "model.py").rename(folder / "plant.py")
    return unit(folder, model, dedent(settings) + '\n[emulator]\nmodel = "plant.py"\n')


@dataclass
class Run:
    decisions: list = field(default_factory=list)
    truth: list = field(default_factory=list)  # the plant's values in each cycle
    result: object = None

    def events(self, name):
        """(time, fields) of each occurrence."""
        return [(one.time, note.fields) for one in self.decisions for note in one.notes if note.event == name]

    @property
    def write_times(self):
        return [one.time for one in self.decisions if one.writes]

    @property
    def final(self):
        return self.result.final_values

    @property
    def known(self):
        return self.decisions[-1].proposal.known


def record(config, strategy, *overrides, **options):
    run = Run()

    def watch(dcs, decision):
        run.decisions.append(decision)
        run.truth.append(dcs.plant.process.model.named(dcs.plant.process.values))

    run.result = simulate(config, strategy, *overrides, watch=watch, **options)
    return run


@contextmanager
def spied():
    """A list that gets (input, the memory as the journal would keep it, proposal) for each cycle that is run."""
    asked, propose = [], Advisor.propose

    def spy(advisor, cycle_input, memory):
        def given():
            return encode([vars(memory), cycle_input.finished and cycle_input.finished.result])

        before, answer = given(), propose(advisor, cycle_input, memory)
        assert given() == before, "a cycle changed what it was given"
        asked.append((cycle_input, decode(before)[0], answer.proposal))
        return answer

    with patch.object(Advisor, "propose", spy):
        yield asked
