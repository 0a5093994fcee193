"""What every strategy and estimator owes the daemon, on every bundled example."""

import pickle

import pytest
from pytest import approx
from support import RUNNABLE, simulate
from support.closed_loop import spied

from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.registry import STRATEGIES
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

CASES = [
    *((name, load(name).settings.supervisor.strategy) for name in RUNNABLE),
    ("williams-otto", "rto"),
    ("evaporator", "policy"),
    ("evaporator", "drto"),
]
CYCLES = 24  # two of the shortest windows, so that rto moves too


def off_the_optimum(setup):
    """Settings for a start three steps inside each set-point's range. A campaign has somewhere to go already."""
    if setup.settings.drto.campaign:
        return []
    scenario, optimum = setup.scenario(None)[0], setup.model.named(OperatedPlant(setup).optimum.values)
    overrides = [f"estimation.steady.window={12 * setup.period}"]
    for name, step in setup.steps.items():
        variable = setup.operated.variables[name]
        inwards = 1 if optimum[name] - variable.min < variable.max - optimum[name] else -1
        overrides.append(f"emulator.scenarios.{scenario}.start.{name}={optimum[name] + 3 * inwards * step}")
    return overrides


def test_every_strategy_has_a_case():
    assert {strategy for _, strategy in CASES} == set(STRATEGIES)


@pytest.mark.parametrize(("example", "strategy"), CASES)
def test_a_new_worker_gives_the_same_moves_from_the_journals_copy_of_the_memory(example, strategy):
    overrides = [f"supervisor.strategy={strategy}", *off_the_optimum(load(example))]
    setup, decisions = load(example, overrides), []
    with spied() as asked:
        simulate(
            example, strategy, *overrides, until=CYCLES * setup.period, watch=lambda _, made: decisions.append(made)
        )
    assert decisions[-1].mode == "active"
    assert "guard" not in {decision.cause for decision in decisions}
    assert sum(bool(proposal.moves) for _, _, proposal in asked) >= 2
    fresh = Advisor(pickle.loads(pickle.dumps(setup)))
    for cycle_input, memory, proposal in reversed(asked):
        again = fresh.propose(cycle_input, Memory(**memory)).proposal
        assert (again.hold, again.moves) == (proposal.hold, approx(proposal.moves, rel=1e-7))
