"""Real daemons against the real emulator, with the mixer as their plant."""

import asyncio
from collections import Counter

import psutil
from asyncua import Client, ua

from support import Daemon, Emulator, wait_for
from support.mixer import journal_writes, mixer, safe_writes


class Site:
    """An emulator and its daemons. Plant time stands still until `start` has seen the first write."""

    def __init__(self, folder, stack):
        self.folder, self.config, self.state, self._stack = folder, mixer(folder), folder / "state", stack

    def start(self, *overrides, **options):
        self.emulator = self._stack.enter_context(Emulator(self.config, *overrides))
        self.daemon = self.another(self.state, *overrides, **options)
        self.writing()
        self.emulator.go()
        return self.daemon

    def another(self, state, *overrides, **options):
        return self._stack.enter_context(Daemon(self.config, self.emulator.url, state, *overrides, **options))

    def writing(self):
        """Wait for a set-point write from now on."""
        return self.emulator.expect("write", role="setpoint", after=len(self.emulator.events))

    def holds(self, text, daemon=None):
        return (daemon or self.daemon).expect("cycle", lambda one: text in one["message"], mode="holding")

    def cycles(self, count):
        mark = len(self.daemon.events)
        wait_for(lambda: len(self.daemon.all("cycle", mark)) >= count, self.daemon.tail)
        return self.daemon.all("cycle", mark)

    def samples(self, count):
        """The emulator reports four times a second."""
        mark = len(self.emulator.events)
        wait_for(lambda: len(self.emulator.all("sample", mark)) >= count)

    def between(self, start, end):
        return [write for write in safe_writes(self.emulator) if start <= write["time"] < end]

    def worker(self):
        (child,) = psutil.Process(self.daemon.pid).children()
        return child

    def operate(self, name, value, kind):
        async def write():
            async with Client(self.emulator.url, timeout=30, watchdog_intervall=30) as client:
                node = client.get_node(ua.NodeId(name, await client.get_namespace_index("urn:site")))
                await node.write_value(ua.Variant(value, ua.VariantType[kind]))

        asyncio.run(write())

    def during_a_solve(self, act):
        """Freeze the worker until a cycle is waiting on it, act, and let it go on."""
        worker = self.worker()
        worker.suspend()
        self.samples(3)
        act()
        mark = len(self.emulator.events)
        worker.resume()
        return mark

    def all_journalled(self):
        seen = Counter((write["name"], write["value"]) for write in safe_writes(self.emulator))
        assert seen
        assert not seen - Counter((write["name"], write["raw"]) for write in journal_writes(self.state))
