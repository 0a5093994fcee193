"""The strategy's memory in the journal, within a budget of bytes for each cycle.

The lasting slots are recorded with every cycle. The working slots can hold a megabyte, so a full copy of them
(a checkpoint) is recorded only as often as the budget allows. The cycles in between name their checkpoint, and
their memory can be worked out again from it, since a strategy always gives the same answer to the same question.

A cycle's record has these keys:

    memory       [part, slot, row of `memories`] for each slot that is recorded
    checkpoint   the id of the cycle that has the working slots, if this one has not
    unanswered   true if the strategy's answer was not used, so that the memory stayed as it was
"""

import sqlite3
from dataclasses import dataclass, field, replace
from typing import Any

from supervisor.journal.codec import decode, encode
from supervisor.memory import Memory

BYTES_PER_CYCLE = 16_000  # of working memory, compressed, on average


@dataclass(frozen=True)
class MemoryTrail:
    """What the journal holds of this run's memory. It is replaced only once a cycle has been committed."""

    rows: dict[tuple[str, str], tuple[bytes, int]] = field(default_factory=dict)  # by part and slot
    expected: Memory | None = None  # what the recorded cycles lead to; any other memory needs a checkpoint
    checkpoint: int | None = None
    overspent: int = 0  # bytes

    def store(self, database: sqlite3.Connection, cycle_id: int, given: Memory, left: Memory) -> "Stored":
        """Record the memory that a cycle was `given`. `left` is what it passes to the next."""
        overspent = max(self.overspent - BYTES_PER_CYCLE, 0)
        full = not overspent or given is not self.expected or not given.working
        rows = {}
        for part in ("working", "lasting") if full else ("lasting",):
            for slot, value in getattr(given, part).items():
                data, row = encode(value), self.rows.get((part, slot))
                if row is None or row[0] != data:  # an unchanged slot keeps its row: a plan outlives many cycles
                    row = (data, database.execute("INSERT INTO memories VALUES (NULL, ?)", (data,)).lastrowid or 0)
                    overspent += len(data) if part == "working" else 0
                rows[part, slot] = row
        keys: dict[str, Any] = {"memory": [[*key, number] for key, (_, number) in rows.items()]}
        if not full:
            keys["checkpoint"] = self.checkpoint
            rows |= {key: row for key, row in self.rows.items() if key[0] == "working"}
        if left is given:
            keys["unanswered"] = True
        database.executemany("REPLACE INTO memory_uses VALUES (?, ?)", [(row[1], cycle_id) for row in rows.values()])
        checkpoint = cycle_id if full else self.checkpoint
        return Stored(keys, replace(self, rows=rows, expected=left, checkpoint=checkpoint, overspent=overspent))


@dataclass(frozen=True)
class Stored:
    """The keys for a cycle's record, and the trail once that record is committed."""

    keys: dict[str, Any]
    trail: MemoryTrail


def load_memory(database: sqlite3.Connection, record: dict[str, Any]) -> Memory:
    """The slots that a cycle's record names. Raises `LookupError` if they have been dropped meanwhile."""
    memory = Memory()
    for part, slot, number in record.get("memory", ()):
        row = database.execute("SELECT value FROM memories WHERE id = ?", (number,)).fetchone()
        if row is None:
            raise LookupError(slot)
        getattr(memory, part)[slot] = decode(row[0])
    return memory
