"""What every strategy owes the daemon, on every bundled example."""

import pickle

import pytest
from pytest import approx
from support import RUNNABLE, simulate

from supervisor.journal.codec import decode, encode
from supervisor.memory import Memory
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

OTHERS = [("williams-otto", "rto"), ("evaporator", "policy"), ("evaporator", "drto")]


@pytest.mark.parametrize(("example", "strategy"), [*((name, None) for name in RUNNABLE), *OTHERS])
def test_a_new_worker_gives_the_same_answer_from_the_journals_copy_of_the_memory(example, strategy, monkeypatch):
    setup = load(example, [f"supervisor.strategy={strategy}"] if strategy else [])
    asked, propose = [], Advisor.propose

    def spy(advisor, cycle_input, memory):
        stored = encode([vars(memory), cycle_input.finished and cycle_input.finished.result])
        answer = propose(advisor, cycle_input, memory)
        assert encode([vars(memory), cycle_input.finished and cycle_input.finished.result]) == stored
        asked.append((cycle_input, decode(stored)[0], answer.proposal))
        return answer

    with monkeypatch.context() as patch:
        patch.setattr(Advisor, "propose", spy)
        decisions = []
        simulate(example, strategy, until=12 * setup.period, watch=lambda _, decision: decisions.append(decision))
    assert decisions[-1].mode == "active"
    assert "guard" not in {decision.cause for decision in decisions}
    fresh = Advisor(pickle.loads(pickle.dumps(setup)))
    for cycle_input, memory, proposal in asked[::-3]:
        again = fresh.propose(cycle_input, Memory(**memory)).proposal
        assert (again.hold, again.moves) == (proposal.hold, approx(proposal.moves, rel=1e-7))
