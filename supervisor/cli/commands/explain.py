"""`explain`: one decision in words."""

import re
import time
from math import inf
from typing import TYPE_CHECKING, Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show, table
from supervisor.cli.moments import moment
from supervisor.errors import NoResult
from supervisor.presentation.formats import local_time
from supervisor.text import duration

if TYPE_CHECKING:
    from supervisor.journal.reader import Entry, Reader


@app.command()
def explain(
    config: Config,
    when: Annotated[
        str | None,
        typer.Argument(
            metavar="[TIME]", help="2026-03-01 14:05, 14:05, or an age like 15m. By default, the last cycle."
        ),
    ] = None,
    again: Annotated[bool, typer.Option("--recompute", help="Work the decision out again, and compare.")] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Say what was read at that time, which limits were active, what moved, why, and the expected gain."""
    from supervisor.journal.reader import read_journal
    from supervisor.journal.recompute import recompute
    from supervisor.journal.record import changes
    from supervisor.journal.status import stall_seconds
    from supervisor.monitor.explain import Explanation
    from supervisor.settings.load import load

    wall = inf if when is None else moment(when, time.time(), "TIME") + _last_digit(when)
    setup = load(config, overrides or ())
    with read_journal(setup.state_dir) as reader:
        entry = _cycle_at(reader, wall)
        run = reader.run(entry.run)
        story = Explanation(entry, run, reader.writes_of(entry), reader.last_write(entry), changes(setup, run))
        recomputed = recompute(setup, reader, entry) if again else None
    if as_json:
        emit(story.public(recomputed))
        return
    parts = [*story.parts(), *(story.verdict(recomputed) if again else ())]
    if stall_seconds(setup.settings, run["period"] / run["speed"]) < wall - entry.wall < inf:
        parts.insert(
            0, f"No cycle was recorded at that time. The last before it was {duration(wall - entry.wall)} earlier."
        )
    show(*(part if isinstance(part, str) else table(*part) for part in parts))


def _last_digit(text: str) -> float:
    """A printed time is cut short, and must still find the cycle that it was printed for."""
    return 0.001 if re.search(r":\d\d[.,]\d", text) else 1.0 if re.search(r"(?<![+\-\d])\d\d?:\d\d:\d\d", text) else 0.0


def _cycle_at(reader: "Reader", wall: float) -> "Entry":
    if entry := reader.latest(wall):
        return entry
    span = reader.span()
    raise NoResult(
        f"the journal begins later, at {local_time(span[0], True)}" if span else "the journal has no cycle yet"
    )
