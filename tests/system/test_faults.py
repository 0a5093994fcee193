"""The real daemon against the real emulator. No fault causes an unsafe write; each ends in recovery or a shed."""

import glob
import os
import resource
import signal
import sqlite3
from contextlib import closing
from itertools import pairwise

import psutil
import pytest
from support import ENV, Daemon, Emulator, wait_for
from support.mixer import faults, free_port, journal_writes, mixer, safe_writes

slow = pytest.mark.slow


def test_a_quiet_run_and_a_clean_stop(site):
    daemon = site.start()
    site.cycles(15)
    workers = psutil.Process(daemon.pid).children()
    assert daemon.stop() == 0
    assert not daemon.noise
    assert not any(worker.is_running() for worker in workers)
    assert daemon.events[-1]["event"] == "stopped"
    cycle = daemon.expect("cycle", lambda one: one["writes"])
    assert (cycle["read"]["feed"], cycle["message"]) == (5, "moving towards the optimum")
    assert cycle["target"] == pytest.approx({"steam": 5, "water": 5})
    beats = [write["value"] for write in site.emulator.all("write", role="heartbeat")]
    assert any(later < earlier for earlier, later in pairwise(beats))  # a Byte wraps
    assert {write["status"] for write in site.emulator.all("write")} == {"Good"}
    assert {write["outcome"] for write in journal_writes(site.state)} == {"confirmed"}
    site.all_journalled()


@pytest.mark.parametrize(
    ("fault", "setting", "text"),
    [
        ('fault = "bad", name = "feed"', (), "feed has the quality BadSensorFailure"),
        pytest.param('fault = "uncertain", name = "feed"', (), "Uncertain", marks=slow),
        pytest.param('fault = "nan", name = "feed"', (), "feed is nan", marks=slow),
        pytest.param('fault = "frozen", name = "feed"', ("measurements.feed.max_age=40",), "s old", marks=slow),
        pytest.param('fault = "bad-enable"', (), "the enable tag", marks=slow),
        pytest.param('fault = "stale-data"', ("handshake.pulse=ns=2;s=Pulse",), "pulse is not changing", marks=slow),
    ],
)
def test_bad_data_hold_until_they_are_good_again(site, fault, setting, text):
    site.start(faults(f"{{{fault}, at = 50, until = 350}}"), *setting)
    site.holds(text)
    assert site.writing()["time"] >= 350
    assert not site.between(150, 350)


@slow
def test_a_frozen_value_is_noticed_without_timestamps(site):
    site.start(
        faults('{fault = "frozen", name = "feed", at = 20}'),
        "measurements.feed.frozen_after=250",
        "supervisor.shed_after=50",
    )
    site.holds("feed is frozen")
    site.daemon.expect("cycle", mode="shed")
    assert safe_writes(site.emulator)


@slow
def test_a_server_restart_with_shifted_namespaces(site):
    site.start(faults('{fault = "restart", at = 50, until = 150}'))
    site.daemon.expect("link_down")
    wait_for(lambda: len(site.emulator.all("ready")) == 2)
    site.writing()
    assert len(site.daemon.all("connected")) >= 2
    site.all_journalled()


@slow
@pytest.mark.parametrize("fault", ['fault = "silent-link"', 'fault = "slow-link", value = 3'])
def test_a_link_that_stops_answering_in_time(site, fault):
    site.start(faults(f"{{{fault}, at = 50, until = 400}}"), "opcua.timeout=2")
    site.holds("did not answer in time")
    site.emulator.expect("write", lambda one: one["time"] > 600, role="setpoint")
    site.all_journalled()


@slow
def test_a_slow_link_within_the_time_out_skips_cycles_but_never_overlaps_them(site):
    daemon = site.start(faults('{fault = "slow-link", value = 1.3, at = 0.1}'))
    daemon.expect("overrun")
    assert {cycle["mode"] for cycle in site.cycles(2)} == {"active"}
    assert len(daemon.all("connected")) == 1
    site.all_journalled()


def test_the_operator_switches_off_during_a_solve(site):
    daemon = site.start()
    mark = site.during_a_solve(lambda: site.operate("RTO.Enable", False, "Boolean"))
    daemon.expect("cycle", mode="off")
    site.cycles(3)
    assert not site.emulator.all("write", mark, role="setpoint")
    site.operate("RTO.Enable", True, "Boolean")
    site.writing()
    assert safe_writes(site.emulator)


