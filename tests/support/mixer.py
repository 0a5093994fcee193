"""A small unit that keeps the daemon writing, and the server-side judge of those writes."""

import math
import socket

from supervisor.journal.reader import read_journal
from support import unit

MODEL = """
    m = Model("mixer")
    feed = m.disturbance("feed", 5.0, deviation=2.0, unit="kg/s")
    price = m.parameter("price", 1.0)
    steam, water = m.input("steam", 5.0, min=0, max=10), m.input("water", 5.0, min=0, max=10)
    T = m.state("T", 50.0, unit="degC")
    m.derivative(T, (50 + 4 * (steam - water) - T) / 20)
    m.maximize(100 - (steam - price * feed) ** 2 - (water - 10 + feed) ** 2, unit="$/s")
"""
SETTINGS = """
    [supervisor]
    mode = "closed-loop"
    period = 5
    deadline = 60
    shed_after = 1e6
    [opcua]
    security = "none"
    timeout = 10
    [handshake]
    enable = "nsu=urn:site;s=RTO.Enable"
    heartbeat = "nsu=urn:site;i=1001"
    status = "nsu=urn:site;s=RTO.Status"
    reason = "nsu=urn:site;s=RTO.Reason"
    [measurements]
    feed = {node = "nsu=urn:site;s=Flows", index = 1, scale = 0.5}
    T = {node = 'nsu=urn:site;s="DB1"."T"', critical = false}
    [setpoints.steam]
    node = "nsu=urn:site;s=Steam.SP"
    min = 1
    max = 9
    max_step = 0.1
    advice = "nsu=urn:site;s=Steam.Advice"
    [setpoints.water]
    node = "nsu=urn:site;s=Water.SP"
    min = 1
    max = 9
    max_step = 0.1
    [emulator]
    analogue_type = "Float"
    heartbeat_type = "Byte"
    [emulator.scenarios.wave]
    duration = 300
    start = {steam = 2, water = 8}
    changes = [{name = "feed", amplitude = 2, period = 700}]
"""
LOOP_TAGS = [f"setpoints.steam.{role}=nsu=urn:site;s=Steam.{role}" for role in ("remote", "low_limit", "high_limit")]


def mixer(folder):
    return unit(folder, MODEL, SETTINGS)


def faults(*entries):
    return f"emulator.scenarios.wave.faults=[{', '.join(entries)}]"


def safe_writes(emulator):
    """The set-point writes that the server saw, each checked against promises 1 and 2."""
    writes = emulator.all("write", role="setpoint")
    for write in writes:
        assert write["enabled"] is True, write
        assert math.isfinite(write["value"]), write
        assert abs(write["value"] - write["before"]) <= 0.1, write
        assert 1 <= write["value"] <= 9, write
    return writes


def journal_writes(folder):
    with read_journal(folder) as reader:
        return list(reader.writes())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
