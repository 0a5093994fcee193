"""`fit` and `identify` on records that the emulator makes: how often their errors cover the truth, and how their time
grows with the record. The argument is the number of seeds."""

import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support import records

from supervisor.fitting.identification.identify import identify
from supervisor.fitting.parameters.fit import fit_parameters


def coverage(label, scores):
    within = (f"{sum(abs(score) < most for score in scores) / len(scores):.0%}" for most in (1, 2))
    print(f"{label}: of {len(scores)} estimates, {' and '.join(within)} are within one and two errors")


def seconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def main(folder, seeds):
    for drift in (0.0, 0.05):
        coverage(f"identify, drift {drift}", records.gain_scores(folder, seeds, drift))
    for memory in (0.0, 0.8):
        coverage(f"fit, noise with correlation {memory}", records.parameter_scores(folder, seeds, memory))
    times = {}
    for minutes in (1000, 8000):
        test = records.noisy_step_test(records.matrix_test(folder, minutes)[1], 0, 0.05)
        setup, clean = records.tank_records(folder, minutes)
        times[minutes] = seconds(identify, test), seconds(fit_parameters, setup, records.noisy_records(clean, 0))
    for command, short, long in zip(("identify", "fit"), *times.values(), strict=True):
        print(f"{command}: 1,000 rows take {short:.1f} s, and 8,000 rows {long / short:.1f} times as long")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as throwaway:
        main(Path(throwaway), int(sys.argv[1]) if len(sys.argv) > 1 else 50)
