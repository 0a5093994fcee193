"""The heartbeat: a counter that we advance, and by which we notice another writer.

It is also how one instance tells another of a hold: the value is odd while the clock of a hold is running.
It is never 0, which is what a DCS shows when it has cleared the tag or has not had it written yet.

Sites have two other forms. A tag with too few values to count in is toggled between 0 and 1. A tag that the DCS
clears reads 0 once a beat has been taken. Neither tells of a hold, and neither is sure to show another writer.
"""

from dataclasses import dataclass, replace

from supervisor.cycle.state import UNKNOWN, Beat, Heartbeat, Readings
from supervisor.cycle.tag_types import INTEGERS, NUMERIC
from supervisor.settings.tables.tags import Handshake
from supervisor.signals.checks import Reading, number

NEVER_WRITTEN = ("BadWaitingForInitialData", "UncertainInitialValue")
NARROW = 256  # values: on such a tag two writers may well choose the same one
MOST_IN_FLIGHT = 16  # beats; even a Byte then has many values left that are not ours
BACKOFF = 4  # cycles; longer than a slow DCS takes to show a beat
CONTEST_BEATS = 8  # of the other writer, after which a collision is past
FEWEST = 100  # values that a counter needs, to have odd and even ones left that are not ours
REST_ODDS = 4  # a toggle rests for one cycle in so many, which shows up a writer that toggles in step with it


@dataclass(frozen=True)
class Form:
    """The kind of heartbeat that the site has."""

    size: int  # the values from 0 up that it may take
    cleared: bool

    @property
    def two_valued(self) -> bool:
        return self.size < FEWEST

    @property
    def toggles(self) -> bool:
        return self.two_valued and not self.cleared


def form_of(handshake: Handshake, readings: Readings) -> Form:
    kind = readings["heartbeat"].type
    # A Float counts exactly only up to 2^24, and a DCS may well copy a wider tag into one.
    largest = 1 if kind == "Boolean" else min(INTEGERS.get(kind, (0, 2**24))[1], 2**24 - 1)
    return Form(min(largest, handshake.heartbeat_max or largest) + 1, handshake.heartbeat_cleared)


def value_of(reading: Reading | None) -> float | str:
    """The heartbeat as a number, or in words why it is none."""
    if reading is None:
        return "was not read"
    if reading.status in NEVER_WRITTEN:
        reading = reading._replace(quality="good")
    value = 0.0 if reading.quality == "good" and reading.value is None else number(reading)
    if not isinstance(value, str) and reading.type not in (*NUMERIC, "Boolean"):
        return f"has the type {reading.type}, which cannot count"
    return value


def is_foreign(heart: Heartbeat, value: float, form: Form) -> bool:
    """Whether someone else has moved the heartbeat since the last read."""
    if form.cleared and value == 0:
        return False
    return heart.shown is not None and value != heart.shown and value not in _ours(heart)


def tells_of_hold(value: float) -> bool:
    return value % 2 == 1


def hear(heart: Heartbeat, value: float, time: float, form: Form) -> Heartbeat:
    """Take note of a read of the tag."""
    if form.cleared and value == 0 and heart.in_flight:  # taken already, or yet to show: either way it is ours
        return replace(release(heart), shown=value, echoes=heart.echoes + 1, refusal=heart.refusal)
    if form.toggles and value in heart.orphans:  # it has shown, and the next change to it is someone else's
        heart = replace(heart, shown=value, orphans=())
    if value in heart.orphans:  # writes arrive in order, so an earlier one of ours that shows now is someone else's
        heart = replace(heart, orphans=heart.orphans[heart.orphans.index(value) :])
    if is_foreign(heart, value, form):
        collided = value != 0 and (heart.echoes or heart.in_flight)
        contest = CONTEST_BEATS if collided else max(heart.contest - 1, 0)
        collisions = heart.collisions + bool(collided) if contest else 0
        return replace(release(heart), shown=value, quiet=0, rival=True, contest=contest, collisions=collisions)
    for position, beat in enumerate(heart.in_flight):
        if beat.value == value:
            later = heart.in_flight[position + 1 :]
            heart = replace(heart, in_flight=later, orphans=(), echoes=heart.echoes + 1, lag=beat.unseen, reconnects=0)
            break
    in_flight = tuple(replace(beat, unseen=max(time - beat.sent, 0.0)) for beat in heart.in_flight)
    collisions = heart.collisions if heart.echoes < CONTEST_BEATS else 0
    return replace(heart, shown=value, in_flight=in_flight, collisions=collisions)


