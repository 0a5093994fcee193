"""The real daemon goes on working through what a DCS does every day, and a pair of them acts as one."""

import asyncio
import resource
import signal
from itertools import pairwise

import pytest
from support import Daemon, Emulator, run, wait_for
from support.mixer import LOOP_TAGS, faults, journal_writes, mixer, safe_writes

from supervisor.memory import Memory
from supervisor.service.daemon import Daemon as Service
from supervisor.service.engine import Engine
from supervisor.service.worker_client import WorkerClient, WorkerLost
from supervisor.settings.load import load

slow = pytest.mark.slow
BAD_FEED = '{fault = "bad", name = "feed", at = 10, until = 200}'


def outcomes(site):
    return {write["outcome"] for write in journal_writes(site.state)}


def test_jitter_tracking_an_unwritten_heartbeat_and_a_late_gateway_stop_nothing(site):
    habits = faults(
        '{fault = "jitter", name = "steam", value = 0.5}',
        '{fault = "local", name = "steam"}',
        '{fault = "unwritten-heartbeat"}',
        '{fault = "late-writes", value = 7.5, at = 50}',
    )
    daemon = site.start(habits, *LOOP_TAGS)
    site.emulator.expect("sample", lambda sample: sample["time"] > 100 and sample["setpoints"]["water"] < 5.5)
    assert daemon.stop() == 0
    assert outcomes(site) == {"confirmed"}  # the last one too, although it showed only after the stop began
    assert not daemon.all("move_dropped")
    water = [write["value"] for write in safe_writes(site.emulator)]
    assert all(0 < abs(later - earlier) <= 0.1 for earlier, later in pairwise(water))


@slow
def test_a_ramped_set_point_arrives_and_is_confirmed(site):
    daemon = site.start(faults('{fault = "ramp", name = "water", value = 0.008, at = 0.1}'))
    site.emulator.expect("sample", lambda sample: sample["setpoints"]["water"] < 7)
    assert daemon.stop() == 0
    assert outcomes(site) <= {"confirmed", "rounded"}


@slow
def test_zeros_after_a_restart_neither_end_a_shed_nor_move_a_set_point(site):
    script = faults(BAD_FEED, '{fault = "zeros", at = 300, until = 340}')
    daemon = site.start(script, "supervisor.shed_after=30", *LOOP_TAGS)
    site.emulator.expect("sample", lambda sample: sample["time"] > 600)
    assert site.cycles(1)[0]["mode"] == "shed"
    assert not site.between(100, 600)
    assert not daemon.all("cycle", mode="off")


@slow
def test_off_and_on_within_one_period_ends_a_shed(site):
    # At this speed a period is two seconds, and the operator's switch is off for one.
    script = faults(BAD_FEED, '{fault = "switch-off", at = 625, until = 675}')
    site.start(script, "supervisor.period=100", "supervisor.shed_after=1")
    site.daemon.expect("cycle", mode="shed")
    assert site.writing()["time"] > 675


@slow
def test_restarts_do_not_put_off_a_shed(site):
    daemon = site.start(faults('{fault = "bad", name = "feed", at = 10}'), "supervisor.shed_after=1e6")
    began = site.holds("feed")["time"]
    daemon.expect("cycle", lambda cycle: cycle["time"] > began + 200)
    assert daemon.stop() == 0
    again = site.another(site.state, "supervisor.shed_after=190")
    assert again.expect("cycle")["mode"] == "shed"


@slow
def test_a_stand_by_takes_over_with_its_estimate_and_then_shares_a_shed(site):
    patient = ("handshake.listen_cycles=40", "supervisor.shed_after=300")
    first = site.start(*patient)
    second = site.another(site.folder / "second", *patient)
    standing_by = second.expect("cycle", lambda cycle: "another writer" in cycle["message"] and cycle["target"])
    assert standing_by["target"]["steam"] == pytest.approx(standing_by["read"]["feed"], abs=0.01)
    first.process.kill()
    second.expect("cycle", lambda cycle: cycle["writes"])
    site.daemon = first = site.another(site.state, *patient)
    first.expect("cycle", lambda cycle: "another writer" in cycle["message"])

    resource.prlimit(second.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))  # a fault that only it has
    second.expect("cycle", mode="holding")
    site.samples(2)
    mark = len(site.emulator.events)
    first.expect("cycle", mode="shed")
    site.cycles(60)
    assert not site.emulator.all("write", mark, role="setpoint")
    assert safe_writes(site.emulator)


def test_a_disk_that_is_full_at_start_up_is_waited_for(tmp_path):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))

    config = mixer(tmp_path)
    with (
        Emulator(config) as emulator,
        Daemon(config, emulator.url, tmp_path / "state", preexec_fn=fill_the_disk) as daemon,
    ):
        assert "disk" in daemon.expect("journal_fault")["message"]
        assert (
            "stopped"
            in run("rto-supervisor", "status", config, f"--set=supervisor.state_dir={tmp_path}/state", status=1).stdout
        )
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
        emulator.expect("write", role="setpoint")


@slow
def test_reload_says_whether_the_daemon_took_the_files(tmp_path):
    config, state = mixer(tmp_path), tmp_path / "state"
    good, reload = config.read_text(), ["rto-supervisor", "reload", config, f"--set=supervisor.state_dir={state}"]
    assert "no daemon is running" in run(*reload, status=1).stderr
    with Daemon(config, "opc.tcp://127.0.0.1:1", state) as daemon:
        daemon.expect("cycle")
        config.write_text(good.replace("period = 5", "period = 6"))
        assert "supervisor.period needs a restart" in run(*reload, status=2).stderr
        config.write_text(good.replace("max = 9", "max = 8"))
        run(*reload)
        wait_for(lambda: daemon.all("reloaded"))


def test_an_error_of_the_system_during_a_reload_leaves_the_old_settings(tmp_path, monkeypatch):
    setup = load(mixer(tmp_path), [f"supervisor.state_dir={tmp_path}", "opcua.url=opc.tcp://127.0.0.1:1"])

    async def no_process(_):
        raise OSError("Cannot allocate memory")

    async def scene():
        notes, cycles = asyncio.Queue(), asyncio.Queue()
        service = Service(lambda: setup, speed=100, quiet=True, on_cycle=cycles.put_nowait)
        service.handle_signals()
        running = asyncio.create_task(service.run())
        await cycles.get()
        service.monitor.note = notes.put_nowait
        monkeypatch.setattr(WorkerClient, "start", no_process)
        signal.raise_signal(signal.SIGHUP)
        while (note := await notes.get()).event != "reload_refused":
            pass
        for _ in range(cycles.qsize() + 10):
            await cycles.get()
        service.stopping.set()
        await running
        return note

    assert "Cannot allocate memory" in asyncio.run(scene()).message


def test_a_worker_that_hangs_on_its_memory_is_given_only_what_was_learnt(tmp_path, monkeypatch):
    async def hang(*_, **__):
        raise WorkerLost("the solver missed its deadline")

    monkeypatch.setattr(WorkerClient, "call", hang)
    engine, memory = Engine(load(mixer(tmp_path)), print), Memory({"plan": 1}, {"bias": 2})
    first, second = (asyncio.run(engine.propose(None, memory)) for _ in range(2))
    assert (first.memory, second.memory) == (None, Memory({}, {"bias": 2}))
    assert first.proposal.hold and second.proposal.hold
