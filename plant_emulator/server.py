"""The emulated DCS as an OPC UA server, on the wall clock."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from asyncua import Server
from asyncua.common.callback import CallbackType

from plant_emulator.access import Access
from plant_emulator.dcs import Dcs
from plant_emulator.nodes import Nodes
from supervisor.errors import InputError, NoResult
from supervisor.settings.tables.tags import Tag

TICK = 0.25  # wall seconds between reports; reads and writes bring the plant up to date themselves


class PlantServer:
    """The emulated control system behind an OPC UA server.

    `report` gets a dictionary for each happening: `ready`, `sample` and `write`.
    """

    def __init__(self, dcs: Dcs, speed: float, until: float, report: Callable[[dict[str, Any]], None]) -> None:
        self._dcs, self._speed, self._until, self._report = dcs, speed, until, report
        self._access = Access(dcs.setup)
        self._nodes = Nodes(dcs, speed, self._catch_up, self._write)
        self._started: float | None = None
        self._failure: NoResult | None = None
        self._server: Server | None = None
        self._starts = 0

    def start_clock(self) -> None:
        if self._started is None:
            self._started = time.monotonic()

    async def open(self, host: str, port: int) -> None:
        server = Server(user_manager=self._access)
        await server.init()
        server.set_server_name("plant-emulator")
        address = f"[{host}]" if ":" in host else host
        server.set_endpoint(f"opc.tcp://{address}:{port}")
        await self._access.guard(server)
        await self._nodes.install(server, spare_namespaces=self._starts)
        for moment in (CallbackType.PreRead, CallbackType.PreWrite):
            server.subscribe_server_callback(moment, self._travel)
        try:
            await server.start()
        except OSError as error:
            raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
        self._server, self._starts = server, self._starts + 1
        self._address = (host, server.bserver.port)
        self._report(
            {
                "event": "ready",
                "url": f"opc.tcp://{address}:{server.bserver.port}",
                "thumbprint": self._access.thumbprint,
            }
        )

    async def run(self) -> None:
        """Until the plant's time is up."""
        while True:
            self._catch_up()
            if self._failure:
                raise self._failure
            if self._dcs.fault("restart"):
                await self.close()
            elif self._server is None:
                await self.open(*self._address)
            else:
                await self._nodes.publish()
            self._sample()
            if self._dcs.plant.time >= self._until:
                return
            await asyncio.sleep(min(TICK, (self._until - self._dcs.plant.time) / self._speed))

    async def close(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            await server.stop()

    def _catch_up(self) -> None:
        now = 0.0 if self._started is None else (time.monotonic() - self._started) * self._speed
        try:
            self._dcs.run_to(min(now, self._until))
        except NoResult as error:
            self._failure = self._failure or error

    async def _travel(self, event: Any, _: Any) -> None:
        """A request on a faulty link is delayed, not lost: a write may land after its sender gave up."""
        if event.is_external:
            if slow := self._dcs.fault("slow-link"):
                await asyncio.sleep(slow.value or 0.0)
            while self._dcs.fault("silent-link") and self._server is not None:  # noqa: ASYNC110 (plant time has no event)
                await asyncio.sleep(0.02)
            self._nodes.attend(event.user)

    def _write(self, tag: Tag, value: Any) -> str:
        dcs = self._dcs
        before, enabled = dcs.read(tag.key).value, dcs.read("enable").value if "enable" in dcs.tags else None
        status = dcs.write(tag.key, value)
        seen = {
            "role": tag.role,
            "name": tag.name,
            "value": value,
            "before": before,
            "enabled": enabled,
            "status": status,
        }
        if tag.role == "setpoint":
            # The operator can always act between a read and a write; a writer answers for what it was told.
            told = self._nodes.served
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
