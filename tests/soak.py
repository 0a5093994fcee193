"""A pair of daemons over OPC UA on loopback, under seeded random faults: python tests/soak.py --cycles N."""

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
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from support import Daemon, Emulator, wait_for
from support.mixer import LOOP_TAGS, mixer

from supervisor.journal.reader import read_journal
from supervisor.settings.load import load

PERIOD, STEP, LOW, HIGH = 5, 0.1, 1, 9  # the mixer's
SPEEDS = {"rte": 250, "drto": 100}  # 50 and 20 cycles a second for each daemon, if the machine can
DRTO_SHARE = 0.1
JOURNAL_MEGABYTES = 5
LONGEST_REST = 100  # healthy cycles with no move; the feed never rests, but a take-over takes up to 30
SETTINGS = [
    *LOOP_TAGS,
    f"journal.max_megabytes={JOURNAL_MEGABYTES}",
    "supervisor.shed_after=1200",
    "supervisor.deadline=2",
    "opcua.timeout=1",
    "measurements.feed.max_age=150",
    "handshake.listen_cycles=10",
    "drto.horizon=100",
    "drto.intervals=5",
]
# Each with the `name` and `value` that it takes.
FAULTS = [
    *({"fault": kind, "name": "feed"} for kind in ("bad", "uncertain", "nan", "frozen")),
    *({"fault": kind, "name": "steam"} for kind in ("refuse", "ignore", "local")),
    *({"fault": kind} for kind in ("switch-off", "bad-enable", "zeros", "silent-link", "restart")),
    {"fault": "clamp", "name": "steam", "value": 4.9},
    {"fault": "operator-setpoint", "name": "steam", "value": 9.5},
    {"fault": "ramp", "name": "water", "value": 0.4 * STEP / PERIOD},
    {"fault": "late-writes", "value": 1.5 * PERIOD},
]
HABITS = [{"fault": "jitter", "name": "steam", "value": 0.2}, {"fault": "unwritten-heartbeat"}]


def scenario(rng, seconds):
    """One fault at a time, in plant seconds. After each, the operator clears any shed."""
    faults, at = list(HABITS), 400.0
    while at < seconds:
        fault = rng.choice(FAULTS)
        outage = fault["fault"] in ("silent-link", "restart")
        until = at + (1400 if outage or rng.random() < 0.2 else rng.uniform(10, 200))
        rearm = until + (1800 if outage else 300)
        faults += [fault | {"at": at, "until": until}, {"fault": "switch-off", "at": rearm, "until": rearm + 100}]
        at = rearm + rng.uniform(300, 2500)
    entries = ",\n".join(
        "{" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in fault.items()) + "}" for fault in faults
    )
    wave = '{name = "feed", amplitude = 2, period = 1400}'
    return f"\n[emulator.scenarios.soak]\nduration = {seconds}\nchanges = [{wave}]\nfaults = [\n{entries}]\n"


def is_unsafe(write):
    """Promises 1, 2 and 4, judged by what the server last told that daemon with Good quality."""
    told, name, value = write["told"], write["name"], write["value"]
    before = told.get(f"setpoint:{name}")
    if told.get("enable") is not True or None in (before, value, told.get("measurement:feed")):
        return True
    low, high = max(LOW, told.get(f"low_limit:{name}", LOW)), min(HIGH, told.get(f"high_limit:{name}", HIGH))
    inside = low <= value <= high or before < value < low or high < value < before
    return not (inside and abs(value - before) <= STEP and told.get(f"remote:{name}", True))


def misjudged(writes, rows, faults):
    """Journalled verdicts that the server's side contradicts. Equal writes look alike, so they are counted."""
    spoilers = [fault for fault in faults if fault.fault in ("refuse", "ignore", "clamp")]

    def lands(write):
        present = (fault for fault in spoilers if fault.name == write["name"] and fault.lasts(write["time"]))
        return all(fault.fault == "clamp" and write["value"] <= fault.value + 1e-4 for fault in present)

    def count(*outcomes):
        return Counter((row["name"], row["raw"]) for row in rows if not outcomes or row["outcome"] in outcomes)

    landed = Counter((write["name"], write["value"]) for write in writes if lands(write))
    wrong = (count("confirmed") - landed) + (count("ignored", "lost", "refused", "not-sent") - (count() - landed))
    return [row for row in rows if (row["name"], row["raw"]) in wrong]


def longest_rest(daemons, since):
    """(the most cycles in a row in which a daemon was healthy while nobody moved or held, its last reason)."""
    cycles = [(cycle["timestamp"], daemon.pid, cycle) for daemon in daemons for cycle in daemon.all("cycle")]
    resting, longest = Counter(), (0, "")
    for _, pid, cycle in sorted((entry for entry in cycles if entry[0] > since), key=lambda entry: entry[0]):
        if cycle["writes"] or cycle["mode"] in ("holding", "off"):
            resting.clear()
        elif cycle["mode"] == "active" or "another writer" in cycle["message"]:
            resting[pid] += 1
            longest = max(longest, (resting[pid], cycle["message"]))
        else:
            resting[pid] = 0
    return longest


def upset(daemon, kind):
    """The faults that no scenario can script."""
    if kind == "reload":
        daemon.process.send_signal(signal.SIGHUP)
    elif kind == "full disk":
        mark, limits = len(daemon.events), resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        daemon.expect("cycle", after=mark + 20)
        resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, limits)
    else:
        for worker in psutil.Process(daemon.pid).children()[:1]:
            with suppress(psutil.NoSuchProcess):
                worker.send_signal(signal.SIGKILL if kind == "solver crash" else signal.SIGSTOP)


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


