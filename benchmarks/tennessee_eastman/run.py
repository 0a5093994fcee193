"""From a step test of the Tennessee Eastman plant, through `identify`, to the real daemon over OPC UA.

The plant is tep-studio's. Its C model is passed on for research and education only, so it is installed in a throwaway
environment, or in `--environment`, which is kept. Installing it needs a C compiler.
"""

import argparse
import json
import re
import socket
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
SUPERVISOR = [sys.executable, "-m", "supervisor"]
PRESSURE_LIMIT = 2800.0  # kPa
HOURS, LAST = 40, 15  # in closed loop; and those at the end over which it is judged, when the purge has settled
MOVE_HOURS = 10  # for a set-point to cross its range, as in the test
MOST_COST, MOST_EXCESS = 140.0, 5.0  # $/h, and kPa over the limit
KEPT = {"product": 0.01, "G": 0.02}  # the share by which each may differ from before


def install(folder):
    if not (folder / "bin/python").exists():
        venv.create(folder, with_pip=True)
    pip = [
        folder / "bin/python",
        "-m",
        "pip",
        "install",
        "--quiet",
        "--constraint",
        HERE.parents[1] / "constraints.txt",
    ]
    subprocess.run([*pip, "tep-studio==0.2.0", "asyncua"], check=True)
    return [folder / "bin/python", HERE / "plant.py"]


def identify(folder):
    columns = "--inputs=P,L,T,steam", "--outputs=cost,pressure"
    command = [*SUPERVISOR, "identify", folder / "test.csv", *columns, "--output", folder, "--json"]
    for channel in json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["channels"]:
        if channel["output"] == "cost" and channel["gain"]:
            verdict = "trusted" if channel["trusted"] else "left out"
            print(f"  cost/{channel['input']}: {channel['gain']:.3g} +- {channel['gain_error']:.2g}, {verdict}")


def fill_in(folder):
    """What is left to the engineer: the objective, the limits and the pace. Returns those that are settings."""
    model = folder / "model.py"
    model.write_text(re.sub(r"m\.minimize\(.*", 'm.minimize(m["cost"], unit="$/h", per="h")', model.read_text()))
    settings = (folder / "settings.toml").read_text()
    period = float(re.search(r"period = (\S+)", settings)[1])
    ranges = {"P": 100, "L": 10, "T": 2, "steam": 22}
    moved = [name for name in ranges if f"[setpoints.{name}]" in settings]
    return [
        f"plant.limits.pressure.max={PRESSURE_LIMIT}",
        f"plant.limits.P.max={PRESSURE_LIMIT}",
        *(f"setpoints.{name}.max_step={ranges[name] * period / 3600 / MOVE_HOURS}" for name in moved),
    ]


def close_the_loop(plant, seed, folder, settings, speed):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = [*settings, f"opcua.url=opc.tcp://127.0.0.1:{port}", f"supervisor.state_dir={folder / 'state'}"]
    options = [f"--speed={speed}", "--set=supervisor.mode=closed-loop", *(f"--set={one}" for one in settings)]
    serve = [*plant, "serve", *map(str, (seed, folder / "run.csv", port, speed, HOURS))]
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as server, (folder / "daemon.log").open("w") as log:
        server.stdout.readline()
        with subprocess.Popen([*SUPERVISOR, "run", folder / "settings.toml", *options], stderr=log) as daemon:
            try:
                status = server.wait(120 + 3 * HOURS * 3600 / speed)
            finally:
                server.terminate()
                daemon.terminate()
    if status:
        sys.exit(f"seed {seed}: the plant stopped")


def passes(folder):
    test, run = (np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("test.csv", "run.csv"))
    time = run.dtype.names[0]
    before, after = test[test[time] < 10], run[run[time] >= HOURS - LAST]
    for name in ("cost", "pressure", "product", "G", "P", "L", "T", "steam"):
        print(f"  {name}: {before[name].mean():.5g} before, {after[name].mean():.5g} after")
    excess = run["peak"].max() - PRESSURE_LIMIT
    print(f"  the pressure's peak is {excess:+.1f} kPa from its limit", flush=True)
    kept = all(abs(after[name].mean() / before[name].mean() - 1) <= most for name, most in KEPT.items())
    return kept and after["cost"].mean() <= MOST_COST and excess <= MOST_EXCESS


def main(scratch):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default=scratch / "environment")
    parser.add_argument("--keep", type=Path, default=scratch, help="a folder for each seed's records, model and log")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--speed", type=int, default=1500, help="plant seconds per second")
    options = parser.parse_args()
    plant, missed = install(options.environment), []
    for seed in options.seeds:
        print(f"seed {seed}", flush=True)
        (folder := options.keep.resolve() / f"seed-{seed}").mkdir(parents=True)
        subprocess.run([*plant, "test", str(seed), folder / "test.csv"], check=True)
        identify(folder)
        close_the_loop(plant, 100 + seed, folder, fill_in(folder), options.speed)
        missed += [] if passes(folder) else [seed]
    if missed:
        sys.exit(f"the targets are missed on the seeds {missed}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as throwaway:
        main(Path(throwaway))
