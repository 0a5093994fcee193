"""Is a move large enough to be written?"""

from collections.abc import Mapping

from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import Loop

DEADBAND = 1e-3  # of max_step, unless configured


def worthwhile(setup: Setup, loops: Mapping[str, Loop], wanted: Mapping[str, float]) -> dict[str, float]:
    """The move to `wanted`, or none if it is all within the deadbands. Never a part: it was checked whole."""
    moves = {name: value for name, value in wanted.items() if abs(value - loops[name].value) > 1e-9 * setup.steps[name]}
    for name, value in moves.items():
        loop, deadband = loops[name], setup.settings.setpoints[name].deadband
        outside = not loop.low <= loop.value <= loop.high
        if outside or abs(value - loop.value) > (DEADBAND * setup.steps[name] if deadband is None else deadband):
            return moves
    return {}