@slow
def test_the_operator_changes_a_set_point_during_a_solve(site):
    daemon = site.start()
    mark = site.during_a_solve(lambda: site.operate("Steam.SP", 8.5, "Float"))
    assert daemon.expect("move_dropped")["changed"] == ["setpoints.steam.node"]
    ours = site.emulator.expect("write", lambda one: one["value"] != 8.5, mark, role="setpoint", name="steam")
    assert (ours["before"], ours["value"]) == pytest.approx((8.5, 8.4))


@pytest.mark.parametrize(
    ("number", "text"), [(signal.SIGKILL, "the solver crashed"), pytest.param(signal.SIGSTOP, "deadline", marks=slow)]
)
def test_a_crashed_or_hung_solver_is_replaced(site, number, text):
    daemon = site.start("supervisor.deadline=3")
    worker = site.worker()
    worker.send_signal(number)
    site.holds(text)
    site.holds("being restarted")
    site.writing()
    assert not worker.is_running()
    assert daemon.stop() == 0
    site.all_journalled()


@slow
def test_sigterm_does_not_wait_for_a_hung_solver(site):
    daemon = site.start("supervisor.deadline=3000")
    worker = site.worker()
    worker.suspend()
    assert daemon.stop() == 0
    assert not worker.is_running()


@pytest.mark.peers
def test_a_clock_step_neither_stalls_nor_sheds_nor_empties_the_journal(site):
    clock = site.folder / "clock"

    def set_clock(offset):
        (site.folder / "next").write_text(offset)
        (site.folder / "next").replace(clock)

    set_clock("+0")
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")  # noqa: PTH207
    faked = {
        "LD_PRELOAD": library,
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",
        "DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
    }
    daemon = site.start(env=ENV | faked)
    before = site.cycles(1)[0]["timestamp"]
    set_clock("-1d")
    assert site.cycles(5)[-1]["timestamp"] < before
    set_clock("+1000d")
    assert site.cycles(110)[-1]["timestamp"][:4] > before[:4]
    site.writing()
    assert not daemon.all("cycle", mode="shed")
    site.all_journalled()


def test_a_full_disk_stops_the_writes_until_there_is_room(site):
    daemon = site.start()
    unlimited = resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (1, unlimited[1]))
    site.holds("the journal cannot be written")
    assert not any(cycle["writes"] for cycle in site.cycles(5))
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, unlimited)
    site.writing()
    assert daemon.stop() == 0
    assert {write["outcome"] for write in journal_writes(site.state)} == {"confirmed"}
    site.all_journalled()


@slow
def test_a_second_instance_stands_by_until_the_first_has_gone(site):
    first = site.start()
    twin = site.another(site.state)
    assert twin.wait() == 1
    assert "another rto-supervisor is using" in twin.tail()
    # It listens for longer than the first could be kept waiting on a busy machine.
    second = site.another(site.folder / "second", "handshake.listen_cycles=40")
    second.expect("cycle", lambda one: "another writer" in one["message"] and one["cycle"] > 45, mode="standby")
    assert not journal_writes(site.folder / "second")
    assert first.stop() == 0
    second.expect("cycle", lambda one: one["writes"])
    assert safe_writes(site.emulator)


