"""How long to wait for a write to show. A gateway or a slow scan can delay it by several periods.

A tag's `lag` is the age of its last write at the last read that did not show it yet: 0 for a prompt DCS.
The half periods put each time midway between two reads, so that jitter in the schedule decides nothing.
"""

from supervisor.settings.setup import Setup

FIRST_PATIENCE = 2.5  # periods


def due(setup: Setup, lag: float) -> float:
    """The age from which a read should show a write, at the pace that the DCS last kept."""
    return lag + setup.period / 2


def patience(setup: Setup, lag: float) -> float:
    """The age from which a write that has had no effect counts as ignored."""
    return min(FIRST_PATIENCE * setup.period + 2 * lag, longest_wait(setup))


def longest_wait(setup: Setup) -> float:
    """However slow the DCS has been, waiting for it is no excuse for longer than a hold would be."""
    return max(setup.settings.supervisor.shed_after, FIRST_PATIENCE * setup.period)
