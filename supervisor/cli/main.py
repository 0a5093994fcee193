"""The `rto-supervisor` program."""

import pkgutil
from importlib import import_module

from supervisor.cli import commands
from supervisor.cli.app import app
from supervisor.cli.common import launch


def main() -> None:
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}")
    launch(app)
