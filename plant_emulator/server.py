"""The emulated DCS as an OPC UA server, on the wall clock."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from asyncua import Server
from asyncua.common.callback import CallbackType

from plant_emulator.access import Access
from plant_emulator.dcs import Dcs
from plant_emulator.nodes import Nodes
from supervisor.errors import InputError, NoResult
from supervisor.settings.tables.tags import Tag

TICK = 0.25  # wall seconds between reports; reads and writes bring the plant up to date themselves


@dataclass
class Listener:
    """One of the addresses that the configuration connects to."""

    name: str | None  # of a further server
    access: Access
    nodes: Nodes
    port: int
    server: Server | None = None


class PlantServer:
    """The emulated control system behind its OPC UA servers: one or a pair, and any further ones.

    `report` gets a dictionary for each happening: `ready`, `sample` and `write`.
    """

    def __init__(self, dcs: Dcs, speed: float, until: float, report: Callable[[dict[str, Any]], None]) -> None:
        self._dcs, self._speed, self._until, self._report = dcs, speed, until, report
        self._listeners: list[Listener] = []
        for name, settings in dcs.setup.settings.opcua.by_name().items():
            tags = [tag for tag in dcs.tags.values() if tag.server == name]
            for place, url in enumerate(settings.urls or [""]):
                write, level = partial(self._write, place), partial(self._service_level, name, place)
                nodes = Nodes(dcs, tags, speed, self._catch_up, write, level)
                self._listeners.append(Listener(name, Access(dcs.setup, settings), nodes, urlsplit(url).port or 0))
        self._started: float | None = None
        self._failure: NoResult | None = None
        self._host, self._open = "", False
        self._starts = 0

    def start_clock(self) -> None:
        if self._started is None:
            self._started = time.monotonic()

    async def open(self, host: str, port: int) -> None:
        """`port` is the first server's. If it is 0, every server takes a free one.

        So does a server whose port is another's too, as is usual where they are on different hosts.
        """
        self._host, self._listeners[0].port = host, port
        address = f"[{host}]" if ":" in host else host
        for place, listener in enumerate(self._listeners):
            shared = any(earlier.port == listener.port for earlier in self._listeners[:place])
            await self._listen(listener, address, 0 if shared or not port else listener.port)
        self._open, self._starts = True, self._starts + 1
        first, *others = (
            {"server": listener.name, "url": f"opc.tcp://{address}:{listener.port}"} for listener in self._listeners
        )
        thumbprint = next(filter(None, (listener.access.thumbprint for listener in self._listeners)), None)
        self._report({"event": "ready", "url": first["url"], "thumbprint": thumbprint, "others": others})

    async def _listen(self, listener: Listener, address: str, port: int) -> None:
        server = Server(user_manager=listener.access)
        await server.init()
        server.set_server_name("plant-emulator")
        server.set_endpoint(f"opc.tcp://{address}:{port}")
        await listener.access.guard(server)
        await listener.nodes.install(server, spare_namespaces=self._starts)
        for moment in (CallbackType.PreRead, CallbackType.PreWrite):
            server.subscribe_server_callback(moment, partial(self._travel, listener.nodes))
        try:
            await server.start()
        except OSError as error:
            raise InputError(f"cannot listen on {self._host}, port {port}: {error.strerror}") from None
        listener.server, listener.port = server, server.bserver.port

    async def run(self) -> None:
        """Until the plant's time is up."""
        while True:
            self._catch_up()
            if self._failure:
                raise self._failure
            if self._dcs.fault("restart"):
                await self.close()
            elif not self._open:
                await self.open(self._host, self._listeners[0].port)
            else:
                for listener in self._listeners:
                    await listener.nodes.publish()
            self._sample()
            if self._dcs.plant.time >= self._until:
                return
            await asyncio.sleep(min(TICK, (self._until - self._dcs.plant.time) / self._speed))

    async def close(self) -> None:
        self._open = False
        for listener in self._listeners:
            server, listener.server = listener.server, None
            if server is not None:
                await server.stop()

    def _service_level(self, name: str | None, place: int) -> int:
        """Healthy for the server that is in service, and 'no data' for its stand-by."""
        return 255 if place == (self._dcs.serving if name is None else 0) else 1

    def _catch_up(self) -> None:
        now = 0.0 if self._started is None else (time.monotonic() - self._started) * self._speed
        try:
            self._dcs.run_to(min(now, self._until))
        except NoResult as error:
            self._failure = self._failure or error

    async def _travel(self, nodes: Nodes, event: Any, _: Any) -> None:
        """A request on a faulty link is delayed, not lost: a write may land after its sender gave up."""
        if event.is_external:
            if slow := self._dcs.fault("slow-link"):
                await asyncio.sleep(slow.value or 0.0)
            while self._dcs.fault("silent-link") and self._open:  # noqa: ASYNC110 (plant time has no event)
                await asyncio.sleep(0.02)
            nodes.attend(event.user)

    def _write(self, place: int, tag: Tag, value: Any) -> str:
        dcs = self._dcs
        before, enabled = dcs.read(tag.key).value, dcs.read("enable").value if "enable" in dcs.tags else None
        status = dcs.write(tag.key, value) if place == dcs.serving else "BadOutOfService"
        seen = {
            "role": tag.role,
            "name": tag.name,
            "value": value,
            "before": before,
            "enabled": enabled,
            "status": status,
            "server": place,
        }
        if tag.role == "setpoint":
            # The operator can always act between a read and a write; a writer answers for what it was told.
            told = self._listeners[place].nodes.served
            seen["told"] = {
                key: data.Value.Value for key, data in told.items() if data.StatusCode.is_good() and key != "reason"
            }
        self._report({"event": "write", "time": dcs.plant.time, **seen})
        return status

    def _sample(self) -> None:
        dcs, settings = self._dcs, self._dcs.setup.settings
        self._report(
            {
                "event": "sample",
                "time": dcs.plant.time,
                "objective": dcs.plant.process.objective,
                "in_service": dcs.in_service,
                "setpoints": {name: settings.setpoints[name].from_raw(raw) for name, raw in dcs.setpoints.items()},
                "values": dcs.plant.process.model.shown(dcs.plant.process.values)
                | dcs.plant.schedule.values(dcs.plant.time),
            }
        )
