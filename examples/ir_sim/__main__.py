"""Drive a bundle's robot through ir-sim's corridor: python -m examples.ir_sim out/demo/controller.bundle --show"""

import argparse
import sys
from pathlib import Path

from deepdecs_ros.errors import DeepDecsError
from examples.ir_sim.trips import COLUMNS, gated, summary, ungated


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m examples.ir_sim", description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--trips", type=int, default=3, help="how many (3)")
    parser.add_argument("--seed", type=int, default=0, help="of the first trip's people (0)")
    parser.add_argument("--show", action="store_true", help="draw the trips with the gate in a window")
    given = parser.parse_args()
    if given.trips < 1 or given.seed < 0:
        parser.error("--trips must be at least 1, and --seed at least 0")
    seeds = range(given.seed, given.seed + given.trips)
    try:
        runs = [list(gated(given.bundle, seeds, show=given.show)), list(ungated(given.bundle, seeds))]
    except DeepDecsError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    for row in [("", "with the gate", "without"), *zip(COLUMNS, *map(summary, runs), strict=True)]:
        print("{:<20}{:>15}{:>10}".format(*row))
    return 0


if __name__ == "__main__":
    sys.exit(main())
