"""The journal looks after its disk, and can be read and copied beside a daemon."""

import os
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support import ENV, run, run_json
from support.tag_table import TagTable

from supervisor.journal.backup import back_up
from supervisor.journal.reader import read_journal
from supervisor.journal.record import describe_cycle, describe_run
from supervisor.journal.schema import FILE_NAME, JournalError, log_path
from supervisor.journal.writer import Journal
from supervisor.settings.tables.service import JournalSettings


class Recorder:
    """Journals cycles of 20 kB."""

    def __init__(self, folder, **limits):
        self.table, self.path = TagTable(folder), folder / FILE_NAME
        self.journal, self._rng = Journal(folder, JournalSettings(**limits)), np.random.default_rng(0)
        self.journal.begin_run(describe_run(self.table.setup, 1.0), 0.0)

    def record(self, cycles):
        for _ in range(cycles):
            decision = self.table.step()
            record = describe_cycle(decision, self.table.tags, None) | {"padding": self._rng.random(2500)}
            self.journal.record(decision, record, None, self.table.state, self.table.time)

    def close(self):
        self.journal.close()


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def cycles_in(folder):
    with read_journal(folder) as reader:
        return reader.count()


def test_it_stops_growing_before_its_disk_is_full(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)

    def small_disk(_):
        return usage._replace(
            free=5_000_000 - sum(path.stat().st_size for path in tmp_path.iterdir() if path.is_file())
        )

    monkeypatch.setattr("shutil.disk_usage", small_disk)
    with closing(Recorder(tmp_path)) as recorder:
        for _ in range(40):
            recorder.record(10)
            assert small_disk(tmp_path).free > 0
        assert recorder.journal.cramped
    assert cycles_in(tmp_path) > 50


def test_it_keeps_within_a_limit_on_the_size_of_files(tmp_path):
    with files_of_at_most(4_000_000), closing(Recorder(tmp_path)) as recorder:
        recorder.record(400)
    assert cycles_in(tmp_path) > 50


@pytest.mark.parametrize("from_before_vacuuming", [False, True])
def test_a_lower_limit_gives_the_room_back(tmp_path, from_before_vacuuming):
    with closing(Recorder(tmp_path)) as recorder:
        recorder.record(200)
    if from_before_vacuuming:
        with closing(sqlite3.connect(recorder.path)) as database:
            database.executescript("PRAGMA auto_vacuum = NONE; VACUUM;")
    assert recorder.path.stat().st_size > 4e6
    with files_of_at_most(recorder.path.stat().st_size), closing(Recorder(tmp_path, max_megabytes=1)) as recorder:
        assert recorder.path.stat().st_size <= 1e6
        recorder.record(5)
    assert cycles_in(tmp_path) > 20


def test_a_reader_that_pauses_does_not_make_the_log_grow(tmp_path):
    with closing(Recorder(tmp_path)) as recorder:
        recorder.record(210)
        with read_journal(tmp_path) as reader:
            entries = reader.cycles()
            first = next(entries)
            recorder.record(200)
            assert log_path(recorder.path).stat().st_size < 2e6
            assert [entry.id for entry in entries] == list(range(first.id + 1, 211))


def test_a_deleted_log_is_noticed_and_loses_nothing(tmp_path):
    with closing(Recorder(tmp_path)) as recorder:
        recorder.record(3)
        log_path(recorder.path).unlink()
        with pytest.raises(JournalError, match="-wal has been deleted"):
            recorder.record(1)
    assert cycles_in(tmp_path) == 3


def test_a_backup_beside_a_writer_is_a_journal_that_resumes(tmp_path):
    (copy := tmp_path / "copy").mkdir()
    arguments = [tmp_path / "unit.toml", copy / FILE_NAME, f"--set=supervisor.state_dir={tmp_path}"]
    with closing(Recorder(tmp_path)) as recorder:
        recorder.record(20)
        assert run_json("rto-supervisor", "backup", *arguments)["cycles"] == 20
        recorder.record(5)
        assert "exists" in run("rto-supervisor", "backup", *arguments, status=2).stderr
        recorder.journal._database.execute("BEGIN IMMEDIATE")
        assert back_up(tmp_path, tmp_path / "during a commit") == 25
    assert [path.name for path in copy.iterdir()] == [FILE_NAME]
    with closing(Journal(copy, JournalSettings())) as journal:
        assert journal.resume().cycle == 20


def test_a_stopped_journal_can_be_read_without_the_right_to_write_beside_it(tmp_path):
    with closing(Recorder(tmp_path)) as recorder:
        recorder.record(3)
    # Root may write anywhere, until it has given up its capabilities.
    unprivileged = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    status = [
        sys.executable,
        "-m",
        "supervisor",
        "status",
        tmp_path / "unit.toml",
        f"--set=supervisor.state_dir={tmp_path}",
    ]
    tmp_path.chmod(0o550)
    try:
        done = subprocess.run([*unprivileged, *status], env=ENV, capture_output=True, text=True)
    finally:
        tmp_path.chmod(0o750)
    assert (done.returncode, done.stdout[:8], done.stderr) == (1, "stopped:", "")
    assert not log_path(recorder.path).exists()
