"""Work a journalled decision out again, with today's model and settings."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from supervisor.errors import NoResult
from supervisor.journal.reader import Entry, Reader
from supervisor.journal.record import shares_working_memory
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.text import listing

if TYPE_CHECKING:
    from supervisor.strategies.advisor import Advisor

SAME = 1e-4  # of max_step


@dataclass(frozen=True)
class Recomputed:
    """A journalled cycle's proposal, worked out again, and whether the two agree."""

    agrees: bool  # with the journal, on whether to hold and on every move
    hold: bool
    reason: str
    moves: dict[str, float]
    gain: float | None
    target: dict[str, float]


def recompute(setup: Setup, reader: Reader, entry: Entry) -> Recomputed | None:
    """From the readings, the set-points' ranges and the memory of that cycle. None if the strategy was not asked."""
    from supervisor.strategies.advisor import Advisor

    cycle_input, run = entry.cycle_input(), reader.run(entry.run)
    if cycle_input is None:
        return None
    if set(cycle_input.loops) != set(setup.manipulated):
        raise NoResult(
            f"this cycle cannot be recomputed: its set-points were {listing(cycle_input.loops)}, "
            f"and the configuration's are now {listing(setup.manipulated)}"
        )
    advisor, memory = Advisor(setup), reader.memory(entry)
    if shares_working_memory(setup, run):
        if "checkpoint" in entry.record:
            memory.working = _work_forward(advisor, reader, entry).working
    else:
        memory = Memory(lasting=memory.lasting)  # as on a reload
        known = {*setup.settings.measurements, *setup.settings.signals}
        cycle_input = replace(
            cycle_input,
            measured={name: value for name, value in cycle_input.measured.items() if name in known},
            loops={name: cycle_input.loops[name] for name in setup.manipulated},
            finished=None,
            forecasts={name: then for name, then in cycle_input.forecasts.items() if name in setup.settings.forecasts},
        )
    now, then, read = advisor.propose(cycle_input, memory).proposal, entry.proposal, entry.setpoints
    agrees = now.hold == then.get("hold") and all(
        abs(now.moves.get(name, value) - then["moves"].get(name, value)) <= SAME * setup.steps[name]
        for name, value in read.items()
    )
    return Recomputed(agrees, now.hold, now.reason, now.moves, now.gain, now.target)


def _work_forward(advisor: "Advisor", reader: Reader, entry: Entry) -> Memory:
    """The memory at the start of a cycle that has no full copy, from the last cycle that has one."""
    earlier = list(reader.cycles_by_id(entry.record["checkpoint"], entry.id))
    if not earlier or earlier[0].id != entry.record["checkpoint"]:
        raise NoResult("this cycle cannot be recomputed: the journal has dropped the earlier one that held its memory")
    memory = reader.memory(earlier[0])
    for step in earlier:
        if (cycle_input := step.cycle_input()) and not step.record.get("unanswered"):
            memory = advisor.propose(cycle_input, memory).memory or memory
    return memory
