"""Side by side in one run, by CPU time, so that a ratio means the same on a busy machine."""

import os
import statistics
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def cpu(work, *arguments):
    """(seconds, result)."""
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def compare(what, ours, peer, theirs, target):
    mine, other = statistics.median(ours), statistics.median(theirs)
    print(f"{what}: {1e3 * mine:.3g} ms; {peer}: {1e3 * other:.3g} ms; {other / mine:.2f} times as fast ({target})")
