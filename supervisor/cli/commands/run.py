"""`run`: the daemon."""

import asyncio
import os
import signal

from supervisor.cli.app import app
from supervisor.cli.common import Config, Overrides, Speed
from supervisor.errors import SupervisorError


@app.command()
def run(config: Config, speed: Speed = 1.0, overrides: Overrides = None) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads the settings.

    --speed is for rehearsals: give the emulator the same one.
    """
    # Until the event loop takes the signals over, there is nothing to stop cleanly or to reload.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from supervisor.monitor.logs import failure_logged
    from supervisor.service import systemd
    from supervisor.service.daemon import Daemon
    from supervisor.settings.load import load

    async def serve() -> None:
        daemon.handle_signals()
        await daemon.run()

    with failure_logged():
        try:
            daemon = Daemon(lambda: load(config, overrides or ()), speed)
            asyncio.run(serve())
        except SupervisorError as error:
            systemd.notify(STATUS=f"failed: {error}")
            raise
