"""Journals and decisions for the tests of the log, the page and the reports."""

import json
import shutil
from contextlib import closing, contextmanager
from math import inf
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from supervisor.benefit.estimate import assess
from supervisor.cycle.state import Decision, State
from supervisor.journal.reader import read_journal
from supervisor.journal.record import describe_cycle, describe_run
from supervisor.journal.writer import Journal
from supervisor.settings.load import load
from supervisor.signals.cycle_input import Loop
from supervisor.strategies.interface import Proposal
from support import simulate

EPOCH = 1_700_000_000.0  # 2023-11-14 22:13:20 UTC
MARKUP = '<b>"k\'g"</b></script><img src=x onerror=alert(1)>&amp;\\ %{y} [bold]'

# The best u equals d, and the profit there is d * d per minute.
TANK = f"""
    m = Model({MARKUP!r}, time_unit="min")
    d = m.disturbance("d", 2.0, deviation=1.0, unit={MARKUP!r})
    u = m.input("u", 2.0, min=0, max=10, unit={MARKUP!r})
    x = m.state("x", 2.0, unit="m")
    m.derivative(x, u - x)
    m.maximize(2 * d * x - u * u, unit="$/min")
"""
TANK_SETTINGS = """
    [supervisor]
    mode = "closed-loop"
    period = 10
    state_dir = "state"
    [opcua]
    security = "none"
    [handshake]
    enable = "ns=2;s=enable"
    heartbeat = "ns=2;s=beat"
    [measurements]
    d = { node = "ns=2;s=d" }
    [setpoints]
    u = { node = "ns=2;s=u", max = 3.5, max_step = 0.25 }
    [emulator.scenarios.step]
    duration = 3000
    changes = [{ at = 100, name = "d", to = 3 }]
"""


def decision(cycle, mode="active", cause="", reason="at the optimum", period=10, setpoints=None, **fields):
    loops = {name: Loop(value, 0, 3.5, value - 0.25, value + 0.25) for name, value in (setpoints or {"u": 2.0}).items()}
    usual = {"measured": {"d": 2.0}, "loops": loops, "proposal": None if cause else Proposal(reason), "writes": ()}
    rest = {"messages": {}, "read_backs": (), "request": None, "notes": ()}
    return Decision(cycle, float(cycle * period), mode, reason, cause, **(usual | rest | fields))


@contextmanager
def journal_of(setup, speed=1.0):
    """Gives a function that records a decision as the daemon does; `restart` begins a new run first."""
    with closing(Journal(setup.state_dir, setup.settings.journal)) as journal:
        journal._database.execute("PRAGMA synchronous = OFF")
        journal.begin_run(describe_run(setup, speed), EPOCH)

        def record(one, wall=None, restart=False):
            wall = EPOCH + one.time / speed if wall is None else wall
            if restart:
                journal.begin_run(describe_run(setup, speed), wall)
            journal.record(one, describe_cycle(one, {}, None), None, State(cycle=one.cycle + 1), wall)

        yield record


def rehearse(config, folder, *overrides, speed=1.0, restarts=(), **options):
    """Journal a run in virtual time. Returns its setup, and the true mean gain over leaving the plant alone."""
    overrides = (f"supervisor.state_dir={folder}", *overrides)
    setup = load(config, overrides)
    with journal_of(setup, speed) as record:
        run = simulate(
            config, None, *overrides, watch=lambda _, one: record(one, restart=one.time in restarts), **options
        )
    alone = simulate(config, "none", *overrides, **options)
    return setup, setup.model.sense * (alone.mean_objective - run.mean_objective)


def benefit_of(setup, since=-inf, until=inf):
    with read_journal(setup.state_dir) as reader:
        first, last = reader.span()
        return assess(setup, reader, max(since, first), last if until == inf else until)


def mean_gain(setup, benefit):
    return benefit.gain * setup.model.objective_seconds / benefit.estimated


def fetch(url, **options):
    """(status, text)."""
    try:
        response = build_opener(ProxyHandler({})).open(Request(url, **options), timeout=60)
    except HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


def figures_in(html):
    parts = html.split('<script type="application/json">')[1:]
    return [json.loads(part.partition("</script>")[0]) for part in parts]


@contextmanager
def browser_page():
    """A page in Chromium, which must end with no script error, no dialog, and no request beyond loopback."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "Chromium is not on PATH; make test-all installs it"
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=[f"--disable-{one}" for one in quiet])
        page, faults = browser.new_page(viewport={"width": 1400, "height": 900}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda entry: "Content Security Policy" in entry.text and faults.append(entry.text))
        local = ("http://127.0.0.1:", "file:", "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
        yield page
        browser.close()
    assert not faults