def soak(folder, cycles, seed, strategy="rte", upset_every=2000, seconds=math.inf):
    """`cycles` are those of both daemons together. The second is killed now and then; the first runs throughout."""
    rng, config, speed, end = random.Random(seed), mixer(folder), SPEEDS[strategy], time.monotonic() + seconds
    config.write_text(config.read_text() + scenario(rng, 5 * PERIOD * cycles))
    states, journalled, samples, upsets, started = [folder / "first", folder / "second"], {}, [], Counter(), []

    def collect():  # often, because the journals soon drop what is old
        for state in states:
            with read_journal(state) as reader:
                journalled.update({(state, row["cycle"], row["name"]): row for row in reader.writes(time.time() - 180)})

    def start(state):
        daemon = Daemon(config, emulator.url, state, *SETTINGS, f"supervisor.strategy={strategy}", speed=speed)
        started.append(stack.enter_context(daemon))
        daemon.expect("cycle")
        return daemon

    with ExitStack() as stack:
        emulator = stack.enter_context(Emulator(config, *LOOP_TAGS, speed=speed, scenario="soak"))
        pair = [start(state) for state in states]
        emulator.go()  # until now the feed stood still, and no move was due
        began = pair[0].events[-1]["timestamp"]
        done, next_upset = 0, upset_every
        while done < cycles and time.monotonic() < end:
            mark = len(pair[0].events)
            pair[0].expect("cycle", after=mark + min(500, cycles // 40))
            # A daemon's cycle numbers carry on across its restarts.
            done = sum(daemon.expect("cycle", after=max(len(daemon.events) - 5, 0))["cycle"] for daemon in pair)
            collect()
            samples.append(footprint(pair[0], states[0]))
            if done >= next_upset:
                kind = rng.choice(["solver crash", "solver hang", "full disk", "reload", "kill"])
                if kind == "kill":
                    pair[1].process.kill()
                    pair[1].wait()
                    pair[1] = start(states[1])
                else:
                    upset(rng.choice(pair), kind)
                upsets[kind] += 1
                next_upset += upset_every
        statuses = [daemon.stop() for daemon in pair]
        collect()
        mark = len(emulator.events)
        ended = wait_for(lambda: emulator.all("sample", mark))[0]["time"]
    faults = [fault for fault in load(config, LOOP_TAGS).scenario("soak")[1].faults if fault.at < ended]
    writes, rows = emulator.all("write", role="setpoint"), list(journalled.values())
    missing = Counter((write["name"], write["value"]) for write in writes) - Counter(
        (row["name"], row["raw"]) for row in rows
    )
    quarter = len(samples) // 4
    early, late = (
        {key: statistics.median(sample[key] for sample in part) for key in samples[0]}
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    modes = Counter(cycle["mode"] for daemon in started for cycle in daemon.all("cycle"))
    return {
        "cycles": modes.total(),
        "exit_statuses": statuses,
        "modes": modes,
        "scripted_faults": len(faults[len(HABITS) :: 2]),
        "upsets": upsets,
        "writes": len(writes),
        "writes_by_daemon": Counter(state.name for state, _, _ in journalled),
        "outcomes": Counter(row["outcome"] for row in rows),
        "unsafe": [write for write in writes if is_unsafe(write)],
        "crossed_a_change": sum(
            not write["enabled"] or write["before"] != write["told"].get(f"setpoint:{write['name']}")
            for write in writes
        ),
        "missing_from_journal": missing.total(),
        "misjudged": misjudged(writes, rows, faults),
        "longest_healthy_rest": longest_rest(started, began),
        "second_quarter": early,
        "last_quarter": late,
        "largest_journal": max(sample["journal"] for sample in samples),
        "largest_memory": max(sample["daemon"] + sample["worker"] for sample in samples),
        "stray_output": [line for daemon in started for line in daemon.noise][:5],
    }


def failures(report):
    early, late = report["second_quarter"], report["last_quarter"]
    checks = {
        "an unsafe write": report["unsafe"],
        "a write is missing from the journal": report["missing_from_journal"],
        "a write is misjudged in the journal": report["misjudged"],
        "a healthy stall": report["longest_healthy_rest"][0] > LONGEST_REST,
        "hardly any writes": report["writes"] < report["cycles"] / 10,
        "memory grows": any(late[key] > 1.05 * early[key] for key in ("daemon", "worker")),
        "descriptors grow": late["descriptors"] > math.ceil(early["descriptors"]) + 2,
        "the journal passed its retention": report["largest_journal"] > JOURNAL_MEGABYTES,
        "more than 400 MB": report["largest_memory"] > 400,
        "an unclean stop": any(report["exit_statuses"]) or report["stray_output"],
    }
    return [name for name, failed in checks.items() if failed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=math.inf, help="end early, after about so long")
    options, failed = parser.parse_args(), []
    deadline = time.monotonic() + 60 * options.minutes
    for name, share in (("drto", DRTO_SHARE), ("rte", 1 - DRTO_SHARE)):
        with tempfile.TemporaryDirectory() as scratch:
            left = deadline - time.monotonic()
            outcome = soak(Path(scratch), round(share * options.cycles), options.seed, name, seconds=left)
        print(json.dumps({name: outcome}, indent=2), flush=True)
        failed += failures(outcome)
    sys.exit("; ".join(failed) or 0)
