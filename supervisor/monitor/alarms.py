"""Lasting faults: told when they start, now and then, and when they end."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from supervisor.events import CATALOGUE, Event, Note
from supervisor.text import duration

CLEARED = Event("cleared", "info", ("what", "subject", "lasted"))


@dataclass
class _Alarm:
    """One lasting event, and what the log has said of it."""

    note: Note
    since: float
    told: float
    chattering: bool
    absent: int = 0  # cycles
    gone_at: float = 0.0
    cleared: bool = False


class Alarms:
    """The lasting events of one source, logged at their start, now and then, and at their end.

    Those from one source. Call `update` only in cycles in which that source was examined.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[str, str], _Alarm] = {}

    @property
    def present(self) -> list[Note]:
        return [alarm.note for alarm in self._known.values() if not alarm.absent]

    def update(self, notes: Iterable[Note], time: float, remind_every: float) -> Iterator[Note]:
        """What is worth telling of this cycle's notes."""
        seen = set()
        for note in notes:
            if not note.lasting:
                yield note
                continue
            seen.add(key := (note.event, repr(subject(note))))
            known = self._known.get(key)
            if known is None or known.cleared:
                self._known[key] = _Alarm(note, time, time, chattering=known is not None)
                yield replace(note, fields=note.fields | {"lasted": 0.0})
                continue
            known.note, known.absent = note, 0
            if time - known.told >= remind_every:
                known.told, lasted = time, round(time - known.since, 3)
                # The message is the latest, and its cause may be younger than the condition.
                message = f"{note.message} ({note.event} began {duration(lasted)} ago)"
                yield replace(note, message=message, fields=note.fields | {"lasted": lasted})
        for key in [key for key in self._known if key not in seen]:
            yield from self._fade(key, time)

    def _fade(self, key: tuple[str, str], time: float) -> Iterator[Note]:
        known = self._known[key]
        known.gone_at = known.gone_at if known.absent else time
        known.absent += 1
        # The event of someone else's strategy may be declared only in the worker.
        calm = known.absent >= CATALOGUE.get(known.note.event, CLEARED).calm_cycles
        if calm:
            del self._known[key]
        if not known.cleared and (not known.chattering or calm):
            known.cleared, lasted = True, round(known.gone_at - known.since, 3)
            message = f"{known.note.event} ended after {duration(lasted)} ({known.note.message})"
            yield CLEARED(message, what=known.note.event, subject=subject(known.note), lasted=lasted)


def subject(note: Note) -> Any:
    return next(iter(note.fields.values()), None)