def is_listening(heart: Heartbeat, listen_cycles: int) -> bool:
    """Two writers that collide both give way. The one whose value stays on the tag tries again first."""
    return heart.quiet <= listen_cycles + (BACKOFF if heart.contest and heart.shown not in heart.orphans else 0)


def unseen_for(heart: Heartbeat) -> float:
    """The age, at the last read, of the oldest beat that has not shown yet."""
    return heart.in_flight[0].unseen if heart.in_flight else 0.0


def advance(heart: Heartbeat, form: Form, holding: bool, overdue: bool) -> tuple[Heartbeat, int | None]:
    """(the state, the value to write, if any). While beats are overdue, the last is sent again."""
    assert heart.shown is not None
    if heart.in_flight and (overdue or len(heart.in_flight) >= MOST_IN_FLIGHT):
        return heart, int(heart.in_flight[-1].value)
    if form.two_valued:
        return (replace(heart, contest=0), 1) if form.cleared else _toggle(heart)
    size = form.size
    last = heart.in_flight[-1].value if heart.in_flight else heart.shown
    seed, step = _draw(heart.seed, size // 2)  # random, so that two writers cannot agree for long
    value, taken = (int(last) + 1 + step) % size, {0, heart.shown, *_ours(heart)}
    while value in taken or tells_of_hold(value) != holding:
        value = (value + 1) % size
    return replace(heart, seed=seed, contest=0, proof=2 if size <= NARROW else 1), value


def _toggle(heart: Heartbeat) -> tuple[Heartbeat, int | None]:
    """One beat at a time, since a second would undo the first. It never rests twice in a row."""
    if heart.in_flight:
        return heart, None
    seed, draw = _draw(heart.seed, REST_ODDS)
    rests = draw == 0 and heart.echoes > 0 and not heart.rested
    return replace(heart, seed=seed, contest=0, proof=2, rested=rests), None if rests else int(not heart.shown)


def answered(heart: Heartbeat, value: float, status: str, time: float) -> Heartbeat:
    """Take note of the server's answer to a beat."""
    if status != UNKNOWN and not status.startswith("Good"):
        remedy = "; set handshake.heartbeat_max" if status == "BadOutOfRange" else ""
        return replace(heart, refusal=f"the DCS refused the heartbeat with {status}{remedy}")
    if all(beat.value != value for beat in heart.in_flight):
        heart = replace(heart, in_flight=(*heart.in_flight, Beat(value, time)))
    return listen_afresh(heart) if status == UNKNOWN else replace(heart, refusal=None)


def release(heart: Heartbeat) -> Heartbeat:
    """Give up our claim to be the one writer."""
    return replace(heart, in_flight=(), orphans=_ours(heart)[-MOST_IN_FLIGHT:], echoes=0, refusal=None, reconnects=0)


def listen_afresh(heart: Heartbeat) -> Heartbeat:
    """Anything may have happened to the tag."""
    return replace(release(heart), shown=None, quiet=0, reconnects=heart.reconnects)


def _ours(heart: Heartbeat) -> tuple[float, ...]:
    return (*heart.orphans, *(beat.value for beat in heart.in_flight))


def _draw(seed: int, count: int) -> tuple[int, int]:
    """(the next seed, a random number below `count`), by Knuth's linear congruential generator."""
    seed = (seed * 6364136223846793005 + 1442695040888963407) % 2**64
    return seed, (seed >> 33) % count
