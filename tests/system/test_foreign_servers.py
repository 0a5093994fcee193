"""Redundant pairs and further servers, as node-opcua processes that are killed or hang."""

import signal
import time
from itertools import groupby, pairwise

import pytest
from support import Daemon, wait_for
from support.foreign import TAGS, Foreign, connection, trust
from support.mixer import mixer

pytestmark = pytest.mark.peers

SPEED, PERIOD, STEP = 10, 5, 0.1
PATIENCE = 10 * PERIOD / SPEED  # wall seconds: the watchdog that docs/commissioning.md advises
FAR_FROM_THE_OPTIMUM = [
    *(tag for tag in TAGS if tag["id"] not in ("s=Steam.SP", "s=Flows")),
    {"id": "s=Flows", "type": "Float", "value": [0, 17]},
    {"id": "s=Steam.SP", "type": "Float", "value": 1.5, "writable": True},
]


def moves(server, count, after=0):
    wait_for(lambda: len(server.all("write", after, id="s=Steam.SP")) >= count, server.tail)


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hung"])
def test_losing_the_active_server_under_a_moving_set_point(tmp_path, fate):
    """Each server has a certificate of its own, and would take a write at any time."""
    with (
        Foreign(tmp_path / "a", tags=FAR_FROM_THE_OPTIMUM, level=220) as spare,
        Foreign(tmp_path / "b", tags=FAR_FROM_THE_OPTIMUM) as active,
    ):
        trust(tmp_path, spare, active)
        active.partner = spare
        table = f"opcua={connection(tmp_path, [spare.url, active.url], timeout=1.5)}"
        with Daemon(mixer(tmp_path), spare.url, tmp_path / "state", table, speed=SPEED) as daemon:
            wait_for(lambda: len(daemon.all("connected")) == 2, daemon.tail)
            moves(active, 3)
            assert not spare.all("write")
            active.process.send_signal(fate)
            moves(spare, 3)
            active.partner, woken = None, time.time()
            if fate == signal.SIGSTOP:  # it comes back as the better server, and is not gone back to
                mark = len(daemon.events)
                active.process.send_signal(signal.SIGCONT)
                daemon.expect("connected", url=active.url, after=mark)
                moves(spare, 3, after=len(spare.events))
            assert daemon.stop() == 0

    writes = [write | {"url": server.url} for server in (active, spare) for write in server.all("write")]
    late = [write for write in writes if write["url"] == active.url and write["time"] > woken]
    assert len(late) <= 2  # a server may hang with one request in hand, which holds two values at most
    writes = sorted((write for write in writes if write not in late), key=lambda write: write["time"])
    assert [url for url, _ in groupby(write["url"] for write in writes)] == [active.url, spare.url]
    assert {write["status"] for write in writes} == {"Good"}
    steam = [write["value"] for write in writes if write["id"] == "s=Steam.SP"]
    assert all(0 < later - earlier <= STEP for earlier, later in pairwise(steam))
    beats = [write["time"] for write in writes if write["id"] == "i=1001"]
    assert max(later - earlier for earlier, later in pairwise(beats)) < PATIENCE
    assert [event["url"] for event in daemon.all("failed_over")] == [spare.url]
    assert "shed" not in {cycle["mode"] for cycle in daemon.all("cycle")}


def test_a_further_server_that_hangs_spoils_its_own_tags_and_holds_up_no_cycle(tmp_path):
    sample = {"id": "s=Top", "type": "Block", "value": {"name": "top", "history": [], "SP": {"inUse": 22}}}
    with (
        Foreign(tmp_path / "dcs", tags=FAR_FROM_THE_OPTIMUM) as dcs,
        Foreign(tmp_path / "lab", tags=[sample], mode="Sign", policies=["Aes128_Sha256_RsaOaep"]) as lab,
    ):
        trust(tmp_path, dcs, lab)
        own = connection(tmp_path, lab.url, security="Aes128Sha256RsaOaep", sign_only=True, timeout=60)
        overrides = (
            f"opcua={connection(tmp_path, dcs.url)}",
            f"opcua.servers.lab={own}",
            "measurements.T={server = 'lab', node = 'nsu=urn:site;s=Top', member = 'SP.InUse', critical = false}",
        )
        with Daemon(mixer(tmp_path), dcs.url, tmp_path / "state", *overrides, speed=SPEED) as daemon:
            assert daemon.expect("weak_security")["setting"] == "opcua.servers.lab.sign_only"
            moves(dcs, 2)
            assert not daemon.all("input_bad")
            mark = len(daemon.events)
            lab.process.send_signal(signal.SIGSTOP)
            assert "BadNoCommunication (with the server lab)" in daemon.expect("input_bad", name="T")["message"]
            moves(dcs, 3, after=len(dcs.events))
            assert not daemon.all("link_down")  # so all this came before the request's time was up
            lab.process.send_signal(signal.SIGCONT)
            daemon.expect("cleared", after=mark)
            assert {cycle["mode"] for cycle in daemon.all("cycle", mark)} == {"active"}
