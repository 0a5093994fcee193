"""The order of the daemon's reads and writes, with the emulated DCS in this process."""

import asyncio
import math
import time
from contextlib import closing

from support.mixer import mixer

from plant_emulator import truth
from plant_emulator.dcs import Dcs
from supervisor.cycle.state import Scan
from supervisor.journal.writer import Journal
from supervisor.service import runner
from supervisor.service.engine import Engine
from supervisor.settings.load import load


class DirectLink:
    """Notes what `enable` had last read as, at each write of a set-point."""

    def __init__(self, dcs):
        self.dcs, self.told, self.told_at_writes = dcs, None, []

    def conditions(self):
        return []

    async def read(self, keys=None):
        self.told = self.dcs.read("enable").value
        return Scan({key: self.dcs.read(key) for key in keys or self.dcs.tags})

    async def write(self, values, session):
        self.told_at_writes += [self.told for key in values if key.startswith("setpoint")]
        return {key: self.dcs.write(key, value) for key, value in values.items()}


def test_no_write_follows_a_read_that_showed_enable_off(tmp_path, monkeypatch):
    """The first moves are made while the handshake is also read between cycles. Here the operator acts during one."""
    monkeypatch.setattr(runner, "STALE_CHECK", math.inf)  # the third read would hide the fault
    setup = load(mixer(tmp_path))
    _, script = setup.scenario(None)
    link = DirectLink(Dcs(setup, script, truth.start(setup, script)))

    class SlowJournal(Journal):
        def record(self, decision, *rest):
            if decision.writes:
                link.dcs.write("enable", False)
                time.sleep(3 * runner.GLANCE_EVERY)
            return super().record(decision, *rest)

    async def scene(journal):
        engine = Engine(setup, lambda note: None)
        await engine.start()
        daemon = runner.Runner(engine, link, journal, speed=1.0)
        watching = asyncio.create_task(daemon.watch())
        try:
            while not link.told_at_writes:
                await daemon.cycle(asyncio.Event())
            assert engine.cycle.watchful(daemon.state)
        finally:
            watching.cancel()
            await engine.stop()

    with closing(SlowJournal(tmp_path / "state", setup.settings.journal)) as journal:
        asyncio.run(scene(journal))
    assert link.told_at_writes == [True, True]
