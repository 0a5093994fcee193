"""Does `replay` grow linearly in time, and stay flat in memory?

    python benchmarks/replay.py [--samples 1000000 10000000] [--layouts wide grouped]

Runs the real command on generated exports of the Williams-Otto reactor: seven tags, each logged every second, and
a cycle every five minutes, so that samples and cycles grow together. `wide` has a column per tag, oldest first.
`grouped` has a row per tag and a quality, one tag after another and newest first, so nothing is in the order needed.
Ten million samples take up to 1.5 GB in the temporary folder. Exits with 1 if the growth is beyond its bounds.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

TAGS = {"Fa": 1.83, "XA": 0.087, "XB": 0.39, "XC": 0.015, "XE": 0.29, "XG": 0.108, "XP": 0.11}
PERIOD = 300
MOST_TIME = 1.5  # per sample, over that of the smallest file
MOST_MEMORY = 1.15


def stamp(second: int) -> str:
    return str(datetime(2025, 1, 1) + timedelta(seconds=second))


def value(tag: str, second: int) -> str:
    return f"{TAGS[tag] * (1 + 0.05 * math.sin(second / 5000)):.5f}"


def wide(seconds: int) -> Iterator[str]:
    yield f"time,{','.join(TAGS)}\n"
    for second in range(seconds):
        yield f"{stamp(second)},{','.join(value(tag, second) for tag in TAGS)}\n"


def grouped(seconds: int) -> Iterator[str]:
    yield "Tag;Time;Value;Quality\n"
    for tag in TAGS:
        for second in reversed(range(seconds)):
            yield f"{tag};{stamp(second)};{value(tag, second).replace('.', ',')};192\n"


LAYOUTS = {"wide": wide, "grouped": grouped}


def measure(layout: str, samples: int) -> tuple[int, float, float]:
    """(cycles, CPU seconds, peak resident MB) of the whole command."""
    seconds = math.ceil(samples / len(TAGS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "export.csv"
        with path.open("w") as file:
            file.writelines(LAYOUTS[layout](seconds))
        options = ["--json", f"--set=supervisor.period={PERIOD}"]
        command = [sys.executable, "-m", "supervisor", "replay", "williams-otto", str(path), *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            result = json.load(child.stdout)
            usage = os.wait4(child.pid, 0)[2]
    if result.get("samples") != {tag: {"good": seconds, "bad": 0} for tag in TAGS} or result["holds"]:
        sys.exit(f"the replay went wrong: {result}")
    return result["cycles"], usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    arguments = parser.parse_args()
    sizes, within = sorted(arguments.samples), True
    print(f"{'layout':8}{'samples':>12}{'cycles':>8}{'CPU s':>8}{'peak MB':>9}{'time':>8}{'memory':>8}")
    for layout in arguments.layouts:
        smallest = None
        for samples in sizes:
            cycles, seconds, memory = measure(layout, samples)
            smallest = smallest or (seconds, memory)
            slower, larger = seconds / smallest[0], memory / smallest[1]
            within &= slower <= MOST_TIME * samples / sizes[0] and larger <= MOST_MEMORY
            figures = f"{samples:12,}{cycles:8,}{seconds:8.1f}{memory:9.0f}{slower:7.1f}x{larger:7.2f}x"
            print(f"{layout:8}{figures}", flush=True)
    sys.exit(0 if within else "the growth is beyond its bounds")


if __name__ == "__main__":
    main()
