"""`status`, `explain`, `report` and `demo`, against a real daemon and its journal."""

import json
import os
import re
import signal
import time
from copy import deepcopy
from datetime import UTC, datetime

import pytest
from support import ENV, PROGRAMS, Daemon, Emulator, Process, command, run, run_json, unit, wait_for
from support.monitor import MARKUP, TANK, TANK_SETTINGS, fetch, figures_in

from supervisor.cli.moments import moment
from supervisor.errors import InputError, NoResult
from supervisor.journal.reader import read_journal
from supervisor.journal.recompute import recompute
from supervisor.journal.record import changes
from supervisor.journal.status import read_status, utc
from supervisor.monitor.explain import Explanation
from supervisor.settings.load import load

STORY = (
    "emulator.scenarios.step.changes=[{at=100, name='d', to=4}]",
    "emulator.scenarios.step.faults=[{fault='bad', name='d', at=500, until=600}]",
)


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    """A finished demo: a step that drives u to its limit, then a hold."""
    config = unit(folder := tmp_path_factory.mktemp("past"), TANK, TANK_SETTINGS)
    sets = [f"--set={one}" for one in (*STORY, f"supervisor.state_dir={folder / 'state'}")]
    true = run_json("rto-supervisor", "demo", config, "--until=900", "--speed=150", *sets)
    with read_journal(folder / "state") as reader:
        entries = list(reader.cycles())
    return config, entries, true


def first_move(entries):
    return next(entry for entry in entries if entry.mode == "active" and entry.proposal["moves"])


def test_explain_tells_a_move(past):
    config, entries, _ = past
    text = run("rto-supervisor", "explain", config, utc(first_move(entries).wall), "--recompute").stdout
    for words in (
        f"u was raised from 2 to 2.25 {MARKUP}, as far as one cycle may move it; its target was 3.5",
        "read back as written",
        "u.max",
        # The steady profit is 8 u - u * u.
        "a gain of 0.9375 $/min from this move, and 3.75 $/min at the target",
        "unchanged",
        "the decision is the same",
    ):
        assert words in text


def test_explain_invents_neither_a_move_from_rounding_nor_a_verdict_on_the_limits(past):
    entry = deepcopy(first_move(past[1]))
    entry.record["proposal"].update({"moves": {"u": 2 + 1e-12}, "target": {}, "active": {}})
    run_ = {"model": "tank", "strategy": "rto", "units": {}, "objective_unit": "", "sense": 1}
    told = Explanation(entry, run_, [], None, [])
    text = "\n".join(part for part in told.parts() if isinstance(part, str))
    assert "u stayed at 2." in text and "No limit" not in text


def test_explain_tells_a_hold(past):
    config, entries, _ = past
    hold = [entry for entry in entries if entry.cause == "input"][-1]
    text = run("rto-supervisor", "explain", config, utc(hold.wall), "--recompute").stdout
    assert "holding the set-points: d has the quality Bad" in text and "not used" in text
    assert "Nothing was written. The last write was at" in text and "nothing to recompute" in text


def test_explain_notices_other_settings(past):
    config, entries, _ = past
    when = utc(first_move(entries).wall)
    told = run_json("rto-supervisor", "explain", config, when, "--recompute", "--set=setpoints.u.max=2.1")
    assert (told["changed"], told["read"], told["active"]) == (["settings"], {"d": 4}, {"u.max": pytest.approx(1)})
    assert not told["recomputed"]["agrees"] and told["recomputed"]["moves"] == {"u": pytest.approx(2.1)}
    assert "begins later" in run("rto-supervisor", "explain", config, "2001-01-01", status=1).stderr


def test_every_decision_can_be_recomputed(past, tmp_path):
    config, entries, _ = past
    setup = load(config)
    with read_journal(setup.state_dir) as reader:
        asked = [entry for entry in entries if entry.proposal and not entry.proposal["hold"]][:25]
        assert {recompute(setup, reader, entry).agrees for entry in asked} == {True}
        other = load(unit(tmp_path, TANK.replace("2 * d * x", "0.5 * d * x"), TANK_SETTINGS))
        assert changes(other, reader.run(entries[0].run)) == ["model"]
        assert recompute(other, reader, first_move(entries)).moves == {"u": pytest.approx(1.75)}
        renamed = load(unit(tmp_path, TANK.replace('"u"', '"w"'), TANK_SETTINGS.replace("u = {", "w = {")))
        with pytest.raises(NoResult, match="its set-points were u"):
            recompute(renamed, reader, first_move(entries))


def test_report_agrees_with_the_demo(past, tmp_path):
    config, entries, true = past
    told = run_json("rto-supervisor", "report", config, "-o", path := tmp_path / "r.html")
    assert told["gain"] == pytest.approx(true["gain"] * 900 / 60, rel=0.1)
    assert (told["cycles"], told["writes"], told["baseline"]) == (len(entries), true["writes"], {"u": pytest.approx(2)})
    assert told["held"]["input"] > 0 and told["seconds"] == pytest.approx(entries[-1].time - entries[0].time)
    text = path.read_text()
    assert "<img src=x" not in text and "estimate, not a measurement" in text and "d has the quality Bad" in text
    assert len(figures_in(text)) == 2
    assert (
        "no cycle lies" in run("rto-supervisor", "report", config, "--until=2001-01-01", status=1, cwd=tmp_path).stderr
    )


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_no_numerical_library(program, flag):
    assert not numerical_imports(program, flag)


