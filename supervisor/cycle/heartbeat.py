"""The heartbeat: a counter that we advance, and by which we notice another writer.

It is also how one instance tells another of a hold: the value is odd while the clock of a hold is running.
It is never 0, which is what a DCS shows when it has cleared the tag or has not had it written yet.
"""

from dataclasses import replace

from supervisor.cycle.state import UNKNOWN, Beat, Heartbeat
from supervisor.cycle.tag_types import INTEGERS, NUMERIC
from supervisor.signals.checks import Reading, number

NEVER_WRITTEN = ("BadWaitingForInitialData", "UncertainInitialValue")
NARROW = 256  # values: on such a tag two writers may well choose the same one
MOST_IN_FLIGHT = 16  # beats; even a Byte then has many values left that are not ours
BACKOFF = 4  # cycles; longer than a slow DCS takes to show a beat
CONTEST_BEATS = 8  # of the other writer, after which a collision is past


def value_of(reading: Reading | None) -> float | str:
    """The heartbeat as a number, or in words why it is none."""
    if reading is None:
        return "was not read"
    if reading.status in NEVER_WRITTEN:
        reading = reading._replace(quality="good")
    value = 0.0 if reading.quality == "good" and reading.value is None else number(reading)
    if not isinstance(value, str) and reading.type not in NUMERIC:
        return f"has the type {reading.type}, which cannot count"
    return value


def is_foreign(heart: Heartbeat, value: float) -> bool:
    """Whether someone else has moved the heartbeat since the last read."""
    return heart.shown is not None and value != heart.shown and value not in _ours(heart)


def tells_of_hold(value: float) -> bool:
    return value % 2 == 1


def hear(heart: Heartbeat, value: float, time: float) -> Heartbeat:
    """Take note of a read of the tag."""
    if is_foreign(heart, value):
        collided = value != 0 and (heart.echoes or heart.in_flight)
        contest = CONTEST_BEATS if collided else max(heart.contest - 1, 0)
        return replace(release(heart), shown=value, quiet=0, rival=True, contest=contest)
    for position, beat in enumerate(heart.in_flight):
        if beat.value == value:
            later = heart.in_flight[position + 1 :]
            heart = replace(heart, in_flight=later, orphans=(), echoes=heart.echoes + 1, lag=beat.unseen, reconnects=0)
            break
    in_flight = tuple(replace(beat, unseen=max(time - beat.sent, 0.0)) for beat in heart.in_flight)
    return replace(heart, shown=value, in_flight=in_flight)


def is_listening(heart: Heartbeat, listen_cycles: int) -> bool:
    """Two writers that collide both give way. The one whose value stays on the tag tries again first."""
    return heart.quiet <= listen_cycles + (BACKOFF if heart.contest and heart.shown not in heart.orphans else 0)


def unseen_for(heart: Heartbeat) -> float:
    """The age, at the last read, of the oldest beat that has not shown yet."""
    return heart.in_flight[0].unseen if heart.in_flight else 0.0


def advance(heart: Heartbeat, kind: str, holding: bool, overdue: bool) -> tuple[Heartbeat, int]:
    """(the state, the value to write). While beats are overdue, the last is sent again."""
    assert heart.shown is not None
    if heart.in_flight and (overdue or len(heart.in_flight) >= MOST_IN_FLIGHT):
        return heart, int(heart.in_flight[-1].value)
    # A Float counts exactly only up to 2^24, and a DCS may well copy a wider tag into one.
    size = min(INTEGERS.get(kind, (0, 2**24))[1], 2**24 - 1) + 1
    last = heart.in_flight[-1].value if heart.in_flight else heart.shown
    seed, step = _draw(heart.seed, size // 2)  # random, so that two writers cannot agree for long
    value, taken = (int(last) + 1 + step) % size, {0, heart.shown, *_ours(heart)}
    while value in taken or tells_of_hold(value) != holding:
        value = (value + 1) % size
    return replace(heart, seed=seed, contest=0, proof=2 if size <= NARROW else 1), value


def answered(heart: Heartbeat, value: float, status: str, time: float) -> Heartbeat:
    """Take note of the server's answer to a beat."""
    if status != UNKNOWN and not status.startswith("Good"):
        return replace(heart, refusal=f"the DCS refused the heartbeat with {status}")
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
