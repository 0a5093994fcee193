"""The journal's file: what it keeps, what it drops, and what it never touches."""

import csv
import io
import os
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, run, run_json
from support.mixer import mixer
from support.tag_table import TagTable

from supervisor.errors import InputError
from supervisor.journal.reader import read_journal
from supervisor.journal.record import describe_cycle, describe_run
from supervisor.journal.schema import FILE_NAME, VERSION
from supervisor.journal.writer import Journal
from supervisor.memory import Memory
from supervisor.settings.tables.service import JournalSettings
from supervisor.strategies.interface import Proposal

EPOCH = 1.8e9


def zigzag(cycle_input):
    return Proposal("=cmd|' /C calc'!A0", moves={"b": 4.5 + cycle_input.cycle % 2})


def fill(folder, cycles, memory=lambda count: Memory(), **limits):
    table = TagTable(folder).engage()
    with closing(Journal(folder, JournalSettings(**limits))) as journal:
        journal.begin_run(describe_run(table.setup, 1.0), EPOCH)
        for count in range(cycles):
            readings, given = dict(table.tags), memory(count)
            decision = table.step(zigzag)
            record = describe_cycle(decision, readings, table.cycle_input)
            journal.record(decision, record, given, replace(table.state, memory=given), EPOCH + table.time)
    return table


def test_a_cycle_comes_back_as_it_was_given(tmp_path):
    plan = np.arange(6.0).reshape(2, 3)
    table = fill(tmp_path, 3, lambda count: Memory({"plan": {"x": plan}, "count": count}, {"UA": 1.5}))
    with read_journal(tmp_path) as reader:
        entry = reader.latest()
        memory = reader.memory(entry)
        assert entry.cycle_input() == table.cycle_input
    assert (memory.working["plan"]["x"] == plan).all()
    assert (memory.working["count"], memory.lasting) == (2, {"UA": 1.5})
    with closing(Journal(tmp_path, JournalSettings())) as journal:
        assert (journal.resume().lasting, journal.resume().cycle) == ({"UA": 1.5}, table.state.cycle)


def test_export_keeps_text_as_text_and_an_unanswered_write_is_unknown_after_a_restart(tmp_path):
    fill(tmp_path, 2)
    Journal(tmp_path, JournalSettings()).close()
    export = ["rto-supervisor", "export", tmp_path / "unit.toml", f"--set=supervisor.state_dir={tmp_path}"]
    writes = run_json(*export)["writes"]
    assert [(one["time"], one["name"], one["value"], one["outcome"]) for one in writes] == [
        ("2027-01-15T08:00:50.000Z", "b", 4.5, "confirmed"),
        ("2027-01-15T08:01:00.000Z", "b", 5.5, "unknown"),
    ]
    assert next(csv.DictReader(io.StringIO(run(*export, "--rows=cycles").stdout)))["reason"].startswith("'=cmd")
    readings = {row["role"]: row["raw"] for row in csv.DictReader(io.StringIO(run(*export, "--rows=readings").stdout))}
    assert (readings["low_limit"], readings["reason"][:2]) == ("-100.0", "'=")


def test_old_cycles_are_dropped_with_all_that_only_they_use(tmp_path):
    fill(tmp_path, 300, lambda count: Memory({"kept": 1, "count": count}), keep_days=1000 / 86400)
    with read_journal(tmp_path) as reader:
        entries = list(reader.cycles())
        assert len(entries) == len(list(reader.writes())) == 101
        assert reader.memory(entries[0]).working == {"kept": 1, "count": 199}
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        assert database.execute("SELECT count(*) FROM memories").fetchone() == (102,)


def test_the_size_is_bounded(tmp_path):
    rng = np.random.default_rng(0)
    fill(tmp_path, 500, lambda _: Memory({"big": rng.random(4000)}), max_megabytes=2)
    assert (tmp_path / FILE_NAME).stat().st_size <= 2e6
    with read_journal(tmp_path) as reader:
        assert len(list(reader.cycles())) > 30


def newer(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA user_version = {VERSION + 1}")


def foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE recipes (name)")


def torn(path):
    data = path.read_bytes()
    path.write_bytes(data[:8192] + b"\xff" * 20000 + data[28192:])


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (newer, "from a newer release"),
        (foreign, "not a journal"),
        (torn, "damaged"),
        (lambda path: os.truncate(path, 9000), "damaged"),
        (lambda path: path.write_text("notes " * 100), "damaged"),
    ],
)
def test_a_file_that_we_cannot_use_is_reported_and_left_alone(tmp_path, spoil, complaint):
    fill(tmp_path, 50)
    spoil(tmp_path / FILE_NAME)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(InputError, match=complaint):
        Journal(tmp_path, JournalSettings())
    with pytest.raises(InputError, match=complaint), read_journal(tmp_path) as reader:
        list(reader.cycles())
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_released_format_opens_whole(tmp_path, version):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript((ROOT / f"tests/journal/formats/format-{version}.sql").read_text())
        cycles, writes = (
            database.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in ("cycles", "writes")
        )
    with closing(Journal(tmp_path, JournalSettings())) as journal:
        assert journal.resume().cycle == cycles
    arguments = [mixer(tmp_path), f"--set=supervisor.state_dir={tmp_path}"]
    assert len(run_json("rto-supervisor", "export", *arguments)["writes"]) == writes > 0
    assert run_json("rto-supervisor", "explain", *arguments, "--recompute")["recomputed"]["agrees"]