def test_status_imports_no_numerical_library(past):
    config, _, _ = past
    assert not numerical_imports(
        "rto-supervisor",
        "status",
        config,
        f"--set=supervisor.state_dir={config.parent / 'state'}",
        status=1,
        shows="u.max",
    )
    assert "casadi" in numerical_imports("rto-supervisor", "optimize", config)


def numerical_imports(*arguments, status=0, shows=""):
    done = run(*arguments, status=status, env=ENV | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert shows in done.stdout
    return set(re.findall(r"\| +(numpy|scipy|casadi)\b", done.stderr))


def test_status_tells_running_from_stalled_from_stopped(tmp_path):
    config = unit(tmp_path, TANK, TANK_SETTINGS)
    setup = load(config)
    assert "no daemon is running" in run("rto-supervisor", "status", config, status=1).stdout
    with Emulator(config, *STORY[:1]) as plant, Daemon(config, plant.url, setup.state_dir, "monitor.port=0") as daemon:
        daemon.expect("mode", mode="active")
        plant.go()
        daemon.expect("cycle", lambda one: one["active"])
        now = run_json("rto-supervisor", "status", config)
        assert (now["daemon"], now["mode"], list(now["active"])) == ("running", "active", ["u.max"])
        assert json.loads(fetch(daemon.expect("serving")["url"] + "health")[1]).keys() == now.keys()
        os.kill(daemon.pid, signal.SIGSTOP)
        assert read_status(setup, time.time() + 60)[0].daemon == "stalled"
        daemon.process.kill()
        daemon.wait()
    text = run("rto-supervisor", "status", config, status=1).stdout
    assert text.startswith("stopped") and "u.max" in text


def test_a_daemon_that_cannot_start_says_so_in_its_log(tmp_path):
    done = run("rto-supervisor", "run", unit(tmp_path, TANK, TANK_SETTINGS), "--set=monitor.prot=1", status=2)
    entry = json.loads(done.stderr)
    assert (entry["event"], entry["level"]) == ("failed", "error") and "monitor.prot" in entry["problems"][0]


@pytest.mark.slow
def test_demo_can_stay_up(tmp_path):
    config = unit(tmp_path, TANK, TANK_SETTINGS)
    with Process(command("rto-supervisor", "demo", config, "--until=200", "--speed=200", "--stay", "--json")) as demo:
        url = wait_for(lambda: re.search(r"stays at (http://127\.0\.0\.1:\d+/)", "".join(demo.noise)), demo.tail)[1]
        assert f"The status page is at {url}\n" in demo.noise
        assert "stopped" in fetch(url + "page.json")[1]
        assert demo.stop() == 0 and demo.events[0]["cycles"] > 0
    assert not (tmp_path / "state").exists()


@pytest.fixture
def berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield datetime(2025, 7, 1, 10, 0, tzinfo=UTC).timestamp()
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("now", "2025-07-01T10:00:00"),
        ("90s", "2025-07-01T09:58:30"),
        ("1.5h", "2025-07-01T08:30:00"),
        ("7d", "2025-06-24T10:00:00"),
        ("6:00", "2025-07-01T04:00:00"),
        ("14:05:30", "2025-06-30T12:05:30"),
        ("09:00Z", "2025-07-01T09:00:00"),
        ("2025-01-15", "2025-01-14T23:00:00"),
        ("2025-01-15T08:00:00Z", "2025-01-15T08:00:00"),
        ("2025-10-26 02:30+01:00", "2025-10-26T01:30:00"),
    ],
)
def test_times_are_read_as_people_mean_them(berlin, text, expected):
    assert utc(moment(text, berlin, "TIME")) == f"{expected}.000Z"


@pytest.mark.parametrize("text", ["", "1:", "300", "25:00", "01/02/2025", "2025-02-30", "9" * 30 + "d", "0001-01-01"])
def test_what_is_no_time_is_refused(berlin, text):
    with pytest.raises(InputError, match="is not a time"):
        moment(text, berlin, "TIME")


@pytest.mark.parametrize(("text", "fault"), [("2025-10-26 02:30", "came twice"), ("2025-03-30 02:30", "was skipped")])
def test_a_time_at_the_change_of_the_clocks_needs_its_offset(berlin, text, fault):
    with pytest.raises(InputError, match=fault):
        moment(text, berlin, "TIME")


@pytest.mark.slow
def test_the_benefit_of_the_default_demo_is_within_a_tenth_of_the_truth(tmp_path):
    state = f"--set=supervisor.state_dir={tmp_path}"
    true = run_json("rto-supervisor", "demo", state)
    told = run_json("rto-supervisor", "report", "williams-otto", state, cwd=tmp_path)
    assert told["gain"] == pytest.approx(true["gain"] * 3000, rel=0.1)
