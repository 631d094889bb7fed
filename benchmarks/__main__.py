"""python -m benchmarks [GROUP...] prints a Markdown table for each group, and exits with 1 if a target is missed."""

import argparse
import importlib
import logging
import os
import sys
import tempfile
from pathlib import Path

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
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}")
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "88"}
    logging.getLogger("deepdecs").setLevel(logging.ERROR)
    missed = False
    for group in groups:
        print(f"\n## {group}\n\n| work | measured | target |\n|---|---|---|", flush=True)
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
