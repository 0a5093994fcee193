"""A daemon that starts on a journal of release 0.1.0 carries on with what that release had learnt.

The journals come from the runs in formats/learnt.toml. The expected values are the true plants' or else the
release's own last proposal, which the journal holds. Each differs from what a start with no journal gives.
"""

import sqlite3
import tomllib
from contextlib import closing
from dataclasses import replace

import pytest
from pytest import approx
from support import ROOT

from supervisor.journal.reader import read_journal
from supervisor.journal.schema import FILE_NAME
from supervisor.journal.writer import Journal
from supervisor.memory import Memory
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

FORMATS = ROOT / "tests/journal/formats"
RUNS = tomllib.loads((FORMATS / "learnt.toml").read_text())


class Restart:
    """Today's advisor on an old journal, with a plant that still reads as it last did."""

    def __init__(self, folder, name):
        config = RUNS[name]["config"]
        self.setup = load(FORMATS / config if config.endswith(".toml") else config, RUNS[name].get("set", []))
        with closing(sqlite3.connect(folder / FILE_NAME)) as database:
            database.executescript((FORMATS / f"learnt-{name}.sql").read_text())
        with closing(Journal(folder, self.setup.settings.journal)) as journal:
            self.resume = journal.resume()
        with read_journal(folder) as reader:
            self.last = [entry for entry in reader.cycles() if entry.proposal][-1]

    def proposals(self, count, **changes):
        advisor, memory, finished = Advisor(self.setup), Memory(lasting=self.resume.lasting), None
        last_input, proposals = replace(self.last.cycle_input(), busy=False, **changes), []
        for cycle in range(count):
            time = self.resume.time + (cycle + 1) * self.setup.period
            cycle_input = replace(last_input, time=time, cycle=self.resume.cycle + cycle, finished=finished)
            answer = advisor.propose(cycle_input, memory)
            assert not answer.proposal.hold, answer.proposal.reason
            memory, request = answer.memory, answer.proposal.request
            finished = request and advisor.work(request)
            proposals.append(answer.proposal)
        return proposals


@pytest.fixture
def restart(tmp_path):
    return lambda name: Restart(tmp_path, name)


def events(proposals, name):
    return [note.fields for proposal in proposals for note in proposal.notes if note.event == name]


def test_a_shed_still_waits_for_the_operator(restart):
    assert restart("oven").resume.shed


def test_an_adapted_margin_does_not_start_again_from_its_widest(restart):
    oven = restart("oven")
    assert oven.proposals(1)[0].backoff == approx(oven.last.proposal["backoff"], rel=0.15)  # 0.5, and not 3


def test_a_bias_still_keeps_the_true_plant_inside_its_limit(restart):
    (proposal,) = restart("oven").proposals(1)
    # The true oven has T = 20 + 1.2 * duty. Its model alone would ask for 115 degC.
    assert 20 + 1.2 * proposal.target["duty"] == approx(100 - proposal.backoff["T.max"], abs=0.3)


def test_parameter_estimates_are_kept(restart):
    assert restart("parameters").proposals(1)[0].known["UA1"] == approx(8.5, abs=0.01)  # nominally 9.6


def test_gradient_modifiers_are_kept_and_probing_does_not_start_again(restart):
    reactor = restart("probing")
    proposals = reactor.proposals(200)  # several steady windows
    assert proposals[0].target == approx(reactor.last.proposal["target"], abs=0.01)  # 89.6 degC, and not 78.2
    assert not any(proposal.moves for proposal in proposals)


def test_refreshed_laws_are_kept(restart):
    cracker = restart("policy")
    # The first laws differ by 1e-3 K.
    assert cracker.proposals(1)[0].target == approx(cracker.last.proposal["target"], abs=1e-5)


def test_the_next_study_comes_on_time_and_has_the_whole_history(restart):
    proposals = restart("policy").proposals(10)
    assert [proposal.request is not None for proposal in proposals].index(True) == 6  # at 14,400 s
    assert events(proposals, "laws_refreshed")[0]["records"] == 14400 / 180 + 1


def test_a_campaign_keeps_its_target_when_the_signal_cannot_be_read(restart):
    reactor = restart("campaign")
    measured = {name: value for name, value in reactor.last.record["measured"].items() if name != "grade"}
    proposals = reactor.proposals(2, measured=measured)
    assert not events(proposals, "target_changed")
    assert proposals[1].plan["Mn"][-1] == approx(20000, rel=0.02)  # grade B


def test_the_filter_keeps_its_parameters_and_its_unmeasured_states(restart):
    first, second = restart("campaign").proposals(2)
    assert first.known["d1"] == approx(1.08, abs=0.005)  # nominally 1
    # Neither is measured. The release had reached these; its first guesses are 5.46 and 0.032.
    assert (second.plan["Cm"][0], second.plan["CI"][0]) == approx((5.757, 0.048), rel=0.04)
