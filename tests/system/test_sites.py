"""The recipes of docs/sites.md in one configuration, rehearsed with the emulator and a real daemon."""

from itertools import groupby

from support import Daemon, Emulator, run_json
from support.mixer import faults, free_port, mixer, safe_writes

SITE = "nsu=urn:site;s="
RECIPES = (
    f"handshake.enable={{node = '{SITE}Word', bit = 3}}",
    f"setpoints.steam.node={SITE}Commands",
    "setpoints.steam.index=2",
    f"setpoints.steam.readback={{node = '{SITE}QC101', member = 'SP.InUse'}}",
    f"setpoints.steam.remote={{node = '{SITE}Word', bit = 0}}",
    "setpoints.water.member=Command",
    "handshake.heartbeat_cleared=true",
    "emulator.heartbeat_type=Boolean",
    "measurements.T.server=lab",
    "measurements.T.member=Result.Value",
)


def lab(url):
    return f"opcua.servers.lab={{url = '{url}', security = 'none', timeout = 10}}"


def test_a_fail_over_under_moving_set_points_has_no_bump(tmp_path):
    config = mixer(tmp_path)
    script = faults(
        '{fault = "local", name = "steam", at = 20, until = 60}',
        '{fault = "operator-setpoint", name = "steam", at = 40, value = 1.5}',
        '{fault = "fail-over", at = 150}',
    )
    port = free_port()  # the same on each host, as at a site
    first, second, third = (f"opc.tcp://127.0.0.{host}:{port}" for host in (1, 2, 3))
    unbound = (f"opcua.url=['{first}', '{second}']", lab(third))
    with Emulator(config, *RECIPES, *unbound, script, speed=20, port=port) as emulator:
        partner, further = (other["url"] for other in emulator.expect("ready")["others"])
        pair, overrides = f"['{emulator.url}', '{partner}']", (*RECIPES, lab(further))
        options = [f"--set={override}" for override in (f"opcua.url={pair}", *overrides)]
        findings = run_json("rto-supervisor", "check", config, *options)
        assert findings["problems"] == []
        assert any(f"{partner} is standing by" in warning for warning in findings["warnings"])
        (listed,) = run_json("rto-supervisor", "browse", config, "--server=lab", "--match=urn:site", *options)["tags"]
        assert listed["path"].endswith("Result/Value")

        with Daemon(config, pair, tmp_path / "state", *overrides, speed=20) as daemon:
            emulator.expect("write", role="setpoint")
            emulator.go()
            assert daemon.expect("failed_over")["url"] == partner
            emulator.expect("write", role="setpoint", name="steam", server=1)
    writes = safe_writes(emulator)
    assert [server for server, _ in groupby(write["server"] for write in emulator.all("write"))] == [0, 1]
    assert any(write["name"] == "steam" and write["before"] == 1.5 for write in writes)
    assert "shed" not in {cycle["mode"] for cycle in daemon.all("cycle")}
    assert len(daemon.all("connected")) == 3
