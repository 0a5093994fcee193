"""The log: its catalogue, its priorities, and how seldom it repeats itself."""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import suppress

import pytest
from support import ENV, ROOT, unit, wait_for
from support.monitor import TANK, TANK_SETTINGS, decision

from supervisor.cycle.observe import INPUT_BAD
from supervisor.cycle.state import ReadBack, Write
from supervisor.events import Note
from supervisor.monitor import log_writer
from supervisor.monitor.alarms import Alarms
from supervisor.monitor.cycle_log import CycleLog
from supervisor.monitor.logs import Log
from supervisor.settings.load import load
from supervisor.strategies.interface import Proposal

BAD = INPUT_BAD("d has the quality Bad", name="d", critical=False)
LIST_EVENTS = """
import importlib, json, pkgutil, supervisor
from supervisor.events import CATALOGUE
for module in pkgutil.walk_packages(supervisor.__path__, "supervisor."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
print(json.dumps({name: [one.level, one.fields, one.lasting] for name, one in CATALOGUE.items()}))
"""
LOG_EACH_LEVEL = """
from supervisor.events import Note
from supervisor.monitor.logs import Log
log = Log("debug")
for level in ("debug", "info", "warning", "error"):
    log.note(Note("e", level, "two\\nlines", {"x": [float("nan")]}))
"""


@pytest.fixture
def tell(tmp_path):
    setup = load(unit(tmp_path, TANK, TANK_SETTINGS), ["monitor.summary_every=1000"])

    def told(decisions, *events):
        narrator = CycleLog()
        notes = [(one.cycle, note) for one in decisions for note in narrator.cycle(setup, one, [], 0.01)]
        return [(cycle, note.event, note.fields) for cycle, note in notes if note.event in events]

    return told


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], text=True, **{"env": ENV, **options})


def test_the_catalogue_in_the_docs_is_that_of_the_code():
    declared = json.loads(python(LIST_EVENTS, stdout=subprocess.PIPE).stdout)
    documented = {}
    for section in (ROOT / "docs/logs.md").read_text().split("\n## "):
        for name, level, fields in re.findall(r"^\| `(\w+)` \| (debug|info|warning|error) \|(.*?)\|", section, re.M):
            documented[name] = [level, re.findall(r"`(\w+)`", fields), section.startswith("Lasting")]
    assert documented == declared
    common = {"event", "level", "timestamp", "message"}
    for name, (_, fields, lasting) in declared.items():
        assert common.isdisjoint(fields) and not (lasting and "lasted" in fields), name


def test_no_event_is_declared_twice():
    source = "".join(path.read_text() for path in (ROOT / "supervisor").rglob("*.py"))
    counts = Counter(re.findall(r'= Event\(\s*"(\w+)"', source))
    assert set(counts.values()) == {1}, counts


def test_a_lasting_fault_is_told_at_its_start_now_and_then_and_at_its_end(tell):
    told = tell([decision(n, notes=(BAD,) * (5 <= n < 255)) for n in range(300)], "input_bad", "cleared")
    assert [(cycle, event, fields["lasted"]) for cycle, event, fields in told] == [
        (5, "input_bad", 0),
        (105, "input_bad", 1000),
        (205, "input_bad", 2000),
        (255, "cleared", 2500),
    ]
    assert told[-1][2] == {"what": "input_bad", "subject": "d", "lasted": 2500}


def test_a_chattering_fault_is_told_twice(tell):
    told = tell([decision(n, notes=(BAD,) * (n < 60 and n % 2)) for n in range(90)], "input_bad", "cleared")
    assert [(cycle, event) for cycle, event, _ in told] == [
        (1, "input_bad"),
        (2, "cleared"),
        (3, "input_bad"),
        (69, "cleared"),
    ]


def test_a_fault_does_not_end_because_nobody_looked(tell):
    drift = Note("drift", "warning", "x drifts", {"names": ["x"]}, lasting=True)
    seen = {"notes": (BAD, drift), "proposal": Proposal("", notes=[drift])}
    cycles = [decision(0, **seen), decision(1, "holding", "link", loops={}, measured={}), decision(2, **seen)]
    told = tell(cycles, "input_bad", "drift", "cleared")
    assert [fields.get("what", event) for _, event, fields in told] == ["input_bad", "drift", "hold"]


def test_the_summary_accounts_for_the_time(tell):
    cycles = [decision(n, "holding", "input") if 20 <= n < 50 else decision(n) for n in range(201)]
    first, second = (fields for _, _, fields in tell(cycles, "summary"))
    assert (first["modes"], first["held"]) == ({"active": 700, "holding": 300}, {"input": 300})
    assert (second["modes"], second["held"], second["cycles"]) == ({"active": 1000}, {}, 100)


def test_only_writes_that_did_not_take_are_told(tell):
    write = Write("u", 2.2, 2.0, 2.2, 0)
    read_backs = (ReadBack(write, "confirmed", "Good", 2.2), ReadBack(write, "clamped", "Good", 2.1))
    ((_, _, fields),) = tell([decision(1, read_backs=read_backs)], "write_unconfirmed")
    assert (fields["outcome"], fields["read_back"]) == ("clamped", 2.1)


@pytest.mark.parametrize(("ours", "prefixes"), [(True, ["<7>", "<6>", "<4>", "<3>"]), (False, [""] * 4)])
def test_priorities_are_given_only_to_the_stream_that_journald_reads(tmp_path, ours, prefixes):
    with (path := tmp_path / "log").open("w") as stream:
        named = (path if ours else tmp_path).stat()
        python(LOG_EACH_LEVEL, stderr=stream, env=ENV | {"JOURNAL_STREAM": f"{named.st_dev}:{named.st_ino}"})
    lines = [line.partition("{") for line in path.read_text().splitlines()]
    assert [prefix for prefix, _, _ in lines] == prefixes
    assert [json.loads("{" + rest)["x"] for _, _, rest in lines] == [[None]] * 4


def test_a_reader_that_stops_costs_lines_not_cycles(monkeypatch):
    monkeypatch.setattr(log_writer, "MOST_BYTES", 10_000)
    out, into = os.pipe()
    os.set_blocking(out, False)
    log, received = Log(write=log_writer.Sink(into)), bytearray()
    for _ in range(3000):  # far more than the pipe holds, so this would block for ever if it could
        log.note(Note("filler", "info", "x" * 500, {}))

    def drained():
        log.note(Note("probe", "info", "", {}))
        with suppress(BlockingIOError):
            received.extend(os.read(out, 1 << 20))
        return b'"probe"' in received

    wait_for(drained)
    events = [json.loads(line) for line in received.partition(b'"probe"')[0].splitlines()[:-1]]
    lost = sum(one["lines"] for one in events if one["event"] == "log_dropped")
    assert lost > 2000 and lost + sum(one["event"] == "filler" for one in events) >= 3000
    os.close(out)


def test_the_level_filters():
    lines = []
    log = Log("warning", lambda line: lines.append(line) is None)
    for level in ("info", "warning"):
        log.note(Note("e", level, "", {}))
    assert len(lines) == 1 and "warning" in lines[0]


def test_a_reminder_dates_the_condition_and_not_its_latest_cause():
    conditions, notes = Alarms(), [Note("link_down", "warning", why, {"url": "u"}, True) for why in ("a", "b")]
    told = [
        one.message for time, note in zip((0, 30), notes, strict=True) for one in conditions.update([note], time, 10)
    ]
    assert told == ["a", "b (link_down began 30 s ago)"]
