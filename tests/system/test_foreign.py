"""The daemon against node-opcua: another stack, which enforces what the emulator's lets pass."""

import json
import shutil
from contextlib import contextmanager

import pytest
from pytest import approx
from support import Daemon, run, run_json, wait_for
from support.foreign import PASSWORD, TAGS, Foreign
from support.mixer import journal_writes, mixer

from supervisor.opcua import certificates

pytestmark = pytest.mark.peers

SECURITY = """
certificate = "ours.der"
private_key = "ours.key"
server_certificate = "server.der"
username = "rto"
password_file = "password"
"""


@contextmanager
def foreign(folder, keys="", **settings):
    (folder / "password").write_text(f"{PASSWORD}\n")
    with Foreign(folder, **settings) as server:
        config = mixer(folder)
        config.write_text(config.read_text().replace('security = "none"', f'url = "{server.url}"{SECURITY}{keys}'))
        run("rto-supervisor", "certificate", config, f"--trust={certificates.thumbprint(server.certificate)}")
        yield server, config, server.url


def test_the_daemon_optimises_a_plant_on_another_stack(tmp_path):
    with foreign(tmp_path, trusting=True) as (server, config, url):
        assert run_json("rto-supervisor", "check", config)["problems"] == []
        listed = {tag["node"] for tag in run_json("rto-supervisor", "browse", config)["tags"]}
        assert listed >= {f"nsu=urn:site;{tag['id']}" for tag in TAGS}
        assert not server.all("write")

        def change(value, status="Good"):
            server.say(json.dumps({"id": "s=Flows", "value": value, "status": status}))

        with Daemon(config, url, tmp_path / "state") as daemon:
            settled = daemon.expect("cycle", mode="active", message="at the optimum")
            assert settled["setpoints"] == approx({"steam": 4.1, "water": 5.9}, abs=1e-3)
            change([0, 12], "UncertainLastUsableValue")
            daemon.expect("cycle", mode="holding", message="feed has the quality UncertainLastUsableValue")
            change([0, 12])
            daemon.expect("cycle", lambda one: one["setpoints"] == approx({"steam": 4.55, "water": 4}, abs=1e-3))
            assert daemon.stop() == 0
        moves = wait_for(lambda: [one for one in server.all("write") if one["id"].endswith(".SP")])
        assert {one["status"] for one in server.all("write")} == {"Good"}
        assert all(abs(one["value"] - one["before"]) <= 0.1 for one in moves)
        assert {one["outcome"] for one in journal_writes(tmp_path / "state")} == {"confirmed", "clamped"}
        assert len(daemon.all("connected")) == 1

        (tmp_path / "server.der").unlink()
        certificates.create(tmp_path / "server.der", tmp_path / "impostor.key", "urn:impostor", "impostor", 99)
        count = len(server.all("write"))
        with Daemon(config, url, tmp_path / "state") as daemon:
            assert "is not the one in opcua.server_certificate" in daemon.expect("link_down")["message"]
            daemon.expect("cycle", lambda one: one["cycle"] > daemon.all("cycle")[0]["cycle"] + 10, mode="standby")
        assert len(server.all("write")) == count


def test_a_server_that_does_not_trust_us_yet_gets_our_thumbprint_in_the_remedy(tmp_path):
    with foreign(tmp_path, trusting=False) as (_, config, _):
        (problem,) = run_json("rto-supervisor", "check", config, status=1)["problems"]
        assert certificates.thumbprint(certificates.read(tmp_path / "ours.der")) in problem
        for rejected in (tmp_path / "server/rejected").iterdir():
            shutil.move(rejected, tmp_path / "server/trusted/certs")
        (tmp_path / "password").write_text("wrong")
        wait_for(lambda: "refused the log-in" in run("rto-supervisor", "check", config, status=1).stdout)


def test_elements_bits_members_texts_and_a_boolean_heartbeat_on_another_stack(tmp_path):
    tags = [
        *TAGS,
        {"id": "s=Setpoints", "type": "Float", "value": [77, 3.3, 5.1], "writable": True},
        {"id": "s=Word", "type": "Int16", "value": -32768},
        {"id": "s=Toggle", "type": "Boolean", "value": False, "writable": True},
        {"id": "s=Mode", "type": "LocalizedText", "value": {"text": "RCAS"}},
    ]
    overrides = [
        "setpoints.steam.node=nsu=urn:site;s=Setpoints",
        "setpoints.steam.index=1",
        "setpoints.steam.remote=nsu=urn:site;s=Mode",
        "setpoints.steam.remote_when=['RCAS']",
        "handshake.enable={node = 'nsu=urn:site;s=Word', bit = 15}",
        "handshake.heartbeat=nsu=urn:site;s=Toggle",
        "signals.state={node = 'i=2256', member = 'SecondsTillShutdown'}",
    ]
    with (
        foreign(tmp_path, trusting=True, tags=tags) as (server, config, url),
        Daemon(config, url, tmp_path / "state", *overrides) as daemon,
    ):
        settled = daemon.expect("cycle", mode="active", message="at the optimum")
    assert settled["setpoints"] == approx({"steam": 4.1, "water": 5.9}, abs=1e-3)
    assert server.all("write", id="s=Setpoints")[-1]["before"][::2] == approx([77, 5.1])
    assert {write["status"] for write in server.all("write")} == {"Good"}


