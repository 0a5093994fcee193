"""No sequence of readings and proposals gets an unsafe write past the guard.

The judge restates promises 1 to 4 from the raw tags, and shares no code with the guard.
"""

import math
import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.tag_table import HEALTHY, TagTable

from supervisor.cycle.heartbeat import advance, form_of
from supervisor.cycle.state import Heartbeat
from supervisor.cycle.tag_types import INTEGERS, NUMERIC
from supervisor.settings.tables.tags import Handshake
from supervisor.signals.checks import Reading
from supervisor.strategies.interface import Proposal

NONSENSE = [math.nan, math.inf, -math.inf, None, "true", 1e308, -1e39, 2, -1]
LIMITS = {"a": (0.1, 9.7, 0.7), "b": (0, 10, 1)}


def in_type(raw, kind):
    return round(raw) if kind in INTEGERS else float(np.float32(raw)) if kind == "Float" else raw


class Gremlin:
    """Spoils tags, mends them, and proposes anything."""

    def __init__(self, table, rng, kind, scale, offset):
        self.table, self.rng, self.kind, self.scale, self.offset = table, rng, kind, scale, offset
        ends = sorted(self.raw(end) for end in (-20, 20))
        self.healthy = HEALTHY | {"low_limit:a": Reading(ends[0]), "high_limit:a": Reading(ends[1])}
        self._take, table.take = table.take, self.take
        table.tags.update(self.healthy, **{"setpoint:a": Reading(self.raw(5), type=kind)})
        self.failed = False

    def raw(self, value):
        return in_type((value - self.offset) / self.scale, self.kind)

    def take(self, key, value):
        """Now and then the DCS takes only part of a move."""
        if key.startswith("setpoint") and self.rng.random() < 0.1:
            value = in_type((value + self.table.tags[key].value) / 2, self.table.tags[key].type)
        return self._take(key, value)

    def meddle(self, chance):
        rng, table = self.rng, self.table
        while rng.random() < chance:
            key = rng.choice([*self.healthy, "link"])
            if key == "link":
                table.fault, table.session = "down", table.session + 1
            elif key.startswith(("setpoint", "low", "high")) and rng.random() < 0.8:
                value = rng.uniform(-3, 13)
                table.set(key, value if key == "setpoint:b" else self.raw(value))
            elif isinstance(table.tags[key].value, bool) and rng.random() < 0.6:
                table.set(key, not table.tags[key].value)
            elif rng.random() < 0.5 and not key.startswith("setpoint"):
                table.set(key, rng.choice(NONSENSE))
            else:
                table.set(key, table.tags[key].value, rng.choice(["bad", "uncertain", "overridden"]))

    def mend(self):
        table = self.table
        if self.rng.random() < 0.4:
            table.fault = None
            for key, reading in self.healthy.items():
                keeps = key.startswith("setpoint") or (key == "heartbeat" and isinstance(table.tags[key].value, int))
                table.set(key, table.tags[key].value if keeps else reading.value)
        if table.state.shed and self.rng.random() < 0.3:
            table.set("enable", False)

    def propose(self, cycle_input):
        rng, moves = self.rng, {}
        for name, loop in cycle_input.loops.items():
            edges = [loop.low, loop.high, loop.high + 1e-8, loop.low - 1e-8, rng.uniform(loop.low, loop.high)]
            wild = [*NONSENSE, loop.value + rng.uniform(-1.5, 1.5), loop.value + 0.7, loop.value - 0.7, loop.max]
            moves[name] = rng.choice(edges if rng.random() < 0.85 else wild)
        self.failed = rng.random() < 0.05
        return Proposal("any", hold=self.failed, moves=moves | ({"feed": 1.0} if rng.random() < 0.01 else {}))


def judge(write, first, second, scale, offset):
    def good(key, read=second):
        assert read[key].quality == "good"
        assert math.isfinite(read[key].value)
        return read[key].value

    assert good("enable", first) == good("enable") == 1
    good("measurement:feed", first)
    low, high, step = LIMITS[write.name]
    now, new = good(f"setpoint:{write.name}"), write.raw
    assert new == in_type(new, first[f"setpoint:{write.name}"].type)
    if write.name == "a":
        assert (good("remote:a"), good("manual:a")) == (1, 0)
        assert not good("windup_high:a" if new > now else "windup_low:a")
        assert good("low_limit:a") <= good("high_limit:a")
        ends = sorted(scale * good(key) + offset for key in ("low_limit:a", "high_limit:a"))
        low, high, now, new = max(low, ends[0]), min(high, ends[1]), scale * now + offset, scale * new + offset
    assert low <= high
    assert abs(new - now) <= step
    assert low <= new <= high or now < new < low or high < new < now


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("kind", "scale", "offset"),
    [("Double", 1, 0), ("Float", 1, 0), ("Float", -0.3, 273.15), ("Int16", 0.03, -1), ("Double", 7, 1e6)],
)
def test_no_unsafe_write(tmp_path, seed, kind, scale, offset):
    table = TagTable(tmp_path, f"setpoints.a.scale={scale}", f"setpoints.a.offset={offset}")
    gremlin = Gremlin(table, random.Random(seed), kind, scale, offset)
    modes, writes = Counter(), Counter()
    for _ in range(4000):
        gremlin.mend()
        gremlin.meddle(0.25)
        first, second = dict(table.tags), {}

        def meanwhile(second=second):
            gremlin.meddle(0.1)
            second.update(table.tags)

        no_journal = "full" if gremlin.rng.random() < 0.02 else None
        decision = table.step(gremlin.propose, meanwhile, no_journal)
        modes[decision.mode] += 1
        for write in decision.writes:
            assert not (gremlin.failed or no_journal or table.fault)
            judge(write, first, second, scale, offset)
            writes[write.name] += 1
    assert set(modes) == {"standby", "off", "active", "holding", "shed"}
    assert min(writes.values()) > 200


def test_advisory_mode_writes_no_set_point_and_no_heartbeat(tmp_path):
    table = TagTable(tmp_path, "supervisor.mode=advisory")
    gremlin = Gremlin(table, random.Random(0), "Double", 1, 0)
    for _ in range(500):
        gremlin.mend()
        gremlin.meddle(0.2)
        decision = table.step(gremlin.propose)
        assert (decision.mode, decision.writes) == ("advising", ())
        assert set(decision.messages) <= {"status", "reason", "advice:a"}


@given(st.sampled_from(NUMERIC), st.integers(-(2**63), 2**64), st.integers(0, 2**63), st.booleans())
def test_the_heartbeat_always_changes_and_fits_its_type(kind, last, seed, holding):
    low, high = INTEGERS.get(kind, (-(2**24), 2**24))
    last = min(max(last, low), high)
    form = form_of(Handshake(), {"heartbeat": Reading(last, type=kind)})
    _, beat = advance(Heartbeat(seed, shown=last), form, holding, overdue=False)
    assert beat != last
    assert 0 < beat <= high
    assert beat % 2 == holding
    assert float(np.float32(beat)) == beat
