"""The daemon against node-opcua: another stack, which enforces what the emulator's lets pass."""

import json
import shutil
from contextlib import contextmanager

import pytest
from pytest import approx
from support import ROOT, Daemon, Process, run, run_json, wait_for
from support.mixer import free_port, journal_writes, mixer

from supervisor.opcua import certificates

pytestmark = pytest.mark.peers

TAGS = [
    {"id": "s=RTO.Enable", "type": "Boolean", "value": True, "writable": True},
    {"id": "i=1001", "type": "Int16", "value": 32700, "writable": True},
    {"id": "s=RTO.Status", "type": "UInt32", "value": 0, "writable": True},
    {"id": "s=RTO.Reason", "type": "String", "value": "", "writable": True},
    {"id": "s=Flows", "type": "Float", "value": [0, 8.2]},
    {"id": 's="DB1"."T"', "type": "Float", "value": 42.8},
    {"id": "s=Steam.SP", "type": "Float", "value": 3.3, "writable": True, "ceiling": 4.55},
    {"id": "s=Steam.Advice", "type": "Float", "value": 0, "writable": True},
    {"id": "s=Water.SP", "type": "Float", "value": 5.1, "writable": True},
]
SECURITY = """
certificate = "ours.der"
private_key = "ours.key"
server_certificate = "server.der"
username = "rto"
password_file = "password"
"""


@contextmanager
def foreign(folder, trusting, tags=TAGS, mode="SignAndEncrypt", policies=("Basic256Sha256",), keys=""):
    port = free_port()
    settings = {"folder": str(folder), "port": port, "namespace": "urn:site", "user": "rto", "password": "tests only"}
    settings |= {"mode": mode, "policies": policies}
    (folder / "dcs.json").write_text(json.dumps(settings | {"trusting": trusting, "tags": tags}))
    (folder / "password").write_text("tests only\n")
    config, url = mixer(folder), f"opc.tcp://127.0.0.1:{port}"
    config.write_text(config.read_text().replace('security = "none"', f'url = "{url}"{SECURITY}{keys}'))
    with Process(["node", ROOT / "tests/system/foreign/dcs.js", folder / "dcs.json"]) as server:
        thumbprint = certificates.thumbprint(certificates.read(folder / server.expect("ready")["certificate"]))
        run("rto-supervisor", "certificate", config, f"--trust={thumbprint}")
        yield server, config, url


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
