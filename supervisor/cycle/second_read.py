"""Does a move still stand? The tags that it depends on are read again after the solve, and may have changed."""

from supervisor.cycle.guard import Refused, admit
from supervisor.cycle.move_limits import Unreadable, read_loop
from supervisor.cycle.state import Readings, Write
from supervisor.settings.setup import Setup


def confirm(
    setup: Setup, writes: tuple[Write, ...], first: Readings, second: Readings, cycle: int
) -> tuple[Write, ...]:
    """The same writes, as the guard admits them on the second read. Raises `Refused` if the move no longer stands.

    Tags that track, ramp or jitter differ between any two reads, so a difference is no objection in itself.
    """
    try:
        for name in setup.settings.setpoints:
            then, now = (read_loop(setup, name, readings, cycle) for readings in (first, second))
            # The set-point of a loop that is not in remote may track its measurement, and is not ours to move.
            if now.mode != then.mode or (now.mode == "remote" and abs(now.value - then.value) > setup.steps[name]):
                raise Refused(f"the move was worked out for another state of {name}")
    except Unreadable as error:
        raise Refused(str(error)) from None
    confirmed = admit(setup, {write.name: write.value for write in writes}, second, cycle)
    if not {(write.name, write.raw) for write in confirmed} <= {(write.name, write.raw) for write in writes}:
        raise Refused("the move would have to be trimmed")
    return confirmed
