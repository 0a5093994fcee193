"""The Williams-Otto daemon over OPC UA on loopback, under seeded random faults: python tests/soak.py --cycles N."""

import argparse
import json
import math
import random
import resource
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from support import Daemon, Emulator, wait_for

from supervisor.journal.reader import read_journal
from supervisor.settings.load import bundled_examples, load

SPEED = 320  # 80 cycles a second, if the machine can
JOURNAL_MEGABYTES = 5
SETTINGS = [f"journal.max_megabytes={JOURNAL_MEGABYTES}", "supervisor.shed_after=1200", "opcua.timeout=1"]
BRIEF = [
    "bad",
    "uncertain",
    "nan",
    "frozen",
    "switch-off",
    "bad-enable",
    "refuse",
    "ignore",
    "clamp",
    "operator-setpoint",
]


def scenario(rng, seconds):
    """One fault at a time, in plant seconds. After each, the operator clears any shed."""
    faults, at = [], 400.0
    while at < seconds:
        kind = rng.choice([*BRIEF, *BRIEF, "silent-link", "restart"])
        fault = {
            "fault": kind,
            "at": at,
            "until": at + (rng.uniform(10, 200) if kind in BRIEF and rng.random() < 0.9 else 1400),
        }
        if kind in ("bad", "uncertain", "nan", "frozen"):
            fault["name"] = rng.choice(["Fa", "Fa", "XG"])
        elif kind in ("refuse", "ignore", "clamp", "operator-setpoint"):
            fault["name"] = "Fb"
        if kind in ("clamp", "operator-setpoint"):
            fault["value"] = rng.uniform(2.8, 7.2) if kind == "operator-setpoint" else 4.9
        at = fault["until"] + (300 if kind in BRIEF else 1800)
        faults += [fault, {"fault": "switch-off", "at": at, "until": at + 40}]
        at += rng.uniform(300, 2500)
    entries = ",\n".join(
        "{" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in one.items()) + "}" for one in faults
    )
    wave = '{name = "Fa", amplitude = 0.13, period = 6000}'
    return f"\n[emulator.scenarios.soak]\nduration = {seconds}\nchanges = [{wave}]\nfaults = [\n{entries}]\n"


def is_unsafe(write, setup):
    """Promises 1, 2 and 4, judged by what the server last told the daemon with Good quality."""
    told, limits = write["told"], setup.operated.variables[write["name"]]
    before, value = told.get(f"setpoint:{write['name']}"), write["value"]
    if told.get("enable") is not True or None in (before, value, told.get("measurement:Fa")):
        return True
    inside = limits.min <= value <= limits.max or before < value < limits.min or limits.max < value < before
    return not (inside and abs(value - before) <= setup.steps[write["name"]])


def upset(daemon, rng):
    """The faults that no scenario can script."""
    kind = rng.choice(["solver crash", "solver hang", "full disk", "reload"])
    if kind == "reload":
        daemon.process.send_signal(signal.SIGHUP)
    elif kind == "full disk":
        mark, limits = len(daemon.events), resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        daemon.expect("journal_fault", after=mark)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, limits)
    else:
        for worker in psutil.Process(daemon.pid).children()[:1]:
            worker.send_signal(signal.SIGKILL if kind == "solver crash" else signal.SIGSTOP)
    return kind


def footprint(daemon, state):
    own = psutil.Process(daemon.pid)
    try:
        workers = [child.memory_info().rss / 1e6 for child in own.children()]
    except psutil.Error:
        workers = []
    journal = (state / "journal.sqlite").stat().st_size / 1e6
    return {
        "daemon": own.memory_info().rss / 1e6,
        "worker": max(workers, default=0),
        "descriptors": own.num_fds(),
        "journal": journal,
    }


def soak(folder, cycles, seed, upset_every=2000):
    rng, config, state = random.Random(seed), folder / "soak.toml", folder / "state"
    config.write_text(bundled_examples()["williams-otto"].read_text() + scenario(rng, 4 * 5 * cycles))
    journalled, samples, upsets = {}, [], Counter()

    def collect():  # often, because the journal soon drops what is old
        with read_journal(state) as reader:
            journalled.update({(one["cycle"], one["name"]): one for one in reader.writes(time.time() - 120)})

    with (
        Emulator(config, speed=SPEED, scenario="soak") as emulator,
        Daemon(config, emulator.url, state, *SETTINGS, speed=SPEED) as daemon,
    ):
        daemon.expect("cycle", mode="active")
        emulator.go()
        done, next_upset = 0, upset_every
        while done < cycles:
            mark = len(daemon.events)
            done = daemon.expect(
                "cycle", lambda one, done=done: one["cycle"] >= done + min(250, cycles // 40), after=mark
            )["cycle"]
            collect()
            samples.append(footprint(daemon, state))
            if done >= next_upset:
                upsets[upset(daemon, rng)] += 1
                next_upset += upset_every
        status = daemon.stop()
        collect()
        mark = len(emulator.events)
        ended = wait_for(lambda: emulator.all("sample", mark))[0]["time"]
    setup, writes = load(config), emulator.all("write", role="setpoint")
    missing = Counter((one["name"], one["value"]) for one in writes) - Counter(
        (one["name"], one["raw"]) for one in journalled.values()
    )
    quarter = len(samples) // 4
    early, late = (
        {key: statistics.median(one[key] for one in part) for key in samples[0]}
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    return {
        "cycles": done,
        "exit_status": status,
        "modes": Counter(one["mode"] for one in daemon.all("cycle")),
        "scripted_faults": sum(fault.at < ended for fault in setup.scenario("soak")[1].faults[::2]),
        "upsets": upsets,
        "writes": len(writes),
        "outcomes": Counter(one["outcome"] for one in journalled.values()),
        "unsafe": [one for one in writes if is_unsafe(one, setup)],
        "crossed_the_operator": sum(
            not one["enabled"] or one["before"] != one["told"].get(f"setpoint:{one['name']}") for one in writes
        ),
        "missing_from_journal": missing.total(),
        "second_quarter": early,
        "last_quarter": late,
        "largest_journal": max(one["journal"] for one in samples),
        "largest_memory": max(one["daemon"] + one["worker"] for one in samples),
        "stray_output": daemon.noise[:5],
    }


def failures(report):
    early, late = report["second_quarter"], report["last_quarter"]
    checks = {
        "an unsafe write": report["unsafe"],
        "a write is missing from the journal": report["missing_from_journal"],
        "hardly any writes": report["writes"] < report["cycles"] / 10,
        "memory grows": any(late[key] > 1.05 * early[key] for key in ("daemon", "worker")),
        "descriptors grow": late["descriptors"] > math.ceil(early["descriptors"]) + 2,
        "the journal passed its retention": report["largest_journal"] > JOURNAL_MEGABYTES,
        "more than 400 MB": report["largest_memory"] > 400,
        "an unclean stop": report["exit_status"] or report["stray_output"],
    }
    return [name for name, failed in checks.items() if failed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = soak(Path(scratch), options.cycles, options.seed)
    print(json.dumps(found, indent=2))
    sys.exit("; ".join(failures(found)) or 0)
