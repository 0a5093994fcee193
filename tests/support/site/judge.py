"""The ten promises of docs/architecture.md, restated from what the DCS served and was sent.

Of promise 8 it judges the reporting. That the set-points then work to bring the reading back is the strategies' part.
"""

import math
from collections import Counter, defaultdict

from support.site.dcs import PERIOD, SHED_AFTER

STEP, LOW, HIGH = 1, 0, 10
MOVING = 12 * PERIOD  # the longest between moves, on the slowest DCS
NOTICE = 25 * PERIOD  # to listen, back off, claim the heartbeat, and find that the writes do not take
WITHOUT_EFFECT = ("ignored", "lost", "refused")


class Judge:
    def __init__(self):
        self.counts = Counter()
        self._first, self._second, self._decisions, self._fit = {}, {}, {}, {}
        self._writes, self._unseen = defaultdict(list), defaultdict(list)
        self._seen, self._forgiven = set(), set()
        self._last_write = self._last_beat = None
        self._set_by = {}  # the client whose write last landed on each tag
        self._moved_at = 0.0
        self._healthy_since, self._held_since = {}, {}
        self._shed, self._shed_shown = set(), None

    def switched(self, on, time):
        self._moved_at = time
        if not on:
            self._shed, self._shed_shown, self._held_since = set(), None, {}

    def disturbed(self, time):
        for writes in self._unseen.values():
            for write in writes:
                write.disturbed = True

    def stopped(self, client):
        """Its last writes may never get their verdict."""
        self._forgiven.update(map(id, self._unseen.pop(client, ())))
        if not self._fit.get(client, (True, True))[1]:
            self._forgiven.update(map(id, self._writes[client][-8:]))
        self._decisions.pop(client, None)
        self._healthy_since.pop(client, None)

    def first_read(self, client, readings):
        self._first[client] = readings

    def _note_read_backs(self, client):
        readings = self._first[client]
        for write in self._unseen[client]:
            ours = write.landed is not None and self._set_by[write.key] == client  # the other may write the same value
            if readings and ours and readings[write.key].value == write.value:
                self._seen.add(id(write))
        self._unseen[client] = [write for write in self._unseen[client][-8:] if id(write) not in self._seen]

    def decided(self, client, decision, second, time, solver_failed, no_journal):
        self._decisions[client], self._second[client] = decision, second
        self._fit[client] = (not solver_failed, not no_journal)
        self._note_read_backs(client)
        self.counts["cycles"] += 1
        self.counts[decision.mode] += 1
        if (y := self._first[client].get("measurement:y")) and y.value > 30:
            assert "limit_exceeded" in {note.event for note in decision.notes}, "promise 8"
            assert "y is above" in decision.reason, "promise 8"

        if decision.mode == "shed":
            assert "enable" in decision.reason, "a shed says how it ends"
            self._shed.add(client)
        if decision.cause or decision.mode in ("holding", "shed"):
            assert decision.reason, "promise 4: a hold says why"
            self._healthy_since.pop(client, None)
            if decision.mode == "holding" and "heartbeat" in decision.messages:
                self._healthy_since = {}  # a stand-by is well while the instance in control says why nothing moves
        else:
            stalled = time - max(self._healthy_since.setdefault(client, time), self._moved_at)
            assert stalled <= NOTICE, f"promise 9: {client} is healthy at {time}, but nothing moves"

        if decision.mode == "holding" and "heartbeat" in decision.messages and not no_journal:
            # The clock runs through restarts and fail-overs.
            held = time - self._held_since.setdefault(client, time)
            assert held <= SHED_AFTER + PERIOD, f"promises 5 and 10: {client} still holds at {time}"
        elif decision.mode in ("active", "off"):
            self._held_since = {}
        elif self._beats_besides(client, time):
            self._held_since.pop(client, None)

    def write(self, write):
        client, time = write.client, write.time
        if write.key == "heartbeat":
            assert client not in self._shed, f"promise 10: {client} beats at {time}, and nobody has ended its shed"
            self._last_beat = write
        if not write.key.startswith("setpoint"):
            return
        self.counts["writes"] += 1
        first, second, name = self._first[client], self._second[client], write.key[-1]
        assert all(read["enable"][:2] == (True, "good") for read in (first, second)), "promise 1"
        now, low, high = second[write.key].value, LOW, HIGH
        if name == "a":
            assert second["remote:a"].value, "promise 3"
            low, high = max(low, second["low_limit:a"].value), min(high, second["high_limit:a"].value)
            assert low < high, "the limits are those of a DCS that has not scanned yet"
        assert math.isfinite(write.value) and abs(write.value - now) <= STEP, "promises 2 and 3"
        assert low <= write.value <= high or now < write.value < low or high < write.value < now, "promise 2"
        assert first["measurement:feed"].quality == "good" and self._fit[client][0], "promise 4"
        if (last := self._last_write) and last.client != client:
            assert time - last.time > 2 * PERIOD, f"promise 6: two writers at {time}"
            self.counts["fail-overs"] += 1
        assert self._fit[client][1], "promise 7"
        assert client not in self._shed and self._shed_shown is None, f"promise 10: {client} undoes a shed at {time}"
        self._last_write = write
        self._writes[client].append(write)
        self._unseen[client].append(write)

    def landed(self, write):
        self._set_by[write.key] = write.client
        if write.key.startswith("setpoint"):
            self._moved_at = write.landed
        elif write.key == "status" and write.value == 6 and write.client in self._shed:
            last = self._last_beat
            if last is None or last.client == write.client:
                self._shed_shown = write.landed

    def must_be_moving(self, time):
        assert time - self._moved_at <= MOVING, f"nothing moves at {time}: {self._reasons()}"

    def must_be_moving_or_shed(self, time):
        """Whether an instance has shed."""
        shed = [decision.mode == "shed" for decision in self._decisions.values()]
        if not all(shed):
            self.must_be_moving(time)
        return any(shed)

    def journal(self, client, rows):
        """Promise 7: each write is there, with a true verdict. Returns the counts of the verdicts."""
        recorded = {(row["wall"], f"setpoint:{row['name']}", row["raw"]): row["outcome"] for row in rows}
        verdicts = Counter()
        for write in self._writes[client]:
            outcome = recorded.get((write.time, write.key, write.value))
            assert outcome, f"promise 7: {write} is not in the journal"
            verdicts[outcome] += 1
            assert outcome != "confirmed" or write.landed is not None, f"{write} is confirmed"
            if id(write) in self._forgiven:
                continue
            assert outcome == "confirmed" or id(write) not in self._seen, f"{write} was read back, but is {outcome}"
            if write.landed is not None and not write.disturbed:
                assert outcome not in WITHOUT_EFFECT, f"{write} landed, but is {outcome}"
        return verdicts

    def _beats_besides(self, client, time):
        return self._last_beat and self._last_beat.client != client and time - self._last_beat.time <= NOTICE

    def _reasons(self):
        return {client: (decision.mode, decision.reason) for client, decision in self._decisions.items()}
