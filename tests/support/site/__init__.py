"""One or two supervisors and a troublesome DCS, in virtual time: for the liveness test and the virtual soak.

`dcs` and `judge` import nothing from the product. `instance` drives the real cycle and the real journal.
"""

import heapq
import random
from collections import Counter

from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor
from support import unit
from support.site.dcs import PERIOD, SHED_AFTER, Dcs
from support.site.instance import Follower, Instance
from support.site.judge import Judge

MODEL = """
    m = Model("site")
    feed = m.disturbance("feed", 5.0, deviation=2.0)
    a, b = m.input("a", 5.0), m.input("b", 5.0)
    y = m.state("y", 10.0, max=30)
    m.derivative(y, (a + b - y) / 20)
    m.maximize(-((a - feed) ** 2) - (b - 10 + feed) ** 2 - 0.01 * (y - 10) ** 2)
"""
SETTINGS = f"""
    [supervisor]
    mode = "closed-loop"
    strategy = "drto"
    period = {PERIOD}
    shed_after = {SHED_AFTER}
    [drto]
    horizon = 100
    intervals = 5
    [handshake]
    enable = "s=enable"
    heartbeat = "s=heartbeat"
    status = "s=status"
    [measurements]
    feed = {{}}
    y = {{critical = false}}
    [setpoints]
    a = {{min = 0, max = 10, max_step = 1, remote = "s=remote", low_limit = "s=low", high_limit = "s=high"}}
    b = {{min = 0, max = 10, max_step = 1}}
"""
DCS_FAULTS = ("bad input", "bad enable", "overheat", "refuse", "ignore", "slow", "deaf", "restart", "cleared", "nudged")
OWN_FAULTS = ("cut off", "flapping", "solver", "wild", "journal", "crash", "crash")
RECOVERY = 35  # periods: listening, a back-off and a claim, twice over, on the slowest DCS


def site_setup(folder):
    return load(unit(folder, MODEL, SETTINGS))


def run_site(setup, folder, seed, rounds, drto=False):
    """Rounds of faults and calm, with a DCS and one or two instances drawn from the seed. Returns counts."""
    rng, judge = random.Random(seed), Judge()
    dcs, advisor = Dcs(rng, judge), Advisor(setup) if drto else Follower()
    instances = [Instance(setup, folder / name, dcs, judge, advisor, rng) for name in "AB"[: rng.choice([1, 2, 2])]]
    counts = Counter(pairs=len(instances) - 1)
    script = _script(rng, dcs, instances, judge, rounds, counts, drto)
    # Each process is a generator that yields how long it sleeps.
    queue = [(rng.uniform(0, PERIOD), number, instance.life()) for number, instance in enumerate(instances, 1)]
    queue = sorted([(0.0, 0, script), *queue])
    try:
        while True:
            time, number, process = heapq.heappop(queue)
            dcs.run_to(time)
            if (sleep := next(process, None)) is None:
                break
            heapq.heappush(queue, (time + sleep, number, process))
    finally:
        for instance in instances:
            instance.stop()
    for instance in instances:
        counts.update(judge.journal(instance.name, instance.journalled_writes()))
    return counts + judge.counts


def _script(rng, dcs, instances, judge, rounds, counts, drto):
    yield RECOVERY * PERIOD
    judge.must_be_moving(dcs.time)
    for _ in range(rounds):
        for _ in range(rng.randint(1, 4)):
            kind = rng.choice(DCS_FAULTS + OWN_FAULTS)
            seconds = PERIOD * rng.choice([rng.uniform(0.1, 3), rng.uniform(3, 15), rng.uniform(15, 60)])
            if kind in OWN_FAULTS:
                for instance in rng.choice([instances, [rng.choice(instances)]]):
                    instance.faults[kind] = dcs.time + (min(seconds, 8 * PERIOD) if kind == "crash" else seconds)
            elif not (drto and kind == "overheat"):  # that reading is not the plant's, and would mislead its filter
                dcs.begin(kind, seconds)
            counts["faults"] += 1
            yield rng.uniform(0, 15 * PERIOD)
        ends = [end for faulty in (dcs, *instances) for end in faulty.faults.values()]
        yield max([dcs.time, *ends]) - dcs.time + RECOVERY * PERIOD
        if judge.must_be_moving_or_shed(dcs.time):
            counts["sheds"] += 1
            dcs.switch(False)
            yield rng.choice([0.4, 3]) * PERIOD
            dcs.switch(True)
            yield RECOVERY * PERIOD
            judge.must_be_moving(dcs.time)