@pytest.mark.parametrize(
    ("mode", "policies", "keys"),
    [
        ("Sign", ["Basic256"], 'security = "Basic256"\nsign_only = true'),
        ("None", ["None", "Basic256Sha256"], 'security = "none"'),
    ],
)
def test_weaker_security_on_another_stack(tmp_path, mode, policies, keys):
    with foreign(tmp_path, trusting=True, mode=mode, policies=policies, keys=keys) as (_, config, _):
        findings = run_json("rto-supervisor", "check", config)
    assert findings["problems"] == []
    assert any("anyone on the network" in warning for warning in findings["warnings"])


def test_a_command_tag_with_a_read_back_and_a_vendors_structures(tmp_path):
    block = {"name": "FC101", "history": [7, 9], "SP": {"command": 5.1, "inUse": 42.8}}
    tags = [
        *TAGS,
        {"id": "s=CMD", "type": "Float", "value": 5.3, "writable": True, "drives": "s=InUse"},
        {"id": "s=InUse", "type": "Float", "value": 5.3},
        {"id": "s=Mode", "type": "Int32", "value": 4},
        {"id": "s=Whole", "type": "Block", "value": block},
        {"id": "s=Exposed", "type": "Block", "value": block, "exposed": True},
    ]
    overrides = [
        "setpoints.steam.node=nsu=urn:site;s=CMD",
        "setpoints.steam.readback=nsu=urn:site;s=InUse",
        "setpoints.steam.remote=nsu=urn:site;s=Mode",
        "setpoints.steam.remote_when=[8]",
        "setpoints.water.member=SP.Command",
        "measurements.T={node = 'nsu=urn:site;s=Whole', member = 'SP.InUse'}",
        "signals.older={node = 'nsu=urn:site;s=Whole', member = 'History', index = 1, min = 9, max = 9}",
    ]
    with foreign(tmp_path, tags=tags) as (server, config, url):
        whole, exposed = (f"setpoints.water.node=nsu=urn:site;s={name}" for name in ("Whole", "Exposed"))
        options = [f"--set={override}" for override in (*overrides, whole)]
        (problem,) = run_json("rto-supervisor", "check", config, *options, status=1)["problems"]
        assert "a write would overwrite its neighbours" in problem
        (listed,) = run_json("rto-supervisor", "browse", config, "--match=Whole")["tags"]
        assert listed["members"] == ["Name", "History[]", "SP.Command", "SP.InUse"]

        with Daemon(config, url, tmp_path / "state", *overrides, exposed) as daemon:
            daemon.expect("cycle", mode="active")
            server.set("s=InUse", 3.0)  # in local; the command tag keeps its 5.3
            daemon.expect("cycle", lambda cycle: cycle["setpoints"].get("steam") == 3.0)
            assert not server.all("write", id="s=CMD")
            server.set("s=Mode", 8)
            first = server.expect("write", id="s=CMD")
            assert (first["before"], first["value"]) == approx((5.3, 3.1), abs=1e-3)
            daemon.expect("cycle", lambda cycle: cycle["setpoints"] == approx({"steam": 4.1, "water": 5.9}, abs=1e-3))
            assert daemon.stop() == 0
        assert {write["outcome"] for write in journal_writes(tmp_path / "state")} == {"confirmed"}
        members = run_json("rto-supervisor", "browse", config, "--match=Exposed/SP/")["tags"]
        values = {tag["path"].rpartition("/")[2]: tag["value"] for tag in members}
        assert values == approx({"Command": 5.9, "InUse": 42.8}, abs=1e-3)


def test_a_cleared_heartbeat_with_a_range_and_a_chosen_uncertain_code(tmp_path):
    overrides = (
        "handshake.heartbeat_cleared=true",
        "handshake.heartbeat_max=10000",
        "measurements.feed.accept_uncertain=['UncertainSubNormal']",
    )
    tags = [tag | {"value": 0, "cleared": True} if tag["id"] == "i=1001" else tag for tag in TAGS]
    with foreign(tmp_path, tags=tags) as (server, config, url):
        server.set("s=Flows", [0, 8.2], "UncertainSubNormal")
        with Daemon(config, url, tmp_path / "state", *overrides) as daemon:
            daemon.expect("cycle", mode="active", message="at the optimum")
    assert "holding" not in {cycle["mode"] for cycle in daemon.all("cycle")}
    assert all(beat["before"] == 0 < beat["value"] <= 10000 for beat in server.all("write", id="i=1001"))
