"""Notification on a real socket, and the units under systemd's own analysis."""

import asyncio
import json
import signal
import socket
import subprocess
import sys

import pytest
from support import ENV, PATIENCE, ROOT, Daemon
from support.mixer import mixer

from supervisor.service.schedule import Schedule

UNITS = sorted((ROOT / "systemd").glob("*.service"))


def test_readiness_watchdog_reload_and_stop_are_notified_even_with_the_dcs_down(tmp_path):
    address = f"\0rto-test-{tmp_path}"[:100]
    env = ENV | {"NOTIFY_SOCKET": "@" + address[1:], "WATCHDOG_USEC": "400000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address)
        listener.settimeout(PATIENCE)

        def until(text):
            while text not in (message := listener.recv(4096).decode()):
                pass
            return message

        with Daemon(mixer(tmp_path), "opc.tcp://127.0.0.1:1", tmp_path / "state", env=env) as daemon:
            assert until("=").startswith("READY=1")
            until("STATUS=standby: nothing is listening")
            until("WATCHDOG=1")
            daemon.process.send_signal(signal.SIGHUP)
            assert "MONOTONIC_USEC=" in until("RELOADING=1")
            until("READY=1")
            (tmp_path / "unit.toml").write_text("[oops")
            daemon.process.send_signal(signal.SIGHUP)
            assert "not valid TOML" in until("reload was refused")
            daemon.process.terminate()
            until("STOPPING=1")
            until("STATUS=stopped")
            assert daemon.wait() == 0


def test_the_watchdog_is_not_fed_while_a_cycle_hangs_and_a_fault_in_one_ends_the_daemon():
    async def scene():
        release = asyncio.Event()

        async def cycle():
            await release.wait()
            raise ZeroDivisionError

        schedule = Schedule(cycle, interval=0.01, patience=0.05)
        schedule.start()
        while schedule.tend() or not schedule.skipped:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        release.set()
        await schedule.stop()
        with pytest.raises(ZeroDivisionError):
            schedule.tend()

    asyncio.run(scene())


def analyse(path, tmp_path, *arguments):
    """The unit as installed, but for the place of the program."""
    instance = tmp_path / path.name.replace("@", "@unit")
    instance.write_text(path.read_text().replace("/opt/rto-supervisor", sys.prefix))
    return subprocess.run(["systemd-analyze", *arguments, instance], capture_output=True, text=True)


@pytest.mark.peers
@pytest.mark.parametrize("path", UNITS, ids=lambda path: path.name)
def test_the_units_are_valid_and_sandboxed(path, tmp_path):
    verified = analyse(path, tmp_path, "verify", "--recursive-errors=no")
    assert verified.returncode == 0, verified.stderr
    scored = analyse(path, tmp_path, "security", "--offline=true", "--threshold=25")
    assert scored.returncode == 0, scored.stdout


def test_journald_gets_a_sentence_with_the_json_line_beside_it(tmp_path):
    code = f"""if True:
        from supervisor.monitor import journald, logs
        journald.SOCKET, journald.reads_stderr = {str(tmp_path / "socket")!r}, lambda: True
        logs.Log().note(logs.FAILED("two\\nPRIORITY=7", problems=["é"]))
    """
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(tmp_path / "socket"))
        listener.settimeout(PATIENCE)
        subprocess.run([sys.executable, "-c", code], env=ENV | {"RTO_SUPERVISOR_LOG": "journald"}, check=True)
        data, fields = listener.recv(4096), {}
    while data:
        name, _, data = data.partition(b"\n")
        end = 8 + int.from_bytes(data[:8], "little")
        fields[name.decode()], data = data[8:end].decode(), data[end + 1 :]
    assert (fields["MESSAGE"][:11], fields["PRIORITY"], fields["EVENT"]) == ("failed: two", "3", "failed")
    assert json.loads(fields["JSON"])["problems"] == ["é"]
