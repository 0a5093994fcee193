"""Work a journalled decision out again, with today's model and settings."""

from dataclasses import dataclass, replace
from typing import Any

from supervisor.errors import NoResult
from supervisor.journal.reader import Entry, Reader
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.text import listing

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


def changes(setup: Setup, run: dict[str, Any]) -> list[str]:
    """Which of "model" and "settings" are no longer those of that run."""
    return [what for what in ("model", "settings") if run[f"{what}_digest"] != getattr(setup, f"{what}_digest")]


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
    memory = reader.memory(entry)
    # The strategies number the set-points in the configuration's order, which the digest does not see.
    if changes(setup, run) or list(cycle_input.loops) != list(setup.manipulated):
        # As on a reload: what was worked out under the old ones may not even have the right shape.
        memory = Memory(lasting=memory.lasting)
        known = {*setup.settings.measurements, *setup.settings.signals}
        cycle_input = replace(
            cycle_input,
            measured={name: value for name, value in cycle_input.measured.items() if name in known},
            loops={name: cycle_input.loops[name] for name in setup.manipulated},
            finished=None,
        )
    now, then, read = Advisor(setup).propose(cycle_input, memory).proposal, entry.proposal, entry.setpoints
    agrees = now.hold == then.get("hold") and all(
        abs(now.moves.get(name, value) - then["moves"].get(name, value)) <= SAME * setup.steps[name]
        for name, value in read.items()
    )
    return Recomputed(agrees, now.hold, now.reason, now.moves, now.gain, now.target)
