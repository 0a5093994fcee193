"""The status page, the metrics and the health check: read-only, on a thread and event loop of their own."""

import asyncio
import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from supervisor.errors import SupervisorError
from supervisor.monitor.live_state import LiveState, View
from supervisor.monitor.metrics import Metrics
from supervisor.monitor.page import page
from supervisor.presentation.document import asset_path
from supervisor.presentation.formats import plain

MOST_CONNECTIONS = 64  # then the oldest is closed: idle clients must not use up the daemon's file descriptors
EFFORT = 0.05  # the largest share of its time that the process spends building any one answer anew
PAUSE = 0.01  # wall seconds between requests, of all clients together
PIECE = 65536  # bytes
KINDS = {"html": "text/html; charset=utf-8", "css": "text/css", "js": "text/javascript; charset=utf-8"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Server:
    """The HTTP server of the status page, `/metrics` and `/health`.

    Listens from the moment that it is made, until `close`.
    """

    def __init__(self, live_state: LiveState, bind: str, port: int) -> None:
        self._live_state, self._local = live_state, ip_address(bind).is_loopback
        family, host = (socket.AF_INET6, f"[{bind}]") if ":" in bind else (socket.AF_INET, bind)
        try:
            self._socket = socket.create_server((bind, port), family=family)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise SupervisorError(f"monitor.port: cannot serve the status page on {host}:{port}: {reason}") from None
        self.url = f"http://{host}:{self._socket.getsockname()[1]}/"
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="page", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(5)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        handlers = runner.server
        assert handlers is not None

        def drop(keep: int) -> None:
            for old in handlers.connections[: -keep or None]:
                if old.transport is not None:
                    old.transport.abort()

        def accept() -> web.RequestHandler:
            drop(MOST_CONNECTIONS - 1)
            return handlers()

        listener = await self._loop.create_server(accept, sock=self._socket, backlog=16)
        await self._closing.wait()
        listener.close()
        drop(0)
        await runner.cleanup()

    def _application(self) -> web.Application:
        turn = asyncio.Lock()

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(HEADERS)

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            async with turn:
                await asyncio.sleep(PAUSE)
            if self._local and not _names_this_machine(request.host):
                raise web.HTTPForbidden(text="On loopback, ask for this page as localhost or by IP address.")
            return await handler(request)

        application = web.Application(middlewares=[guard])
        application.on_response_prepare.append(add_headers)
        application.router.add_get("/", _file("page.html"))
        for name in ("style.css", "plotly.js", "plots.js", "page.js"):
            application.router.add_get(f"/{name}", _file(name))
        application.router.add_get("/page.json", self._rationed(lambda view: _json(page(view)), "application/json"))
        metrics = self._rationed(lambda view: Metrics(view).text(), "text/plain; version=0.0.4; charset=utf-8")
        application.router.add_get("/metrics", metrics)
        application.router.add_get("/health", self._health)
        return application

    async def _health(self, _: web.Request) -> web.Response:
        status = self._live_state.view().status()
        return web.Response(
            body=_json(status.public()), status=200 if status.healthy else 503, content_type="application/json"
        )

    def _rationed(self, build: Callable[[View], bytes], kind: str) -> Handler:
        """However many clients ask, the cycles keep the interpreter nearly to themselves."""
        body, fresh_until = b"", 0.0

        async def answer(_: web.Request) -> web.Response:
            nonlocal body, fresh_until
            if time.monotonic() >= fresh_until:
                began = time.thread_time()
                body = build(self._live_state.view())
                fresh_until = time.monotonic() + min((time.thread_time() - began) / EFFORT, 5.0)
            return web.Response(body=body, headers={"Content-Type": kind})

        return answer


def _file(name: str) -> Handler:
    """In pieces, so that a client that does not read ties up little. (Asyncio's sendfile cannot be aborted.)"""
    data = memoryview(asset_path(name).read_bytes())

    async def answer(request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": KINDS[name.rpartition(".")[2]]})
        response.content_length = len(data)
        with suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, len(data) if request.method == "GET" else 0, PIECE):
                await response.write(data[start : start + PIECE])
        return response

    return answer


def _json(value: Any) -> bytes:
    return json.dumps(plain(value), separators=(",", ":")).encode()


def _names_this_machine(host: str) -> bool:
    """Any other name may be a web site's own, pointed at loopback so that its scripts can read the plant's data."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or bool(ip_address(name))
    except ValueError:
        return False
