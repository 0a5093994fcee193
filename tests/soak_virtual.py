"""The liveness test's sites, one after another: python tests/soak_virtual.py --cycles N."""

import argparse
import json
import math
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from support.site import run_site, site_setup

ROUNDS = 8  # of faults at each site
DRTO_EVERY = 50  # sites; a cycle of drto costs ten times as much


def soak(folder, cycles, first_seed, seconds):
    end = time.monotonic() + seconds
    setup, counts, failures = site_setup(folder), Counter(), {}
    for seed in count(first_seed):
        if counts["cycles"] >= cycles or time.monotonic() > end:
            return {**counts, "failures": failures}
        drto = seed % DRTO_EVERY == 0
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            try:
                site = run_site(setup, Path(scratch), seed, ROUNDS, drto)
            except AssertionError as error:
                failures[seed] = str(error)
                print(f"seed {seed}: {error}", file=sys.stderr)
                continue
        counts.update(site, sites=1, drto_cycles=site["cycles"] * drto)
        if drto:
            print(f"{counts['cycles']:,} cycles", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first site")
    parser.add_argument("--minutes", type=float, default=math.inf, help="end early, after about so long")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        report = soak(Path(work), options.cycles, options.seed, 60 * options.minutes)
    print(json.dumps(report, indent=2))
    sys.exit(1 if report["failures"] else 0)
