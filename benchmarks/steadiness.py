"""Error rates of the two steady-state tests on seeded signals: python benchmarks/steadiness.py"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.steadiness import COURSES, NOISES, error_rate

if __name__ == "__main__":
    print("| Test | Noise | False transient | " + " | ".join(f"False steady: {name}" for name in COURSES[1:]) + " |")
    print("|---" * (2 + len(COURSES)) + "|")
    for test, noises in (("statistical", NOISES), ("rate", NOISES[:2])):
        for noise_name in noises:
            rates = (f"{100 * error_rate(test, name, noise_name, windows=200):.1f} %" for name in COURSES)
            print(f"| {test} | {noise_name} | " + " | ".join(rates) + " |", flush=True)
