"""The server of the status page, the metrics and the health check."""

import html
import json
import socket
from contextlib import ExitStack, closing, suppress
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import ROOT, unit, wait_for
from support.monitor import EPOCH, MARKUP, TANK, TANK_SETTINGS, decision, fetch

from supervisor.errors import InputError, SupervisorError
from supervisor.events import Note
from supervisor.monitor import live_state
from supervisor.monitor.live_state import LiveState
from supervisor.monitor.page import page
from supervisor.monitor.server import MOST_CONNECTIONS, Server
from supervisor.settings.load import load
from supervisor.strategies.interface import Proposal

PLAN = {"time": [0.0, 60.0, 120.0], "u": [2.0, 2.5, 3.0], "x": [2.0, 2.2, 2.6]}
PROPOSAL = Proposal(MARKUP, target={"u": 3.5}, target_gain=1.0, objective=4.0, active={"u.max": 0.75}, plan=PLAN)


@pytest.fixture
def setup(tmp_path):
    return load(unit(tmp_path, TANK, TANK_SETTINGS))


@pytest.fixture
def board(setup):
    return LiveState(setup, 1.0)


@pytest.fixture
def url(board):
    with closing(Server(board, "127.0.0.1", 0)) as server:
        yield server.url


def test_health_follows_the_daemon(setup, board, url, monkeypatch):
    def health():
        status, text = fetch(url + "health")
        return status, json.loads(text)["daemon"]

    assert health() == (503, "starting")
    for mode, cause, status in (
        ("active", "", 200),
        ("off", "", 200),
        ("standby", "", 200),
        ("standby", "link", 503),
        ("advising", "input", 503),
        ("holding", "solver", 503),
        ("shed", "", 503),
        ("advising", "", 200),
    ):
        board.cycle(setup, decision(1, mode, cause), [], EPOCH, 0.01)
        assert health() == (status, "running")
    monkeypatch.setattr(live_state, "stall_seconds", lambda *_: 0.0)
    assert health() == (503, "stalled")
    board.stop()
    assert health() == (503, "stopped")


def test_metrics_are_documented_and_keep_markup_as_text(setup, board, url):
    fault = Note("tag_fault", "error", "", {"setting": 'a"\nrto_healthy 7'}, lasting=True)
    board.cycle(setup, decision(0, "holding", "input"), [], EPOCH, 0.01)
    board.cycle(setup, decision(1, proposal=PROPOSAL), [fault], EPOCH, 0.01)
    families = list(text_string_to_metric_families(fetch(url + "metrics")[1]))
    found = {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}
    assert found["rto_setpoint", "u", MARKUP] == 2 and found["rto_target", "u", MARKUP] == 3.5
    assert found["rto_fault", "tag_fault", fault.fields["setting"]] == found["rto_healthy",] == 1
    assert found["rto_held_seconds_total", "input"] == 10 and found["rto_shadow_price", "u.max"] == 0.75
    docs = (ROOT / "docs/monitoring.md").read_text()
    assert [
        family.name for family in families if f"`{family.name}{'_total' * (family.type == 'counter')}`" not in docs
    ] == []


def test_the_page_has_the_limits_the_plan_and_the_events(setup, board):
    board.cycle(setup, decision(0, reason=MARKUP, proposal=PROPOSAL), [], EPOCH, 0.01)
    board.note(Note("worker_lost", "error", MARKUP, {}))
    parts = page(board.view())["parts"]
    text = "".join(block.get("html", "") for blocks in parts.values() for block in blocks)
    assert "<img" not in text and f"$/min per {MARKUP}" in html.unescape(text)
    assert "u.max" in text and "0.75" in text and "worker_lost" in text
    assert [trace["y"] for trace in parts["left"][-1]["figure"]["data"]] == [PLAN["u"], PLAN["x"]]


def test_colour_is_kept_for_the_abnormal(setup, board):
    board.cycle(setup, decision(0, proposal=PROPOSAL), [], EPOCH, 0.01)
    assert "abnormal" not in str(page(board.view()))
    board.cycle(setup, decision(1, "holding", "link", loops={}, measured={}), [], EPOCH, 0.01)
    assert '"abnormal">holding' in str(page(board.view()))


def test_it_is_read_only_and_serves_only_its_own_files(url):
    assert [fetch(url + path)[0] for path in ("", "page.json", "plotly.js", "page.js", "style.css")] == [200] * 5
    assert [fetch(url + "page.json", method=method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert fetch(url + "blocks.html")[0] == 404
    assert [fetch(url, headers={"Host": host})[0] for host in ("localhost:1", "elsewhere.example")] == [200, 403]


def test_clients_that_never_read_neither_block_nor_pile_up(setup, board, url, caplog):
    def closed(client):
        with suppress(ConnectionError):
            while client.recv(1 << 20):
                pass
        return True

    with ExitStack() as stack:
        clients = []
        for count in range(MOST_CONNECTIONS + 10):
            clients.append(stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), 60)))
            clients[-1].sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 3 if count % 2 else b"GET / HT")
            board.cycle(setup, decision(count), [], EPOCH, 0.01)
            assert fetch(url + "health")[0] == 200
        assert closed(clients[0]) and closed(clients[1])
        wait_for(lambda: f"rto_cycles_total {len(clients)}" in fetch(url + "metrics")[1])
    assert not caplog.records


def test_a_port_in_use_and_a_bad_address_are_named(setup, board, url):
    with pytest.raises(SupervisorError, match=r"monitor\.port: .* already in use"):
        Server(board, "127.0.0.1", urlsplit(url).port)
    with pytest.raises(InputError, match=r"monitor\.bind"):
        load(setup.path, ["monitor.bind=localhost:80"])
    assert (setup.settings.monitor.port, setup.settings.monitor.bind) == (None, "127.0.0.1")
