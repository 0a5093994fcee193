"""python -m benchmarks.gauntlet [--strategy rte] [--seeds 0,1,2] [--held-out | --plants A,B] [--scenarios A,B]"""

import argparse
import statistics
from functools import cache

import supervisor.cli  # noqa: F401 (sets the numerical libraries up as the commands do)
from benchmarks.gauntlet.cases import HELD_OUT, SCENARIOS, TUNED
from benchmarks.gauntlet.score import OVER, WORSE, score


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--strategy", default="rte")
    parser.add_argument("--held-out", action="store_const", dest="plants", const=list(HELD_OUT), default=list(TUNED))
    for name, default in (("plants", argparse.SUPPRESS), ("scenarios", list(SCENARIOS)), ("seeds", ["0"])):
        parser.add_argument(f"--{name}", type=lambda text: text.split(","), default=default)
    arguments, scored = parser.parse_args(), cache(score)
    for seed in map(int, arguments.seeds):
        print(f"{arguments.strategy}, seed {seed}: share of the attainable gain, % (excess, % of span)")
        print(f"{'':11}", *(f"{plant:>13}" for plant in arguments.plants))
        scores = []
        for name in arguments.scenarios:
            row = [scored(plant, name, arguments.strategy, seed * SCENARIOS[name].noisy) for plant in arguments.plants]
            print(f"{name:11}", *(f"{own.share:6.1f} ({own.excess:4.1f})" for own in row), flush=True)
            scores += row
        print(
            f"{len(scores)} cases: over a limit {sum(own.excess > OVER for own in scores)}, "
            f"worse than no action {sum(own.share < WORSE for own in scores)}, "
            f"with a hold {sum(own.holds > 0 for own in scores)}, "
            f"median share {statistics.median(own.share for own in scores):.1f}, "
            f"longest {max(own.seconds for own in scores):.0f} s of CPU"
        )


if __name__ == "__main__":
    main()
