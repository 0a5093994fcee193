"""tep-studio's Tennessee Eastman plant under its own regulatory loops: a step test of it, or an OPC UA server.

    plant.py test SEED FILE
    plant.py serve SEED FILE PORT SPEED HOURS

Either writes FILE, with a row every six minutes. It runs where tep-studio is installed, and knows nothing of the
supervisor.
"""

import asyncio
import csv
import sys
import time
from dataclasses import replace

import numpy as np
from asyncua import Server, ua
from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess
from tep_studio.simulation.schema import TEP_SCHEMA

SCAN = 0.002  # hours between two executions of the regulatory loops
ROW = 0.1  # hours
SETTLING = 15.0  # hours before anything is recorded, since the loops do not start quite at rest
BASE = {"P": 2705.0, "L": 75.0, "T": 120.4, "steam": 47.446}  # reactor pressure, level and temperature; steam valve
OTHER_END = {"P": 2780.0, "L": 65.0, "T": 122.4, "steam": 25.0}
MEASURED = {"pressure": "reactor_pressure", "product": "stripper_underflow", "G": "stripper_underflow_G_concentration"}
HOLD = (18.0, 30.0)  # hours from one move to the next
RAMP = 10.0  # hours that a move takes: a quicker one shuts the purge, and the plant is then far from linear
ORDER = ["T", "P", "steam", "L", "T", "steam", "P", "L"] * 2


class Plant:
    def __init__(self, seed):
        self.process, self.loops = TennesseeEastmanProcess(solver_method="Euler"), RickerMultiLoopController()
        self.readings, _ = self.process.reset(seed=1431655765.0 + 2 * seed)
        self.loops.reset(self.readings)
        self.steam = TEP_SCHEMA.index("manipulated_variables", "stripper_steam_valve")
        self.slots = {name: TEP_SCHEMA.index("measurements", tag) for name, tag in MEASURED.items()}
        for _ in range(round(SETTLING / ROW)):
            self.advance(BASE)

    def advance(self, setpoints):
        """One row's time. Returns the means over it, as a historian keeps them, and the pressure's peak."""
        targets = {"reactor_pressure": setpoints["P"], "reactor_level": setpoints["L"]}
        self.loops.setpoints = replace(self.loops.setpoints, reactor_temperature=setpoints["T"], **targets)
        scans = []
        for _ in range(round(ROW / SCAN)):
            valves, _ = self.loops.compute_action(self.readings, time=self.process.time)
            valves[self.steam] = setpoints["steam"]
            result = self.process.advance(valves, control_interval=SCAN)
            if result.shutdown_status["terminated"]:
                sys.exit(f"the plant tripped at {self.process.time:.1f} h: {result.shutdown_status}")
            self.readings = result.measurements
            cost = result.objective_terms["operating_cost_measured_per_hour"]
            scans.append([cost, *self.readings[list(self.slots.values())]])
        means = dict(zip(["cost", *MEASURED], np.mean(scans, axis=0).tolist(), strict=True))
        return means | {"peak": float(np.max(scans, axis=0)[1])}


def rows(file):
    writer = csv.DictWriter(file, ["Time [h]", *BASE, "cost", *MEASURED, "peak"])
    writer.writeheader()
    return lambda count, values: writer.writerow({"Time [h]": round(count * ROW, 6), **values})


def step_test(plant, write):
    """One set-point at a time goes to the other end of its range. The holds differ, or a move could pass for a late
    answer to the one before."""
    holds = np.random.default_rng(0).uniform(*HOLD, len(ORDER)).round()
    starts = RAMP + np.cumsum(holds) - holds
    readings = plant.advance(BASE)
    for count in range(round((RAMP + holds.sum()) / ROW)):
        shares, setpoints = np.clip(((count + 1) * ROW - starts) / RAMP, 0, 1), {}
        for name, base in BASE.items():
            moves = shares[np.equal(ORDER, name)]
            setpoints[name] = round(base + (OTHER_END[name] - base) * float(moves[::2].sum() - moves[1::2].sum()), 6)
        write(count, setpoints | readings)
        readings = plant.advance(setpoints)


async def serve(plant, write, port, speed, hours):
    """The clock starts with the supervisor's first heartbeat."""
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space, readings, tags = await server.register_namespace("urn:plant"), plant.advance(BASE), {}
    for name, value in {**BASE, **readings, "RTO.Enable": True, "RTO.Heartbeat": 0}.items():
        tags[name] = await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)
        await tags[name].set_writable(name not in readings)
    async with server:
        print("ready", flush=True)
        while not await tags["RTO.Heartbeat"].read_value():  # noqa: ASYNC110 (the tag is all that there is to watch)
            await asyncio.sleep(0.05)
        start = time.monotonic()
        for count in range(round(hours / ROW)):
            setpoints = {name: await tags[name].read_value() for name in BASE}
            write(count, setpoints | readings)
            readings = await asyncio.to_thread(plant.advance, setpoints)
            await asyncio.sleep(start + (count + 1) * ROW * 3600 / speed - time.monotonic())
            for name, value in readings.items():
                await tags[name].write_value(value)


if __name__ == "__main__":
    task, seed, path, *numbers = sys.argv[1:]
    with open(path, "w", newline="") as record:  # noqa: PTH123
        arguments = Plant(int(seed)), rows(record)
        step_test(*arguments) if task == "test" else asyncio.run(serve(*arguments, *map(int, numbers)))
