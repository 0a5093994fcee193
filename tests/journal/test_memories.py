"""A large working memory is journalled within a budget, and can still be recomputed and resumed."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support.tag_table import TagTable

from supervisor.errors import NoResult
from supervisor.journal.reader import read_journal
from supervisor.journal.recompute import recompute
from supervisor.journal.record import changes, describe_cycle, describe_run
from supervisor.journal.schema import FILE_NAME
from supervisor.journal.writer import Journal
from supervisor.memory import Memory
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal


class Counting:
    """An advisor whose every move depends on all its earlier answers, through 200 kB that change in each cycle."""

    def __init__(self, setup=None):
        pass

    def propose(self, cycle_input, memory):
        count = memory.working.get("count", 0) + 1
        noise = np.random.default_rng(count).random(25_000)
        proposal = Proposal("any", moves={"b": 4.5 + noise[0]})
        return Answer(proposal, Memory({"count": count, "noise": noise}, {"cycle": cycle_input.cycle}))


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Sixty cycles. The worker's answer is lost in one, and the journal misses another."""
    monkeypatch.setattr("supervisor.strategies.advisor.Advisor", Counting)
    table = TagTable(tmp_path, "supervisor.mode=advisory")
    with closing(Journal(tmp_path, table.setup.settings.journal)) as journal:
        journal.begin_run(describe_run(table.setup, 1.0), 0.0)
        for count in range(60):
            seen = table.cycle.observe(table.state, table.scan(), 10.0 * count)
            asked, given = table.cycle.cycle_input(seen), seen.state.memory
            answer = Answer.failure("late") if count == 20 else Counting().propose(asked, given)
            table.state, decision = table.cycle.commit(seen, answer, table.scan(), seen.time)
            if count != 33:
                journal.record(decision, describe_cycle(decision, table.tags, asked), given, table.state, seen.time)
    return table


def test_the_budget_is_kept_and_every_cycle_can_be_recomputed(table, tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        (size,) = database.execute("SELECT sum(length(value)) FROM memories").fetchone()
    assert size < 60 * 20_000
    with read_journal(tmp_path) as reader:
        entries = list(reader.cycles())
        assert [entry.record["cycle"] for entry in entries if not recompute(table.setup, reader, entry).agrees] == [20]
        assert reader.memory(entries[-1]).lasting == {"cycle": 58}


def test_a_restart_resumes_from_the_last_full_copy_unless_the_settings_differ(table, tmp_path):
    with closing(Journal(tmp_path, table.setup.settings.journal)) as journal:
        same = journal.resume_memory(table.setup)
        other = journal.resume_memory(TagTable(tmp_path, "setpoints.b.max=9").setup)
    assert same.lasting == other.lasting == {"cycle": 59}
    assert 40 < same.working["count"] < 59
    assert other.working == {}


def test_the_working_memory_of_another_release_is_not_used(table, tmp_path, monkeypatch):
    monkeypatch.setattr("supervisor.journal.record.release_digest", lambda: "a later one")
    with read_journal(tmp_path) as reader:
        entry = reader.latest()
        assert changes(table.setup, reader.run(entry.run)) == ["release"]
        afresh = Counting().propose(entry.cycle_input(), Memory()).proposal
        assert recompute(table.setup, reader, entry).moves == afresh.moves


def test_a_cycle_whose_checkpoint_has_been_dropped_says_so(table, tmp_path):
    with read_journal(tmp_path) as reader:
        entry = list(reader.cycles())[5]
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
        database.execute("DELETE FROM cycles WHERE id <= ?", (entry.record["checkpoint"],))
    with read_journal(tmp_path) as reader, pytest.raises(NoResult, match="has dropped"):
        recompute(table.setup, reader, entry)
