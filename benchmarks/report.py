"""`report` against `export` of the same readings, as whole commands on a long journal. The argument is its days.

The journal repeats one period of the Williams-Otto reactor's `wave`, with a cycle a minute.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
from contextlib import closing
from itertools import cycle
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support import ENV, command, simulate

from supervisor.journal.codec import encode
from supervisor.journal.record import describe_cycle, describe_run
from supervisor.journal.schema import open_to_write
from supervisor.settings.load import load

PERIOD, WAVE = 60, 100  # seconds, and cycles
SETTINGS = [f"supervisor.period={PERIOD}", "supervisor.mode=closed-loop"]
BEGAN = 1.7e9
REPEATS = 3


def write_journal(folder, cycles):
    recorded = []

    def watch(dcs, decision):
        readings = {key: dcs.read(key) for key in dcs.tags}
        recorded.append((decision, encode(describe_cycle(decision, readings, None))))

    simulate("williams-otto", "rte", *SETTINGS, scenario="wave", until=2 * WAVE * PERIOD, watch=watch)
    with closing(open_to_write(folder)) as database, database:
        run = encode(describe_run(load("williams-otto", SETTINGS), 1.0))
        database.execute("INSERT INTO runs VALUES (1, ?, ?)", (BEGAN, run))
        for number, (decision, record) in zip(range(1, cycles + 1), cycle(recorded[WAVE:])):
            wall = BEGAN + number * PERIOD
            row = number, wall, number * PERIOD, decision.mode, decision.cause, decision.reason, record
            database.execute("INSERT INTO cycles VALUES (?, 1, ?, ?, ?, ?, ?, ?)", row)
            database.executemany(
                "INSERT INTO writes VALUES (?, 1, ?, ?, ?, ?, ?, ?, 'confirmed', 'Good', NULL)",
                [(number, number, wall, write.name, write.value, write.before, write.raw) for write in decision.writes],
            )


def cpu_seconds(folder, name, *flags):
    sets = [f"--set={setting}" for setting in (*SETTINGS, f"supervisor.state_dir={folder}")]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    arguments = command("rto-supervisor", name, "williams-otto", *flags, *sets)
    subprocess.run(arguments, env=ENV, cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main(folder, days):
    write_journal(folder, cycles := int(days * 86400 / PERIOD))
    runs = [(cpu_seconds(folder, "report"), cpu_seconds(folder, "export", "--rows=readings")) for _ in range(REPEATS)]
    report, export = map(statistics.median, zip(*runs, strict=True))
    print(f"{cycles:,} cycles: report {report:.1f} s, export {export:.1f} s of CPU", end="; ")
    print(f"{report / export:.2f} times as long (target: at most 1)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), float(sys.argv[1]) if len(sys.argv) > 1 else 90)
