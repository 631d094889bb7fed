"""python -m benchmarks [--data FOLDER] [GROUP...] prints a table a group, and exits with 1 if a limit is missed."""

import argparse
import importlib
import logging
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.datasets import DATA_VARIABLE
from benchmarks.workbench import Unavailable

#: Every module here that lists BENCHMARKS is a group.
GROUPS = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))
    if "\nBENCHMARKS = " in path.read_text(encoding="utf-8")
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=f"holds the public recordings (${DATA_VARIABLE})")
    given = parser.parse_args()
    groups = given.groups or GROUPS
    if given.data:
        if not given.data.is_dir():
            parser.error(f"{given.data} is not a folder")
        os.environ[DATA_VARIABLE] = str(given.data.resolve())
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}")
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = "88"  # never a robot's own domain: the benchmarks publish cmd_vel
    logging.getLogger("deepdecs").setLevel(logging.ERROR)
    missed = False
    for group in groups:
        print(f"\n## {group}\n\n| work | measured | limit |\n|---|---|---|", flush=True)
        for benchmark in importlib.import_module(f"benchmarks.{group}").BENCHMARKS:
            with tempfile.TemporaryDirectory() as folder:
                try:
                    for figure in benchmark(Path(folder)):
                        missed |= not figure.met
                        target = figure.target + ("" if figure.met else ": **missed**")
                        print(f"| {figure.work} | {figure.measured} | {target} |", flush=True)
                except Unavailable as reason:
                    print(f"| {benchmark.__name__} | not run: {reason} | |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
