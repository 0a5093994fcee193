"""RTE and D-RTO at about 200 and 2,000 equations: python benchmarks/size.py [rte] [drto].

Each case runs the real daemon against the emulator over OPC UA. Times are the CPU of the daemon and its workers.
"""

import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import psutil

CYCLES = 20
CASES = {  # tanks, set-points and measurements
    "rte": [(40, 5, 3), (400, 5, 3), (400, 5, 50), (50, 50, 3), (400, 50, 3)],
    "drto": [(40, 5, 3), (400, 5, 3)],
}
SETTINGS = """
plant = {{ model = {model!r}, options = {{ tanks = {tanks}, setpoints = {setpoints} }} }}
opcua = {{ security = "none", timeout = 60 }}
handshake = {{ enable = "ns=2;s=enable", heartbeat = "ns=2;s=heartbeat" }}
drto = {{ horizon = 900, intervals = 10 }}
emulator.scenarios.wave = {{ duration = 6000, changes = [{{ name = "Fa", amplitude = 0.1, period = 6000 }}] }}
[supervisor]
mode = "closed-loop"
strategy = "{strategy}"
period = 30
deadline = 600
shed_after = 1e6
state_dir = "state"
[setpoints]
u0 = {{ node = "ns=2;s=u0", max_step = 0.1 }}
"""


def usage(daemon):
    """(CPU seconds of the daemon, of its first worker, of its second; the sum of their peak megabytes)."""
    family = [daemon, *sorted(daemon.children(), key=psutil.Process.create_time)]
    peaks = (Path(f"/proc/{one.pid}/status").read_text().partition("VmHWM:")[2].split()[0] for one in family)
    return *[*(sum(one.cpu_times()[:2]) for one in family), 0.0][:3], sum(map(int, peaks)) / 1e3


def journal_kilobytes(folder):
    with closing(sqlite3.connect(folder / "state/journal.sqlite")) as journal:
        return (
            journal.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()[0]
            / 1e3
        )


def measure(folder, strategy, tanks, setpoints, measurements):
    config, model = folder / "train.toml", str(Path(__file__).with_name("_train.py"))
    zones = "".join(f'u{zone} = {{ node = "ns=2;s=u{zone}", max_step = 1 }}\n' for zone in range(1, setpoints))
    along = (f"X{'ABCGP'[at % 5]}{at * tanks // measurements}" for at in range(measurements - 3))
    tags = "".join(f'{name} = {{ node = "ns=2;s={name}" }}\n' for name in ("Fa", "G", "P", *along))
    settings = SETTINGS.format(model=model, tanks=tanks, setpoints=setpoints, strategy=strategy)
    config.write_text(f"{settings}{zones}[measurements]\n{tags}")
    speed = f"--speed={60 if strategy == 'rte' else 12}"
    serve = [sys.executable, "-m", "plant_emulator", "serve", config, "--piloted", "--port=0", speed]
    with subprocess.Popen(serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as emulator:
        url = json.loads(emulator.stdout.readline())["url"]
        run = [sys.executable, "-m", "supervisor", "run", config, f"--set=opcua.url={url}", speed]
        with (
            subprocess.Popen(["cat"], stdin=emulator.stdout, stdout=subprocess.DEVNULL),
            psutil.Popen(run, stderr=subprocess.PIPE, text=True) as daemon,
        ):
            try:
                return follow(daemon, emulator, folder)
            finally:
                daemon.terminate()
                daemon.communicate()
                emulator.stdin.close()


def follow(daemon, emulator, folder):
    marks, active, slowest = {}, 0, 0.0
    for line in daemon.stderr:
        event = json.loads(line)
        if event["event"] == "failed":
            sys.exit(event["message"])
        if event["event"] == "started":
            marks["built"] = usage(daemon)
        elif event["event"] == "cycle" and event["mode"] == "active":
            active += 1
            if active == 1:
                print("go", file=emulator.stdin, flush=True)
            elif active == 3:
                marks["warm"], marks["journal"] = usage(daemon), journal_kilobytes(folder)
            elif active > 3:
                slowest = max(slowest, event["seconds"])
            if active == 3 + CYCLES:
                end = usage(daemon)
                return {
                    "start-up, s": sum(marks["built"][:3]),
                    "first plan, s": marks["warm"][2] - marks["built"][2],
                    "cycle, ms": 1e3 * (sum(end[:2]) - sum(marks["warm"][:2])) / CYCLES,
                    "slowest cycle, elapsed ms": 1e3 * slowest,
                    "peak memory, MB": end[3],
                    "journal, kB a cycle": (journal_kilobytes(folder) - marks["journal"]) / CYCLES,
                }
    sys.exit("the daemon ended early")


def main(strategies):
    for strategy in strategies:
        small = {}
        for tanks, setpoints, measurements in CASES[strategy]:
            with tempfile.TemporaryDirectory() as scratch:
                found = measure(Path(scratch), strategy, tanks, setpoints, measurements)
            base = small.setdefault(setpoints, found)
            cells = (
                f"{name} {value:.3g}" + ("" if base is found else f" (x{value / base[name]:.1f})")
                for name, value in found.items()
                if base[name]
            )
            case = f"{strategy}, {5 * tanks} equations, {setpoints} set-points, {measurements} measurements"
            print(f"{case}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
