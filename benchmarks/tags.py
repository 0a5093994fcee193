"""1,000 tags from the emulator into checked readings, against a bare asyncua batch read of the same nodes."""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

from asyncua import ua

from supervisor.cycle.observe import Observer
from supervisor.cycle.state import Scan, State
from supervisor.monitor.logs import silence_libraries
from supervisor.opcua.security import Security
from supervisor.opcua.session import connect
from supervisor.opcua.tagmap import TagMap
from supervisor.settings.load import load

TAGS, ROUNDS = 1000, 60
MODEL = f"""
from supervisor import Model
def build():
    m = Model("tags")
    m.maximize(m.input("u", 1, min=0, max=2) + sum(m.disturbance(f"d{{i}}", i) for i in range({TAGS - 1})))
    return m
"""
SETTINGS = """
plant.model = "tags.py"
supervisor.period = 1000
opcua = { security = "none", timeout = 30 }
setpoints.u = { node = "ns=2;s=u", max_step = 1 }
[measurements]
""" + "".join(f'd{i} = {{ node = "ns=2;s=d{i}", min = -1, max = 1e6 }}\n' for i in range(TAGS - 1))


async def measure(setup):
    observe, times = Observer(setup, handshake=False), {"ours": [], "bare": []}
    async with connect(Security(setup.settings.opcua)) as session:
        tags = TagMap(session, setup.settings)
        await tags.examine()
        nodes = [ua.NodeId.from_string(tag.node) for tag in setup.settings.tags()]

        async def ours():
            return list(observe(State(), Scan(await tags.read()), 0.0).measured.values())

        async def bare():
            return await session.client.uaclient.read_attributes(nodes, ua.AttributeIds.Value)

        assert await ours() == [data.Value.Value for data in (await bare())[:-1]]
        for _ in range(ROUNDS):
            for work in (ours, bare):
                wall, cpu = time.perf_counter(), time.process_time()
                await work()
                times[work.__name__].append((time.perf_counter() - wall, time.process_time() - cpu))
    for column, clock in enumerate(("elapsed", "the client's CPU alone")):
        mine, theirs = (statistics.median(one[column] for one in times[name]) for name in ("ours", "bare"))
        print(
            f"{TAGS} tags, {clock}: {1e3 * mine:.3g} ms; bare asyncua: {1e3 * theirs:.3g} ms; "
            f"{mine / theirs:.2f} times as long (target 1.3)"
        )


async def main(folder):
    silence_libraries()
    (folder / "tags.py").write_text(MODEL)
    (folder / "tags.toml").write_text(SETTINGS)
    command = [sys.executable, "-m", "plant_emulator", "serve", folder / "tags.toml", "--piloted", "--port=0"]
    emulator = await asyncio.create_subprocess_exec(
        *command, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
    )
    try:
        url = json.loads(await emulator.stdout.readline())["url"]
        draining = asyncio.create_task(emulator.stdout.read())
        await measure(load(folder / "tags.toml", [f"opcua.url={url}"]))
    finally:
        emulator.stdin.close()
    await asyncio.gather(draining, emulator.wait())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch)))
