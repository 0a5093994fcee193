"""Write the journals tests/journal/formats/learnt-*.sql with the code of release 0.1.0 (commit 9f813ef).

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/write_journals.py [NAME...]

The imports are that release's. Each journal holds the last cycle that asked the strategy, and the last of all.
"""

import sqlite3
import sys
import tempfile
import tomllib
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from supervisor.history.journal import Journal
from supervisor.history.record import describe_cycle, describe_run
from supervisor.history.store import APPLICATION_ID, FILE_NAME, VERSION

from plant_emulator import truth
from plant_emulator.simulation import supervise
from supervisor.cycle.step import Cycle
from supervisor.settings.load import load

FORMATS = Path(__file__).resolve().parents[1] / "journal/formats"
EPOCH = 1.79e9


def last_cycles(setup, until):
    """The arguments of `Journal.record` for the cycles that are kept."""
    kept, commit = {}, Cycle.commit

    def recording(cycle, seen, *arguments):
        state, decision = commit(cycle, seen, *arguments)
        situation = cycle.situation(seen)
        record = describe_cycle(decision, seen.scan.readings, situation)
        given = seen.state.memory if situation else None
        kept[situation is None] = (decision, record, given, state, EPOCH + decision.time)
        return state, decision

    _, scenario = setup.scenario(None)
    with patch.object(Cycle, "commit", recording):
        supervise(setup, scenario, truth.start(setup, scenario), until, setup.settings.supervisor.strategy)
    return sorted(kept.values(), key=lambda arguments: arguments[-1])


def write(name, run):
    config = FORMATS / run["config"] if run["config"].endswith(".toml") else run["config"]
    setup = load(config, run.get("set", []))
    with tempfile.TemporaryDirectory() as folder:
        with closing(Journal(Path(folder), setup.settings.journal)) as journal:
            journal.begin_run(describe_run(setup, 1.0), EPOCH)
            for arguments in last_cycles(setup, run["until"]):
                journal.record(*arguments)
            print(name, "holds", *sorted(journal.resume().lasting))
        with closing(sqlite3.connect(Path(folder) / FILE_NAME)) as database:
            pragmas = [f"PRAGMA application_id = {APPLICATION_ID};", f"PRAGMA user_version = {VERSION};"]
            (FORMATS / f"learnt-{name}.sql").write_text("\n".join([*database.iterdump(), *pragmas, ""]))


if __name__ == "__main__":
    runs = tomllib.loads((FORMATS / "learnt.toml").read_text())
    for name in sys.argv[1:] or runs:
        write(name, runs[name])