@slow
def test_after_kill_9_every_write_is_in_the_journal_and_a_restart_is_bumpless(site):
    daemon = site.start()
    for _ in range(4):
        worker = site.worker()
        site.writing()
        os.kill(daemon.pid, signal.SIGKILL)
        daemon.wait()
        wait_for(lambda worker=worker: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
        site.all_journalled()
        site.daemon = daemon = site.another(site.state)
        daemon.expect("cycle", lambda one: one["writes"])
    assert daemon.stop() == 0
    assert "pending" not in {write["outcome"] for write in journal_writes(site.state)}


@slow
def test_a_shed_survives_a_restart(site):
    daemon = site.start(faults('{fault = "bad", name = "feed", at = 10, until = 400}'), "supervisor.shed_after=30")
    daemon.expect("cycle", mode="shed")
    assert daemon.stop() == 0
    site.emulator.expect("sample", lambda one: one["time"] > 400 and not one["in_service"])
    mark = len(site.emulator.events)
    site.daemon = daemon = site.another(site.state)
    assert {cycle["mode"] for cycle in site.cycles(8)} == {"shed"}
    assert {write["role"] for write in site.emulator.all("write", mark)} <= {"status", "reason", "advice"}
    site.operate("RTO.Enable", False, "Boolean")
    daemon.expect("cycle", mode="off")
    site.operate("RTO.Enable", True, "Boolean")
    site.writing()


@slow
@pytest.mark.parametrize(
    ("fault", "outcome"), [('"refuse"', "refused"), ('"ignore"', "ignored"), ('"clamp", value = 2.25', "clamped")]
)
def test_a_partial_write_is_read_back_and_recorded(site, fault, outcome):
    daemon = site.start(faults(f'{{fault = {fault}, name = "steam"}}'))
    site.cycles(10)
    assert daemon.stop() == 0
    outcomes = {
        name: {one["outcome"] for one in journal_writes(site.state) if one["name"] == name}
        for name in ("steam", "water")
    }
    assert outcome in outcomes["steam"]
    assert outcomes["water"] == {"confirmed"}
    site.all_journalled()


def test_a_reload_changes_limits_without_a_bump_and_a_bad_file_changes_nothing(site):
    daemon = site.start()
    good = site.config.read_text()
    for broken, complaint in (
        (good + "[oops", "not valid TOML"),
        (good.replace("Water.SP", "Other"), "needs a restart"),
    ):
        mark = len(daemon.events)
        site.config.write_text(broken)
        daemon.process.send_signal(signal.SIGHUP)
        assert complaint in daemon.expect("reload_refused", after=mark)["message"]
    site.config.write_text(good.replace("max = 9", "max = 2.5", 1))
    daemon.process.send_signal(signal.SIGHUP)
    daemon.expect("reloaded")
    daemon.expect("cycle", lambda one: one["setpoints"]["steam"] == 2.5 and "steam.max" in one["active"])
    assert not daemon.all("cycle", mode="holding")
    assert len(daemon.all("connected")) == 1
    site.all_journalled()


@slow
def test_a_dcs_that_is_down_at_start_up_is_waited_for(tmp_path):
    config, port = mixer(tmp_path), free_port()
    with Daemon(config, f"opc.tcp://127.0.0.1:{port}", tmp_path / "state", "supervisor.shed_after=1") as daemon:
        assert "nothing is listening" in daemon.expect("cycle", lambda one: one["cycle"] > 3, mode="standby")["message"]
        with Emulator(config, port=port) as emulator:
            emulator.expect("write", role="setpoint")


@slow
def test_a_shed_that_a_full_disk_caused_survives_a_restart(site):
    daemon = site.start("supervisor.shed_after=20")
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    daemon.expect("cycle", mode="shed")
    assert daemon.stop() == 0
    site.daemon = site.another(site.state)
    assert {cycle["mode"] for cycle in site.cycles(8)} == {"shed"}


@slow
def test_a_deleted_journal_is_no_journal(site):
    site.start()
    (site.state / "journal.sqlite").unlink()
    site.holds("the journal cannot be written")
    assert not any(cycle["writes"] for cycle in site.cycles(5))


@slow
def test_the_operator_switches_off_while_a_slow_disk_records_the_move(site):
    daemon = site.start()
    with closing(sqlite3.connect(site.state / "journal.sqlite", timeout=30)) as database:
        # The lock is taken while a cycle waits for its solver, so it is that cycle's record which is kept waiting.
        mark = site.during_a_solve(lambda: database.execute("BEGIN IMMEDIATE"))
        site.operate("RTO.Enable", False, "Boolean")
        site.samples(2)
    daemon.expect("cycle", mode="off")
    assert not site.emulator.all("write", mark, role="setpoint")


@slow
def test_sigterm_on_a_silent_link_ends_an_adviser(tmp_path):
    config, silent = mixer(tmp_path), faults('{fault = "silent-link", at = 0.1}')
    with (
        Emulator(config, silent) as emulator,
        Daemon(config, emulator.url, tmp_path / "state", "supervisor.mode=advisory", "opcua.timeout=3") as daemon,
    ):
        daemon.expect("cycle", lambda one: one["target"], mode="advising")
        emulator.go()
        emulator.expect("sample", lambda one: one["time"] > 25)
        assert daemon.stop() == 0
