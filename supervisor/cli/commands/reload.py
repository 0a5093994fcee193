"""`reload`: have the running daemon read its files again, and say whether it took them."""

import os
import signal
from contextlib import suppress

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show
from supervisor.errors import InputError


@app.command()
def reload(config: Config, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Send the daemon SIGHUP, and wait until the new settings are in force. Exits with 2 if it refuses them."""
    from supervisor.service.reload import request_reload
    from supervisor.settings.load import load

    try:
        folder = load(config, overrides or ()).state_dir
    except InputError:
        # systemd names the daemon, which can then put the refusal in its own log and status line too.
        with suppress(KeyError, ValueError, OSError):
            os.kill(int(os.environ["MAINPID"]), signal.SIGHUP)
        raise
    request_reload(folder)
    if as_json:
        emit({"status": "reloaded"})
    else:
        show("The new settings are in force.")
