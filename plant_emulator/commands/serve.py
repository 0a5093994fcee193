"""`serve`: the stand-in plant as an OPC UA server."""

import asyncio
import math
import os
import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlsplit

import typer

from supervisor.cli.common import Config, Overrides, ScenarioName, Speed, Until, emit
from supervisor.errors import InputError
from supervisor.service import systemd

if TYPE_CHECKING:
    from plant_emulator.server import PlantServer


def serve(
    config: Config,
    scenario: ScenarioName = None,
    speed: Speed = 1.0,
    until: Until = None,
    bind: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="By default that of opcua.url; 0 takes a free one.")
    ] = None,
    overrides: Overrides = None,
    piloted: Annotated[bool, typer.Option(hidden=True)] = False,
    rehearsal: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Serve the configuration's tags from the emulated plant, until stopped."""
    # When piloted, by `demo` or a test, it reports in JSON lines, starts its clock on the first line
    # of standard input, and ends when that closes. In a rehearsal, forecasts count from its start, as in `simulate`.
    from plant_emulator import truth
    from plant_emulator.dcs import Dcs
    from plant_emulator.server import PlantServer
    from plant_emulator.simulation import Result, leave_alone
    from supervisor.monitor.logs import silence_libraries
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    setup.require_cycle(connected=True)
    _, script = setup.scenario(scenario)
    if port is None:
        port = urlsplit(next(iter(setup.settings.opcua.urls), "")).port
    if port is None:
        raise InputError("opcua.url: missing; give it, or --port")
    silence_libraries()
    start = truth.start(setup, script)
    dcs = Dcs(setup, script, start, None if rehearsal else time.time())
    for warning in () if piloted else dcs.plant.warnings.values():
        print(f"warning: {warning}", file=sys.stderr)
    server = PlantServer(dcs, speed, until or math.inf, emit if piloted else _announce)
    if asyncio.run(_serve(server, bind, port, piloted)) and piloted and until:
        emit(
            {
                "event": "end",
                "result": Result().close(dcs).public(),
                "baseline": leave_alone(setup, script, start, until).public(),
            }
        )


def _announce(report: dict[str, Any]) -> None:
    if report["event"] == "ready":
        print(f"serving on {report['url']}", flush=True)
        for other in report["others"]:
            print(f"serving {other['server'] or 'its partner'} on {other['url']}", flush=True)
        if report["thumbprint"]:
            print(f"thumbprint {report['thumbprint']}", flush=True)
        systemd.notify(READY=1)


async def _serve(server: "PlantServer", host: str, port: int, piloted: bool) -> bool:
    """Whether the plant's time ran out, as against being stopped."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)

    def listen() -> None:
        if os.read(0, 4096):
            server.start_clock()
        else:
            loop.remove_reader(0)
            stop.set()

    await server.open(host, port)
    if piloted:
        loop.add_reader(sys.stdin.fileno(), listen)
    else:
        server.start_clock()
    running, stopping = asyncio.create_task(server.run()), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([running, stopping], return_when=asyncio.FIRST_COMPLETED)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running
        if piloted and not stop.is_set():
            emit({"event": "finished"})  # the pilot stops the daemon first, so that it sees no lost link
            await stopping
            return True
        return not stop.is_set()
    finally:
        stopping.cancel()
        await server.close()
